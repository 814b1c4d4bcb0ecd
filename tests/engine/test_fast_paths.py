"""Each shortcut of `auto` against the guarded step on every path."""

import dataclasses

import jax
import numpy as np
import pytest

import stochepi_jax as se
from stochepi_jax._montecarlo import trial
from stochepi_jax._montecarlo.ensemble.trajectories import Program, trajectories
from stochepi_jax._montecarlo.plan import Plan
from stochepi_jax._solve.random.normals import Stream
from tests.support import ignore_accuracy

pytestmark = pytest.mark.filterwarnings(ignore_accuracy)
SEIR = """
[parameters]
beta = 0.5
[initial]
S = 990
E = 0
I = 10
[flows]
infection = "S -> E: beta*S*I/1000"
onset = "E -> I: 0.2*E"
recovery = "I -> : 0.2*I"
[noise]
beta = 0.4
"""


def paths_by(model, scheme_from, t_end):
    plan = Plan.of(model, {"t_end": t_end, "dt": t_end / 200, "float64": True}, 11)
    own = plan.but(scheme=scheme_from(plan.scheme))
    with jax.enable_x64():
        return jax.device_get(trajectories(Program.whole(own, 1000), own.inputs(), Stream.of(3)))


def guarded(scheme):
    return dataclasses.replace(scheme, fast_path=None)


@pytest.mark.parametrize(
    ("name", "sigma"),
    [
        ("sis", 0.035),
        *(pytest.param(*x, marks=pytest.mark.slow) for x in [("siqs", 1), ("siri", 2)]),
    ],
)
def test_bent_noise_on_the_fast_path_gives_the_guarded_paths(name, sigma):
    model = se.load_model(name).with_parameters(sigma=sigma)
    plain = paths_by(model, guarded, 2)
    bent = paths_by(model, lambda x: x.for_large_noise(model.equations), 2)
    np.testing.assert_allclose(bent.saved, plain.saved, rtol=2e-4)
    assert bent.redone.mean() < 0.9


@pytest.mark.slow
def test_paths_that_are_redone_alone_are_the_guarded_ones(load):
    model = load(SEIR)
    plain, some = paths_by(model, guarded, 20), paths_by(model, lambda x: x, 20)
    assert 0.02 < some.redone.mean() < 0.5
    np.testing.assert_allclose(some.saved, plain.saved, rtol=1e-8, atol=1e-9)
    np.testing.assert_array_equal(some.health.left_domain, plain.health.left_domain)
    assert plain.health.left_domain.any()


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [0.005, 0.0071, 0.035])
def test_a_trial_without_guards_changes_no_answer(monkeypatch, sigma):
    def answers():
        model, size = se.models.sis(sigma=sigma), {"t_end": 1, "dt": 0.01, "paths": 2000}
        level = 0.9 * model.initial["I"]
        run, risk = se.simulate(model, **size), se.extinction_probability(model, level, **size)
        assert risk.value > 0
        return [*run.mean.I, *run.sd.I, run.failed_paths, risk.value, risk.step_error]

    tried = answers()
    monkeypatch.setattr(trial, "_MOST_WORK", 0)
    np.testing.assert_allclose(tried, answers(), rtol=1e-5, atol=1e-9)
