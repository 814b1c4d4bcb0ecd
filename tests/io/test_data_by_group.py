import json

import numpy as np
import pandas
import pytest

from stochepi_jax._base.errors import InputError
from stochepi_jax._base.labels import Labels
from stochepi_jax._cli.commands.fitting.data import DataFlags
from stochepi_jax._cli.commands.fitting.data import data as show
from stochepi_jax._io.data import read_data

AGE = Labels("age", ["0-4", "5+"])
PLACE = Labels("place", ["north", "south"])
LONG = "day,age,cases/1,5+,10/1,0-4,1/2,0-4,2/2,5+,20/3,5+,35/3,0-4,4"
BOTH = {"cases[0-4]": [1, 2, 4], "cases[5+]": [10, 20, 35]}


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "a.csv").write_text(text.replace("/", "\n"), encoding="utf-8")
        return tmp_path / "a.csv"

    return save


def values_of(data):
    return {name: [None if np.isnan(x) else x for x in xs] for name, xs in data.values.items()}


def test_series_come_in_order_of_first_appearance(saved, capsys):
    data = read_data(saved(LONG), by="age")
    assert list(data.values) == ["cases[5+]", "cases[0-4]"]
    assert values_of(data) == BOTH == values_of(read_data(pandas.read_csv(saved(LONG)), by="age"))
    show(str(saved(LONG)), by=["age"], json=True)
    assert json.loads(capsys.readouterr().out)["values"] == BOTH


@pytest.mark.parametrize("by", ["age", {"cases": [AGE]}])
def test_other_options_apply_to_each_series(saved, by):
    data = read_data(saved(LONG), by=by, cumulative=True, since=2)
    assert values_of(data) == {"cases[0-4]": [1, 2], "cases[5+]": [10, 15]}
    file = saved("day,age,sex,cases/1,0-4,f,1/1,0-4,m,2/1,5+,f,3/1,5+,m,4/2,0-4,f,5/2,5+,m,6")
    added = read_data(file, by=by, sum_rows=True)
    assert values_of(added) == {"cases[0-4]": [3, 5], "cases[5+]": [7, 6]}
    women = read_data(file, by=by, where={"sex": "f"})
    assert values_of(women) == {"cases[0-4]": [1, 5], "cases[5+]": [3, None]}
    assert any("missing, and not 0" in note for note in women.notes)
    with pytest.raises(InputError, match='--where "sex=f"'):
        read_data(file, by=by)


@pytest.mark.parametrize("by", ["year", {"cases": [Labels("year", ["2019", "2020"])]}])
def test_numbered_labels_are_neither_times_nor_values(saved, by):
    data = read_data(saved("year,week,cases/2019,1,5/2019,2,6/2020,1,7/2020,2,8"), by=by)
    assert data.time.tolist() == [1, 2]
    assert values_of(data) == {"cases[2019]": [5, 6], "cases[2020]": [7, 8]}


def test_a_label_that_starts_late_makes_no_new_year():
    weeks = [*range(2, 53), *range(1, 53)]
    data = read_data({"week": weeks, "age": ["a"] * 51 + ["b"] * 52, "n": weeks}, by="age")
    assert data.time.tolist() == data.values["n[b]"].tolist() == list(range(1, 53))


@pytest.mark.parametrize(
    "text",
    [
        LONG,
        LONG.replace("age", "band").replace("0-4", "0 – 4") + "/3,All ages,39",
        "day,cases[5+],cases[0-4]/1,10,1/2,20,2/3,35,4",
        "day,5+,0-4,Total/1,10,1,11/2,20,2,22/3,35,4,39",
        "age,2021-01-01,2021-01-02,2021-01-03/5+,10,20,35/0-4,1,2,4",
        "day,what,age,value/1,cases,5+,10/1,cases,0-4,1/2,cases,0-4,2/2,cases,5+,20/"
        "3,cases,5+,35/3,cases,0-4,4/3,deaths,0-4,1",
    ],
)
def test_a_model_s_labels_give_the_names_and_the_order(saved, text):
    assert list(values_of(read_data(saved(text), by={"cases": [AGE]})).items()) == [*BOTH.items()]


def test_values_may_have_different_groups(saved):
    file = saved(
        "t,place,age,cases,deaths/1,south,0-4,1,1/1,north,5+,2,3/1,north,Total,2,3/2,north,0-4,5,0"
    )
    data = read_data(file, by={"cases": [AGE, PLACE], "deaths": []}, sum_rows=True)
    assert list(values_of(data).items()) == [
        ("cases[0-4,north]", [None, 5]),
        ("cases[0-4,south]", [1, None]),
        ("cases[5+,north]", [2, None]),
        ("cases[5+,south]", [None, None]),
        ("deaths", [4, 0]),
    ]
    assert any("nothing for cases[5+,south]" in note for note in data.notes)
    again = read_data(data.to_pandas(), by={"cases": [AGE, PLACE], "deaths": []})
    assert values_of(again) == values_of(data)
    with pytest.raises(InputError, match="--sum"):
        read_data(file, by={"cases": [AGE, PLACE], "deaths": []})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LONG + "/3,6+,1", "line 8: no label '6.' in age"),
        (LONG + "/3,,1", "line 8: the label of age is empty"),
        ("day,cases/1,2/2,3", r"a value for each label of age.*observe sum\(\.\.\.\)"),
        ("day,cases[0-4],cases[6+]/1,2,3/2,3,4", "no label '6.'"),
        ("day,0-4,6+/1,2,3/2,3,4", "no label '6.'"),
    ],
)
def test_faulty_labels_are_refused(saved, text, message):
    with pytest.raises(InputError, match=message):
        read_data(saved(text), by={"cases": [AGE]})


@pytest.mark.parametrize("by", [3, {"cases": "age"}, {"cases": ["age"]}])
def test_by_needs_columns_or_groups(saved, by):
    with pytest.raises(InputError, match='by="age"'):
        read_data(saved(LONG), by=by)


def test_the_flag_value_chooses_among_a_model_s_values(saved):
    file = saved("day,age,a,b/1,0-4,1,2/1,5+,3,4/2,0-4,5,6/2,5+,7,8")
    by = {"a": [AGE], "b": [AGE], "c": [AGE]}
    data = DataFlags(value=["a,b"]).read(str(file), list(by), by)
    assert list(data.values) == ["a[0-4]", "a[5+]", "b[0-4]", "b[5+]"]


def test_many_shuffled_series_give_few_notes():
    rng = np.random.default_rng(0)
    over = [Labels("age", list("abcdefghijklmnop")), Labels("place", list(map(str, range(50))))]
    dates = pandas.date_range("2021-01-01", periods=6)
    index = pandas.MultiIndex.from_product([*(x.labels for x in over), dates])
    truth = rng.integers(-5, 50, len(index)).astype(float)
    frame = pandas.Series(truth, index.set_names(["age", "place", "date"]), name="n").reset_index()
    kept = rng.permutation(len(frame))[200:]
    data = read_data(frame.iloc[kept], by={"n": over})
    truth[np.setdiff1d(np.arange(len(frame)), kept)] = np.nan
    np.testing.assert_array_equal(np.ravel(list(data.values.values())), truth)
    assert len(data.notes) < 6
    assert len(read_data(frame, by="age,place").values) == 800
