"""What users see of a model with groups: tables, files, plots and pages."""

import base64
import csv
import itertools
import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import xarray
from matplotlib import pyplot

import stochepi_jax as se
from stochepi_jax._io.results import plain

pytestmark = pytest.mark.filterwarnings("ignore::stochepi_jax.AccuracyWarning")

ODD = ["=1+1", r"$\x$", "<b>", "01"]
# The groups have names that the result's own dimensions and columns have too.
MODEL = f"""
infected = ["I"]
[groups]
level = [{", ".join(f"'{label}'" for label in ODD)}]
mean = 30
[parameters]
w = {{ over = "level", value = [1, 2, 3, 4] }}
C = {{ over = ["level", "level"], file = "bare.csv" }}
r = 1
[initial]
I = "w*mean"
V = {{ over = "level", value = 0 }}
J = 1
D = {{ over = [], value = 0 }}
[flows]
arrival = "-> I: w*mean"
into_J = "I -> J: r*I"
into_V = "J -> V: J"
into_D = "V -> D: C @ V"
out = "D -> : D"
ageing = {{ flow = "V -> V: 0.1*V", next = "level" }}
[noise]
r = {{ kind = "log-ou", sigma = 0.1, reversion = 1, over = "level" }}
[run]
t_end = 2
dt = 0.1
paths = 32
solver = "euler"
"""
MATRIX = np.eye(4) + np.diag([0.01, 0.03, 0.02], 1)
START = np.outer([1, 2, 3, 4], np.arange(1, 31))


def write(folder):
    np.savetxt(folder / "bare.csv", MATRIX, delimiter=",")
    (folder / "mine.toml").write_text(MODEL, encoding="utf-8")
    return folder / "mine.toml"


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return se.load_model(write(tmp_path_factory.mktemp("odd")))


@pytest.fixture(scope="module")
def run(model):
    return se.simulate(model, by="level,mean", per_path=True)


def assert_comes_back(result, file):
    result.save(file)
    loaded = se.load_result(file)
    xarray.testing.assert_identical(loaded.to_xarray(), result.to_xarray())
    assert plain(loaded.to_dict()) == plain(result.to_dict())
    assert repr(loaded) == repr(result)


def test_groups_are_dimensions(run):
    data = run.to_xarray()
    assert data["mean"].compartment.values.tolist() == ["I", "V", "J", "D"]
    cells = data["mean_by_level_mean"]
    assert cells.dims == ("time", "quantity", "level_", "mean_")
    np.testing.assert_array_equal(cells.sel(time=0, quantity="I"), START)
    np.testing.assert_array_equal(
        cells.sel(quantity="J", level_="01", mean_="7"), run.mean["J[01,7]"]
    )
    own = data["final_by_level"].sel(quantity_by_level="V", level_="<b>")
    np.testing.assert_array_equal(own, run.final["V[<b>]"])
    assert data["parameter_C"].sel(level_=ODD[1], other_level=ODD[2]) == 0.03
    np.testing.assert_array_equal(data["initial_I"], START)
    assert len(data.attrs["parameters"] + data.attrs["initial_cells"] + data.attrs["groups"]) < 200


def test_a_saved_ensemble_comes_back(run, tmp_path):
    assert_comes_back(run, tmp_path / "run.nc")


def test_a_python_model_keeps_its_bare_arrays(tmp_path):
    model = se.Model(
        lambda t, y, p: {"I": -p.knots.sum() * y.I},
        parameters={"knots": np.arange(10.0).reshape(2, 5) / 100},
        initial={"I": [1.0, 2.0, 3.0]},
        groups={"time": 3},
    )
    assert_comes_back(
        se.simulate(model, t_end=1, dt=0.5, paths=2, solver="euler"), tmp_path / "a.nc"
    )


def test_groups_are_columns_and_labels_stay_text(run, tmp_path):
    run.save(tmp_path / "run.csv")
    with (tmp_path / "run.csv").open(encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if float(row["t"]) == 0]
    assert list(rows[0])[:5] == ["t", "compartment", "level", "mean_", "mean"]
    found = {(x["level"], x["mean_"]): float(x["mean"]) for x in rows if x["compartment"] == "I"}
    cells = itertools.product(["'=1+1", *ODD[1:]], map(str, range(1, 31)))
    assert found == {("", ""): START.sum(), **dict(zip(cells, START.ravel(), strict=True))}


def test_many_cells_are_printed_in_brief(run):
    text = repr(run)
    assert len(text.splitlines()) < 30
    assert "I[01,30]" in text
    assert "holds all 244" in text


def test_plots_show_few_labels_side_by_side_and_many_as_a_map(run):
    figure = run.plot()
    figure.canvas.draw()
    titles = {ax.get_title() for ax in figure.axes}
    assert {"I, total", "D", "=1+1", r"\$\x\$", "<b>", "01"} <= titles
    heat = next(ax for ax in figure.axes if ax.get_ylabel() == "level, then mean")
    np.testing.assert_array_equal(heat.collections[0].get_array()[:, 0], START.ravel())
    assert len(run.plot(compartments=["I[01,2]"]).axes) == 1
    assert len(run.plot(pyplot.subplots()[1]).get_legend().texts) == 4
    pyplot.close("all")


@pytest.mark.slow
def test_a_stationary_law_by_group(model, tmp_path):
    law = se.stationary(model, by="level,mean", t_end=20)
    assert_comes_back(law, tmp_path / "law.nc")
    assert law.to_xarray()["mean_by_level_mean"].sel(quantity="J").values == pytest.approx(
        START, rel=0.03
    )
    rows = law.to_pandas().query("compartment == 'V' and level == '01'")
    assert rows["mean"].tolist() == [law.mean["V[01]"].value]
    assert len(repr(law).splitlines()) < 30
    law.plot().canvas.draw()
    pyplot.close("all")


def test_models_shows_how_the_tables_were_read(stochepi, tmp_path):
    write(tmp_path)
    shown = stochepi("models mine.toml").out
    assert r"C[$\x$,<b>] = 0.03 and C[<b>,$\x$] = 0: in C @ x, the row is the person" in shown
    assert re.search(r"ageing +V -> V +to the next level", shown)
    assert re.search(r"w +level +1, 2, 3, 4", shown)
    assert "B_r (for each level)" in shown
    assert "C was read from bare.csv" in shown
    assert "note: C: it has no labels" in shown
    facts = stochepi("models mine.toml --json").json
    assert (facts["groups"]["level"], facts["over"]["V"], facts["cells"]) == (ODD, ["level"], 120)
    assert facts["flows"]["ageing"] == {"from": "V", "to": "V", "next": "level"}
    assert facts["parameters"]["C"] == MATRIX.tolist()


def test_check_says_why_there_are_no_claims_and_keeps_the_note(stochepi, tmp_path):
    write(tmp_path)
    shown = stochepi("check mine.toml").out
    assert "A model with groups makes no claims" in shown
    assert shown.count("C: it has no labels") == 1


SIS = f"""
infected = ["I"]
groups = {{ age = [{", ".join(f"'{label}'" for label in ODD)}] }}
parameters = {{ gamma = 1, C = {{ over = ["age", "age"], file = "bare.csv" }} }}
initial = {{ S = 0.9, I = 0.1 }}
flows = {{ infection = "S -> I: 2*S*(C @ I)", recovery = "I -> S: gamma*I" }}
noise = {{ gamma = 0.05 }}
run = {{ t_end = 10, dt = 0.05, paths = 64, solver = "euler" }}
"""


@pytest.mark.slow
def test_a_report_has_each_analysis_and_inert_labels(stochepi, tmp_path):
    write(tmp_path).write_text(SIS, encoding="utf-8")
    found = stochepi("report mine.toml --by age --paths 64 --json").json
    assert found["omitted"] == {}
    for name in ("simulate", "threshold", "extinction", "stationary", "check"):
        assert "C: it has no labels" in found[name]["notes"][0]
    page = Path("report.html").read_text(encoding="utf-8")
    assert "<b>" not in page
    assert page.count("I[&lt;b&gt;]") >= 2
    assert page.count("it was matched by position") == 1
    assert "--by age" in page
    drawing = base64.b64decode(re.search('base64,([^"]*)', page)[1])
    assert set(ODD) <= {text.strip() for text in ElementTree.fromstring(drawing).itertext()}
