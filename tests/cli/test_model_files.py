from pathlib import Path

import pytest

import stochepi_jax as se
from stochepi_jax._io.examples import example_names


@pytest.mark.parametrize("name", sorted({*example_names()} - {"boarding_school", "cholera"}))
@pytest.mark.slow
def test_each_example_runs_without_a_warning(stochepi, name):
    assert name in stochepi("example").out
    Path("mine.toml").write_text(stochepi(f"example {name}").out, encoding="utf-8")
    result = stochepi(
        "simulate mine.toml --paths 200 --json" + " --t-start 2024-01-01" * (name == "respiratory")
    )
    assert (result.status, result.json["warnings"], result.json["failed_paths"]) == (0, [], 0)


def test_models_shows_what_was_understood(stochepi):
    Path("mine.toml").write_text(stochepi("example lockdown").out, encoding="utf-8")
    shown = stochepi("models mine.toml --set N=500").out
    assert "dI = (beta*S*I/N - gamma*I) dt + sigma*beta*S*I/N dB_beta" in shown
    assert "Conserved: S + I + R = 500" in shown


@pytest.mark.slow
def test_totals_and_defined_names_are_summarised_saved_and_drawn(stochepi):
    Path("mine.toml").write_text(stochepi("example lockdown").out, encoding="utf-8")
    line = (
        "simulate mine.toml --paths 200 --track infection,R_eff --per-path --out a.nc --plot a.png"
    )
    assert stochepi(line).status == 0
    run = se.load_result("a.nc")
    assert run.mean.infection == pytest.approx(99_980 - run.mean.S, abs=1)
    assert run.peak.R_eff == pytest.approx(0.35 / 0.14 * 0.9998, rel=1e-4)
    assert run.record["model_file"] == Path("mine.toml").read_text(encoding="utf-8")
    assert "did you mean 'infection'" in stochepi("simulate mine.toml --track infect").err


def test_a_mistake_exits_with_2(stochepi):
    Path("mine.toml").write_text('[initial]\nI = 1\n[equations]\ndI = "r*I dt"')
    result = stochepi("simulate mine.toml")
    assert result.status == 2
    assert result.err.startswith("error: mine.toml: [equations] dI: unknown name 'r'")
