from pathlib import Path

import pandas
import pytest

import stochepi_jax as se

STORED = Path(__file__).parent.parent / "io" / "stored"
LAW = ("--observe", "in_bed ~ negbin(I, k)")


@pytest.fixture
def flu(stochepi):
    Path("flu.csv").write_text(stochepi("example boarding_school").out)
    return stochepi


@pytest.mark.slow
def test_the_boarding_school_maximum_with_a_forecast(flu):
    line = "fit sir flu.csv --set sigma=0 --free beta,gamma,k --profile k --forecast 3"
    found = flu(f"{line} --json --out fit.nc --plot fit.png", *LAW).json
    assert found["converged"]
    assert found["loglik"]["value"] == pytest.approx(-60.8350, abs=1e-3)
    values = [found["parameters"][name]["value"] for name in ("beta", "gamma", "k")]
    assert values == pytest.approx([1.72664, 0.54105, 11.974], rel=1e-3)
    assert found["forecast"]["time"] == ["1978-02-05", "1978-02-06", "1978-02-07"]
    assert found["forecast"]["quantiles"]["0.5"]["in_bed"][0] == pytest.approx(9, abs=1)

    fit = se.load_result("fit.nc")
    assert se.r0(se.load_model("fit.nc")) == pytest.approx(1.72664 / 0.54105, rel=1e-3)
    assert fit.forecast(3).values.tolist() == fit.stored_forecast.values.tolist()
    fit.save("forecast.csv")
    assert {"time", "column", "quantile", "value"} <= set(pandas.read_csv("forecast.csv"))
    # At the end of its profile interval, the best fit is 1.92 below the maximum.
    edge = f"fit sir flu.csv --set sigma=0 --set k={fit.parameters.k.low} --free beta,gamma --json"
    assert flu(edge, *LAW).json["loglik"]["value"] == pytest.approx(-60.835 - 1.921, abs=0.02)


@pytest.mark.slow
def test_free_noise_that_ends_at_zero_gives_the_maximum_without_noise(flu):
    line = "fit sir flu.csv --set sigma=0.2 --free beta,gamma,k,sigma --particles 500 --json"
    found = flu(line, *LAW).json
    assert found["status"] == {"sigma": "cannot be told from its bound, 0"}
    assert found["loglik"]["value"] == pytest.approx(-60.8350, abs=0.01)


@pytest.mark.slow
def test_what_the_data_cannot_tell_is_said(flu):
    law = ("--observe", "in_bed ~ negbin(I, k*rho)")
    result = flu(
        "fit sir flu.csv --set sigma=0 --set beta=1.73 --free k,rho,I --json --out a.nc", *law
    )
    assert result.json["status"] == dict.fromkeys(("k", "rho"), "not identified")
    assert result.json["parameters"]["k"]["stderr"] is None
    assert se.load_result("a.nc").parameters.k.high == float("inf")
    assert "k is not identified" in result.err
    assert 0.5 < result.json["parameters"]["I"]["value"] < 2


def test_results_of_format_1_still_open():
    fit, likelihood = (se.load_result(STORED / f"{kind}-1.nc") for kind in ("fit", "likelihood"))
    assert fit.model.parameters.beta == pytest.approx(1.72664, rel=1e-3)
    assert fit.model.with_parameters(N=100).initial.S == 99
    assert likelihood.terms.sum() == pytest.approx(likelihood.value)


def test_data_shows_what_was_read(flu):
    assert "Read 14 times, from 1978-01-22 to 1978-02-04." in flu("data flu.csv").out
    assert sum(flu("data flu.csv --json").json["values"]["in_bed"]) == 1559


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("fit sir flu.csv", "say what to fit"),
        ("fit sir flu.csv --free bta", "did you mean 'beta'"),
        ("fit sir flu.csv --free sigma --set sigma=0", "must start between its bounds"),
        ("fit sir flu.csv --free beta --profile k", "no free parameter 'k'"),
        ("likelihood sir flu.csv --t-start 1978-01-25", "before the model does"),
        ("likelihood sir flu.csv --t-start 3", "give t_start as a date"),
        ("likelihood sir none.csv", "cannot read it"),
    ],
)
def test_bad_input(flu, line, expected):
    result = flu(line, *LAW)
    assert result.status == 2
    assert expected in result.err
