"""Each known-answer check passes here, and fails on an engine that is wrong."""

import json

import jax
import pytest

from stochepi_jax._bench import known_answers, speed
from stochepi_jax._bench.verify import outcomes_of

RUNS = ("simulate", "lyapunov", "extinction_probability", "log_likelihood")
# By how much a model's rate, and its noise, are made wrong.
FAULTS = {"matrix": 1.0005, "counts": 2.5, "gradient": 1.6, "filter": 2}


@pytest.mark.slow
@pytest.mark.parametrize("name", known_answers.CHECKS)
def test_a_check_passes_and_can_fail(name, monkeypatch):
    assert [row for row in outcomes_of(name, 2) if not row["passed"]] == []

    def skewed(function):
        def run(model, *more, **options):
            own = {k: x for k, x in model.parameters.items() if k in ("r", "sigma")}
            wrong = {k: x * FAULTS.get(name, 1.15) for k, x in own.items()}
            return function(model.with_parameters(wrong), *more, **options)

        return run

    for each in RUNS:
        monkeypatch.setattr(known_answers, each, skewed(getattr(known_answers, each)))
    words, normals = known_answers.threefry, known_answers.box_muller
    monkeypatch.setattr(known_answers, "threefry", lambda key, counter: words(key[::-1], counter))
    monkeypatch.setattr(known_answers, "box_muller", lambda a, b: normals(a, b >> 16 << 16))
    assert [row for row in outcomes_of(name, 2) if row["passed"]] == []


def test_a_failed_check_is_saved_and_sets_the_exit_status(stochepi, monkeypatch, tmp_path):
    def crashing(devices):
        raise jax.errors.JaxRuntimeError("out of memory")

    def lost(devices):
        yield known_answers.Comparison("mean", float("nan"), 1, 0.1)

    checks = {"noise": known_answers.noise, "filter": crashing, "counts": lost}
    for module in ("speed", "verify"):
        monkeypatch.setattr(f"stochepi_jax._bench.{module}.CHECKS", checks)
    monkeypatch.setattr(speed._Run, "seconds", lambda self, paths, devices: (1.0, paths))
    result = stochepi("bench sis --verify --out found.json")
    assert result.status == 1
    assert "these checks failed: filter, counts" in result.err
    assert "Do not trust" in result.out
    rows = json.loads((tmp_path / "found.json").read_text())["checks"]
    assert [row["passed"] for row in rows] == [True, True, False, False]
    assert "out of memory" in rows[2]["error"]
