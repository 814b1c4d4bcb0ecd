"""Smooth pulses that are briefer than the step. People arrive in one, and clear at a fixed rate."""

import jax
import numpy as np
import pytest

import stochepi_jax as se
from stochepi_jax._solve.grid import Grid
from stochepi_jax._solve.resolution import IN_PROPORTION, longest_step, resolves

FESTIVAL = """
infected = ["I"]
{top}
parameters = {{ people = 400, when = {when}, width = {width}, clear = 2 }}
initial = {{ I = 0, R = 0 }}
run = {{ time_unit = "year", t_end = 3 }}
define = {{ z = "(t - when)/width" }}
[flows]
arrival = "-> I: people/width*{shape}"
clearance = "I -> R: clear*I"
"""
GAUSSIAN = "exp(-z^2/2)/sqrt(2*pi)"
COUNTS = 'demographic = "counts"'
OUTCOME = 'outcomes = { left = "final(I)" }'


def festival(load, when=2.3125, width=1e-4, shape=GAUSSIAN, top=COUNTS):
    return load(FESTIVAL.format(top=top, when=when, width=width, shape=shape))


def still_infected(when=2.3125):
    return 400 * np.exp(-2 * (3 - when))


@pytest.mark.parametrize(
    ("when", "width", "shape"),
    [(2.3137, 3e-4, GAUSSIAN), (2.3125, 1e-4, GAUSSIAN), (1.7013, 5e-5, "(1 - tanh(z)^2)/2")],
)
def test_counts_after_a_pulse_are_poisson_with_its_whole_mass(load, when, width, shape):
    found = se.simulate(festival(load, when, width, shape), paths=2000).to_dict()
    mean = still_infected(when)
    assert found["mean"]["I"][-1] == pytest.approx(mean, abs=4 * (mean / 2000) ** 0.5)
    assert not found["warnings"]


@pytest.mark.parametrize("solver", ["euler", "weak2"])
def test_a_solver_that_keeps_its_step_warns_of_the_pulse(load, solver):
    with pytest.warns(UserWarning, match="narrow pulse"):
        se.simulate(festival(load, when=2.3137, width=2e-5, top=""), paths=8, solver=solver)


def test_a_pulse_too_narrow_for_any_step_is_warned_of(load):
    with pytest.warns(UserWarning, match="narrow pulse"):
        se.simulate(festival(load, when=2.3137, width=2e-6), paths=8)


def test_a_season_with_a_dozen_steps_is_not_taken_for_a_pulse(load):
    model = festival(load, width=0.12, shape="(1 + sin(2*pi*z))", top="")
    cases = [dict(model.parameters)]
    assert resolves(model.equations, cases, Grid.of(0, 3, 0.01), IN_PROPORTION)
    assert not resolves(model.equations, cases, Grid.of(0, 3, 0.1))


def test_a_scan_is_not_reused_at_another_width(load):
    model, grid = festival(load, top=""), Grid.of(0, 3, 0.01)
    cases = ([{**model.parameters, "width": width}] for width in (0.05, 1e-4, 0.05))
    assert [resolves(model.equations, x, grid) for x in cases] == [True, False, True]


@pytest.mark.parametrize(
    ("baseline", "scenario"),
    [
        ({"people": 0}, "people = 400"),
        ({"width": 0.05}, "width = 1e-4"),
        ({"people": 0, "width": 0.05}, "people = 400, width = 1e-4"),
    ],
)
def test_a_study_follows_a_pulse_that_only_a_scenario_has(load, baseline, scenario):
    top = f"{OUTCOME}\nscenarios = {{ brief = {{ {scenario} }} }}"
    found = se.study(festival(load, when=2.3137, top=top).with_parameters(baseline))
    mean = found.outcomes["brief"]["left"]["mean"]
    assert mean.value == pytest.approx(still_infected(2.3137), rel=1e-4)


def test_a_study_follows_a_pulse_whose_width_is_drawn(load):
    top = OUTCOME + '\npriors = { width = "uniform(2e-4, 4e-4)" }'
    model = festival(load, when=2.3137, width=0.05, top=top)
    found = se.study(model, paths=64)
    mean = found.outcomes["baseline"]["left"]["mean"]
    assert mean.value == pytest.approx(still_infected(2.3137), rel=1e-4)


def test_a_sweep_warns_of_a_pulse_that_is_narrow_at_some_points(load):
    model = festival(load, when=2.3137, top="").with_initial(I=1)
    own = {"level": 1e-4, "t_end": 3, "paths": 8, "method": "plain"}
    with pytest.warns(UserWarning, match="narrow pulse"):
        se.sweep("extinction", model, {"people": [0, 400], "width": [1e-4, 0.05]}, **own)
    wide = se.sweep("extinction", model, {"people": [0, 400], "width": [0.05, 0.1]}, **own)
    assert not wide.to_dict()["warnings"]


def test_a_run_under_jit_warns_of_a_pulse_whose_height_is_traced(load):
    model = festival(load, when=2.3137, shape=f"{GAUSSIAN}*(t > 1.003)", top="")
    own = {"paths": 8, "solver": "euler"}

    def left(people):
        return se.expectation(model.with_parameters(people=people), lambda y: y.I, **own).value

    with pytest.warns(UserWarning, match="narrow pulse"):
        jax.jit(left)(400.0).block_until_ready()


@pytest.mark.parametrize("phase", ["2*pi*t/width", "width*t"])
def test_a_traced_period_or_frequency_is_not_taken_for_a_pulse(load, phase):
    model, found = festival(load, shape=f"(1 + sin({phase}) + 0*z)", top=""), []

    def scan(width):
        p = {**model.parameters, "width": width}
        found.extend(longest_step(model.equations, p, Grid.of(0, 700, dt)) for dt in (0.1, 7))

    jax.eval_shape(scan, 1.0)
    assert found == [np.inf, np.inf]
