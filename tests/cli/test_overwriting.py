"""No command destroys what it reads."""

import os
import shutil

import pytest

import stochepi_jax as se
from stochepi_jax._inference import problem
from stochepi_jax._montecarlo import plan
from tests.released.runs import STORED

READS_A_TABLE = """
import pathlib
import stochepi_jax as se

rate = float(pathlib.Path("rate.csv").read_text())
model = se.Model(lambda t, y, p: {"I": -rate * y.I}, initial={"I": 1.0})
"""
DATED = "simulate dated_covariate.toml --t-start 2020-12-21 --t-end 7 --paths 1"


@pytest.fixture
def files(cases):
    (cases / "soft.csv").symlink_to("late.csv")
    (cases / "soft.png").symlink_to("late.csv")
    (cases / "soft.html").symlink_to("sir.toml")
    (cases / "here").symlink_to(".")
    (cases / "later.png").symlink_to("later.nc")
    os.link(cases / "late.csv", cases / "hard.csv")
    shutil.copy(cases / "open.csv", cases / "other.csv")
    shutil.copy(cases / "sir.toml", cases / "model.json")
    shutil.copy(STORED / "fit-1.nc", cases / "fit.nc")
    (cases / "mine.py").write_text(READS_A_TABLE)
    (cases / "rate.csv").write_text("0.5")
    return lambda: {x.name: x.read_bytes() for x in cases.iterdir() if x.is_file()}


@pytest.mark.parametrize(
    "line",
    [
        "likelihood sir.toml late.csv --out late.csv",
        "likelihood sir.toml late.csv --out here/./late.csv",
        "likelihood sir.toml late.csv --out soft.csv",
        "likelihood sir.toml soft.csv --out late.csv",
        "likelihood sir.toml late.csv --out hard.csv",
        "data late.csv --plot soft.png",
        "fit sir.toml late.csv --free beta --checkpoint late.csv",
        "fit fit.nc late.csv --free beta --out fit.nc",
        "simulate sir.toml --checkpoint sir.toml",
        "simulate model.json --out model.json",
        "simulate mine.py:model --checkpoint mine.py",
        "simulate mine.py:model --out rate.csv",
        f"{DATED} --out open.csv",
        f"{DATED} --covariates other.csv --out other.csv",
        "report sir.toml --out soft.html",
        "simulate sis --out run.nc --checkpoint here/run.nc",
        "simulate sis --out later.nc --plot later.png",
    ],
)
def test_an_output_that_is_an_input_or_another_output_is_refused_before_any_work(
    stochepi, files, monkeypatch, line
):
    for start in (plan.Plan, problem.Problem):
        monkeypatch.setattr(start, "of", lambda *_, **__: pytest.fail("work began"))
    before, done = files(), stochepi(line)
    assert done.status == 2
    assert "would overwrite" in done.err or "are one file" in done.err
    assert files() == before


def test_an_earlier_result_may_be_replaced(stochepi, cases):
    found = []
    for rate in (9, 10):
        assert not stochepi(f"likelihood burnin.toml burnin.csv --set a={rate} --out r.csv").status
        found.append((cases / "r.csv").read_text())
    assert found[0] != found[1]


def test_a_program_cannot_save_over_its_data(cases):
    data, before = cases / "burnin.csv", (cases / "burnin.csv").read_bytes()
    result = se.log_likelihood(se.load_model(cases / "burnin.toml"), data)
    with pytest.raises(se.InputError, match="would overwrite the data"):
        result.save(data)
    assert data.read_bytes() == before
    result.save(cases / "r.nc")
    se.load_result(cases / "r.nc").save(cases / "r.nc")
