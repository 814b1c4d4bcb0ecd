import errno
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot

import stochepi_jax as se

STORED = Path(__file__).with_name("stored")


@pytest.fixture(scope="module")
def run():
    return se.simulate(se.models.siqs(beta=0.6), t_end=1, paths=300, seed=2**40, per_path=True)


def test_netcdf_holds_the_whole_result(run, tmp_path):
    run.save(tmp_path / "run.nc")
    loaded = se.load_result(tmp_path / "run.nc")
    xr.testing.assert_identical(loaded.to_xarray(), run.to_xarray())
    assert (loaded.parameters["beta"], loaded.seed, loaded.solver) == (0.6, 2**40, "auto")
    assert "dQ = " in loaded.record["equations"]
    assert repr(loaded) == repr(run)


def test_a_file_of_format_1_still_opens():
    run = se.load_result(STORED / "ensemble-1.nc")
    assert (run.paths, run.seed, run.parameters["sigma"]) == (20, 3, 0.1)
    np.testing.assert_allclose(run.mean["I"], run.kept["I"].mean(0), rtol=1e-6)
    np.testing.assert_allclose(run.quantile(0.3)["S"], np.quantile(run.kept["S"], 0.3, 0), 1e-6)
    np.testing.assert_array_equal(run.final["Q"], run.kept["Q"][:, -1])


def test_csv_and_json_hold_the_summaries(run, tmp_path):
    run.save(tmp_path / "run.csv")
    run.save(tmp_path / "run.json")
    rows = pd.read_csv(tmp_path / "run.csv").query("compartment == 'I'")
    data = json.loads((tmp_path / "run.json").read_text())
    np.testing.assert_allclose(rows["q0.95"], run.quantile(0.95)["I"])
    assert data["mean"]["Q"] == run.mean["Q"].tolist()
    assert data["format_version"] == rows["format_version"].iloc[0] == 1


def test_names_stay_text_in_spreadsheets_and_plots(tmp_path):
    name = "=1+$\\x$"
    run = se.simulate(se.Model(lambda t, y, p: {name: 0}, initial={name: 1}, name=name), paths=1)
    run.save(tmp_path / "run.csv")
    assert pd.read_csv(tmp_path / "run.csv")["compartment"][0] == f"'{name}"
    figure = run.plot()
    figure.savefig(tmp_path / "run.png")
    pyplot.close(figure)


def test_a_failed_write_leaves_the_earlier_file(run, tmp_path, monkeypatch):
    def half_written(self, path, **options):
        path.write_bytes(b"half")
        raise OSError(errno.ENOSPC, "full")

    (tmp_path / "run.nc").write_text("earlier")
    monkeypatch.setattr(xr.Dataset, "to_netcdf", half_written)
    with pytest.raises(se.InputError, match="No space left"):
        run.save(tmp_path / "run.nc")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda data: data.assign_attrs(format_version=99), "upgrade"),
        (lambda data: data.drop_attrs(), "not a stochepi result"),
        (lambda data: data.drop_vars("sd"), "incomplete"),
    ],
)
def test_other_netcdf_files_are_refused(run, tmp_path, spoil, message):
    spoil(run.to_xarray()).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    with pytest.raises(se.InputError, match=message):
        se.load_result(tmp_path / "other.nc")


def test_plot_on_given_axes_draws_the_median(run):
    figure, ax = pyplot.subplots()
    assert run.plot(ax, ["I"]) is ax
    assert any(np.array_equal(line.get_ydata(), run.quantile(0.5)["I"]) for line in ax.lines)
    pyplot.close(figure)
