import json
from pathlib import Path

import pandas
import pytest

import stochepi_jax as se
from stochepi_jax._io.results import to_json

LINES = {
    "threshold": "threshold siqs --t-end 2 --critical sigma=0:1",
    "extinction": "extinction siqs --set sigma=0.6 --level 0.1 --t-end 10 --paths 500",
    "stationary": "stationary siqs --paths 1024 --dt 0.05",
    "sweep": "sweep siqs --vary beta=0.2:0.9:3 --vary sigma=0:1:2 --t-end 2",
}
KEYS = {
    "threshold": {"r0", "lyapunov", "verdict", "equilibria", "spectrum", "critical"},
    "extinction": {"probability", "gradient"},
    "stationary": {"mean", "sd", "quantiles", "converged"},
    "sweep": {"axes", "value", "stderr"},
}


@pytest.mark.heavy
@pytest.mark.parametrize("command", LINES)
def test_each_result_prints_saves_loads_and_draws(stochepi, command):
    result = stochepi(f"{LINES[command]} --json --out a.nc")
    assert result.status == 0
    assert KEYS[command] <= result.json.keys()
    loaded = se.load_result("a.nc")
    assert json.loads(to_json(loaded.to_dict())) == result.json
    assert stochepi(f"{LINES[command]} --out a.csv").out.strip().endswith(loaded.conclusion())
    assert len(pandas.read_csv("a.csv")) == len(loaded.to_pandas()) > 1
    assert stochepi("plot a.nc").status == 0
    assert Path("a.png").stat().st_size > 10_000


@pytest.mark.parametrize("command", LINES)
def test_results_of_format_1_still_open(command):
    loaded = se.load_result(Path(__file__).parent.parent / "io" / "stored" / f"{command}-1.nc")
    assert KEYS[command] <= loaded.to_dict().keys()
    assert repr(loaded).startswith("siqs")


def test_the_exponent_is_given_even_where_r0_cannot_be_told(stochepi):
    Path("m.toml").write_text(
        'infected = ["I"]\n[initial]\nI = 1\n[equations]\ndI = "I dt + 2*I dB"'
    )
    found = stochepi("threshold m.toml --t-end 1 --json").json
    assert (found["r0"], found["verdict"]) == (None, "dies out")
    assert found["lyapunov"]["value"] == pytest.approx(-1)
    stated = stochepi("threshold m.toml --t-end 1 --new-infections I=3*I")
    assert "although R0 is 1.5" in stated.out


def test_the_growth_plot(stochepi):
    assert stochepi("simulate siqs --paths 200 --growth --plot g.svg").status == 0
    assert "ln(infected) / t" in Path("g.svg").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("threshold siqs --critical sigam=0:1", "did you mean 'sigma'"),
        ("threshold siqs --critical sigma=1", "needs NAME=LO:HI"),
        ("threshold siqs --critical sigma=1:0", "put the lower first"),
        ("threshold siqs --tolerance 0.1 --paths 10", "give one or the other"),
        ("extinction siqs --level 0", "never reaches exactly 0"),
        ("extinction siqs --level -1", "make it 0 or more"),
        ("extinction siqs --gradient bta", "did you mean 'beta'"),
        ("sweep siqs --vary beta=0:1:2.5", "whole number"),
        ("sweep siqs --vary beta=0:1:900 --vary mu=0:1:900", "the limit is 250,000"),
        ("sweep sir --vary I0=1:900:3", "initial value of S"),
        ("sweep siqs --vary beta=0:1:2 --level 1", "does not apply"),
    ],
)
def test_bad_input(stochepi, line, expected):
    result = stochepi(line)
    assert result.status == 2
    assert expected in result.err
