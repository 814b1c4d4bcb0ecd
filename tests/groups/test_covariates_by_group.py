"""Covariates with a value for each label, against the integrals of their tables."""

import numpy as np
import pytest

import stochepi_jax as se

MODEL = """
[groups]
age = ["young", "old"]
[covariates]
file = "doses.csv"
[parameters]
k = 1
[initial]
V = "doses"
[flows]
given = "-> V: k*doses"
[observe]
seen = "normal(V, 1)"
"""
# The young get 1, rising to 5. The old get 2, and 10 from a step on day 2.
ROWS = ["0,young,1", "4,young,5", "0,old,2", "2,old,2", "2,old,10", "4,old,10"]
TABLES = {
    "by label": ["time,age,doses", *ROWS],
    "newest first": ["time,age,doses", *ROWS[::-1]],
    "by time, with totals": ["Time,Band,Doses", *(ROWS[k] for k in (2, 0, 3, 4, 5, 1)), "0,All,3"],
}


@pytest.fixture
def with_table(load, tmp_path):
    def call(lines):
        (tmp_path / "doses.csv").write_text("\n".join(lines))
        return load(MODEL)

    return call


@pytest.mark.parametrize("name", TABLES)
def test_each_label_follows_its_own_rows(with_table, name):
    run = se.simulate(with_table(TABLES[name]), t_end=4, dt=0.3, paths=1, saves=2, by="age")
    assert [run.mean[x][-1] for x in ("V[young]", "V[old]")] == pytest.approx([1 + 12, 2 + 24])


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["time,age,doses", *ROWS[:2]], "no rows for 'old'"),
        (["time,age,doses", *ROWS, "1,infant,3"], "no label 'infant' in age"),
        (["time,age,doses", *ROWS[:-1]], "no value at t = 4 for some label"),
        (["time,age,doses", *ROWS, "4,young,2", "4,young,3"], "several rows for 'young'"),
        (["time,band,doses", "0,1,1", "0,2,2", "4,1,5", "4,2,6"], "each time and each 'band'"),
        (["time,doses[young],doses[old]", "0,1,2", "4,1,2"], "labels in a column of their own"),
    ],
)
def test_a_table_that_does_not_fit_the_labels_is_refused(with_table, lines, message):
    with pytest.raises(se.InputError, match=message):
        with_table(lines)


def test_in_python_a_column_may_hold_arrays():
    def model(doses):
        table = se.Covariates({"time": [0, 2], "doses": doses}, over={"doses": "age"})
        own = {"groups": {"age": 2}, "covariates": table}
        return se.Model(lambda t, y, p: {"V": p.doses}, None, {}, {"V": 0}, **own)

    rates = model([[1, 2], [3, 8]]).equations.drift(0.5, {"V": np.zeros(2, np.float32)}, {})
    assert rates["V"] == pytest.approx([1.5, 3.5])
    with pytest.raises(se.InputError, match=r"shape \(3,\); make it \(2,\)"):
        model(np.ones((2, 3)))


@pytest.mark.slow
def test_a_saved_fit_holds_them(with_table, tmp_path):
    seen = {"seen[young]": np.array([9.0, 25]), "seen[old]": np.array([10.0, 50])}
    fit = se.fit(with_table(TABLES["by label"]), se.Data(np.array([2.0, 4]), seen), ["k"], dt=0.5)
    assert fit.parameters["k"].value == pytest.approx(2, abs=1e-3)
    fit.save(tmp_path / "fit.nc")
    (tmp_path / "doses.csv").unlink()
    assert se.load_model(tmp_path / "fit.nc").equations.covariates == fit.model.equations.covariates
