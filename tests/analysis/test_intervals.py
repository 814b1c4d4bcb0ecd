"""An ensemble's intervals, its tolerance, and a step that is part of the model."""

import numpy as np
import pytest
from scipy import stats

import stochepi_jax as se
from stochepi_jax._montecarlo.ensemble import accuracy
from tests.support import gbm, ignore_accuracy

LOGNORMAL = stats.lognorm(0.4 * 2**0.5, scale=np.exp((0.5 - 0.08) * 2))


def figures(run):
    """The final mean, sd and three quantiles, each as (low, value, high)."""
    found = [(run.low, run.mean, run.high), (run.sd_low, run.sd, run.sd_high)]
    for level in (0.05, 0.5, 0.95):
        low, high = run.quantile_interval(level)
        found.append((low, run.quantile(level), high))
    return np.array([[each["I"][-1] for each in row] for row in found]).T


TRUTHS = [LOGNORMAL.mean(), LOGNORMAL.std(), *LOGNORMAL.ppf([0.05, 0.5, 0.95])]


@pytest.mark.heavy
@pytest.mark.filterwarnings(ignore_accuracy)
@pytest.mark.parametrize("solver", ["auto", "euler"])
def test_intervals_hold_the_truth_at_a_step_that_moves_the_paths(solver):
    options = {"t_end": 2, "dt": 0.05, "saves": 2, "paths": 16_000, "solver": solver}
    runs = [se.simulate(gbm(0.5, 0.4), seed=seed, **options) for seed in range(20)]
    low, value, high = np.moveaxis([figures(run) for run in runs], 1, 0)
    assert ((low <= value) & (value <= high)).all()
    # At 95%, fewer than 86 of 100 has a chance of 1 in 7,000, were they independent.
    assert ((low < TRUTHS) & (high > TRUTHS)).sum() >= 86
    assert (high - low < 0.15 * value).all()
    assert solver == "auto" or not any(run.record["extrapolated"] for run in runs)


def test_without_noise_the_interval_is_the_step_errors():
    run = se.simulate(gbm(1, 0), t_end=2, dt=0.02, paths=1, float64=True)
    assert (run.low["I"] <= np.exp(run.t)).all()
    assert (np.exp(run.t) <= run.high["I"]).all()
    assert run.high["I"][-1] - run.low["I"][-1] < 3 * abs(run.mean["I"][-1] - np.exp(2))


@pytest.mark.heavy
@pytest.mark.parametrize("given", [{}, {"dt": 0.05}])
def test_a_tolerance_chooses_what_is_not_given(given):
    run = se.simulate(gbm(0.5, 0.4), t_end=2, saves=5, tolerance=0.002, **given)
    half = (run.high["I"] - run.low["I"]) / 2
    assert 0.001 < half.max() / run.mean["I"].max() <= 0.002
    assert (abs(run.mean["I"] - np.exp(0.5 * run.t)) <= 2 * half).all()
    assert not given or run.dt <= given["dt"]


@pytest.mark.slow
def test_a_tight_tolerance_takes_pairs_and_order_two_unless_a_path_needs_guards(monkeypatch):
    run = se.simulate(se.models.sis(), t_end=5, tolerance=0.001)
    assert (run.record["solver"], run.record["antithetic"]) == ("weak2", True)
    # By the backward equation.
    assert abs(run.mean["I"][-1] - 6.4944) < 0.01
    assert (run.high["I"] - run.low["I"]).max() <= 2 * 0.001 * run.mean["I"].max()

    # This one reaches zero. Its mean stays 0.2.
    monkeypatch.setattr(accuracy, "_WORTH_ANOTHER_KERNEL", 0)
    feller = se.Model(
        lambda t, y, p: {"I": 0 * y.I}, lambda t, y, p: {"B": {"I": y.I**0.5}}, {}, {"I": 0.2}
    )
    run = se.simulate(feller, t_end=0.5, tolerance=0.01, antithetic=False, saves=3)
    assert (run.record["solver"], run.out_of_domain_paths, run.failed_paths) == ("auto", 0, 0)
    assert run.mean["I"][-1] == pytest.approx(0.2, abs=0.004)


def test_pairs_are_dropped_where_the_answer_is_even_in_the_noise():
    square = se.Model(
        lambda t, y, p: {"X": 0 * y.X, "I": (y.X - 50) ** 2},
        lambda t, y, p: {"B": {"X": 1.0}},
        initial={"X": 50.0, "I": 0.0},
    )
    assert not se.simulate(square, t_end=1, saves=2, tolerance=0.05).record["antithetic"]


def test_a_tolerance_that_the_given_paths_miss_is_warned_of():
    with pytest.warns(se.AccuracyWarning, match="times as wide.*leave paths to be chosen"):
        assert se.simulate(gbm(), t_end=2, saves=5, tolerance=1e-3, paths=2000).paths == 2000


def test_intervals_are_saved(tmp_path):
    run = se.simulate(gbm(), t_end=1, paths=256)
    run.save(tmp_path / "run.nc")
    assert np.array_equal(figures(se.load_result(tmp_path / "run.nc")), figures(run))
    assert {"low", "sd_high", "q0.05_low"} <= set(run.to_pandas())
    assert run.to_dict()["quantiles_high"].keys() == run.to_dict()["quantiles"].keys()


DISCRETE = """
infected = ["I"]
initial = { I = 1 }
equations = { dI = "where(t < 2.3, 0.5, -0.5)*I dt + 1e-9*I dB" }
run = { dt = 1, t_end = 150, solver = "euler", discrete = true }
"""


@pytest.mark.heavy
def test_a_discrete_model_keeps_its_step_and_has_no_step_error(load):
    model = load(DISCRETE)
    run = se.simulate(model, paths=256, float64=True)
    expected = 1.5 ** np.minimum(run.t, 3) * 0.5 ** np.maximum(run.t - 3, 0)
    assert run.dt == 1
    assert run.mean["I"] == pytest.approx(expected)
    assert not run.step_error["I"].any()
    data = se.Data(np.array([1.0, 2]), {"x": np.array([1.5, 2.25])})
    found = se.log_likelihood(model, data, observe={"x": "normal(I, 1)"}, particles=32)
    assert (found.value, found.step_error) == pytest.approx((-np.log(2 * np.pi), 0), abs=1e-5)
    assert se.extinction_probability(model, 0.1, t_end=10, paths=256).record["dt"] == 1


@pytest.mark.parametrize(
    ("options", "message"), [({"t_end": 10.5}, "make t_end 11"), ({"saves": 101}, "make saves 76")]
)
def test_a_discrete_run_is_whole_steps(load, options, message):
    with pytest.raises(se.InputError, match=message):
        se.simulate(load(DISCRETE), **options)
