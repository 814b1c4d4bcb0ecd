"""A discrete model reads its rates at the start of each step, as its own recursion does."""

import jax
import numpy as np
import pytest

import stochepi_jax as se

# Each rate as it is written, and the same in NumPy.
RATES = {
    "t": lambda t: t,
    "where(2 <= t <= 4, 9, 1)": lambda t: np.where((t >= 2) & (t <= 4), 9, 1),
    "where(2 < t < 4.25, 9, 1)": lambda t: np.where((t > 2) & (t < 4.25), 9, 1),
    "2 + cos(t)": lambda t: 2 + np.cos(t),
}
DAYS = np.arange(6)


def run(load, text, dt=1, solver="auto", t_start=0, paths=4096):
    settings = f'run = {{ dt = {dt}, solver = "{solver}", t_start = {t_start}, discrete = true }}'
    model = load(f"{settings}\n{text}")
    return se.simulate(model, t_end=t_start + len(DAYS) * dt, saves=len(DAYS) + 1, paths=paths)


def births(rate, more=""):
    return f'{more}\ninitial = {{ X = 0 }}\nflows = {{ birth = "-> X: {rate}" }}\n'


def assert_poisson_means(result, means, paths=4096):
    errors = np.diff(result.mean["X"]) - means
    assert (abs(errors) <= 4 * np.sqrt(means / paths) + 1e-3).all()


@pytest.mark.parametrize("rate", RATES)
def test_whole_people(load, rate):
    assert_poisson_means(run(load, births(rate, 'demographic = "counts"')), RATES[rate](DAYS))


@pytest.mark.parametrize("rate", RATES)
def test_eulers_map(load, rate):
    result = run(load, births(rate), solver="euler", paths=1)
    np.testing.assert_allclose(np.diff(result.mean["X"]), RATES[rate](DAYS), atol=1e-5)


def test_a_step_that_rounds_meets_a_switch_at_its_start(load):
    rate = "where(0.1 <= t < 0.3, 90, 10)"
    result = run(load, births(rate, 'demographic = "counts"'), dt=0.1)
    assert_poisson_means(result, np.array([1, 9, 9, 1, 1, 1]))


def test_days_of_a_calendar_year(load):
    rate = "3652.5*where(0.99 < 365.25*mod(t, 1) < 3.01, 5, 1)"
    result = run(load, births(rate, 'demographic = "counts"'), dt=1 / 365.25, t_start=1950)
    assert_poisson_means(result, np.array([10, 50, 50, 50, 10, 10]))


def test_days_of_a_calendar_year_need_float64_under_jit(load):
    text = births("365.25*b*where(0.99 < 365.25*mod(t, 1) < 3.01, 5, 1)", "parameters = { b = 1 }")
    settings = 'dt = "1/365.25", t_start = 1950, solver = "euler", discrete = true'
    model = load(f"run = {{ {settings} }}\n{text}")

    @jax.jit
    def born(b):
        own = model.with_parameters(b=b)
        return se.expectation(own, lambda y: y.X, t_end=1950 + 6 / 365.25, paths=8).value

    with jax.enable_x64():
        assert born(2.0) == pytest.approx(2 * (1 + 5 + 5 + 5 + 1 + 1))
    with pytest.warns(se.AccuracyWarning, match="needs jax_enable_x64"):
        born(2.0).block_until_ready()


def test_a_row_of_covariates_serves_its_own_day(load, tmp_path):
    arrivals = np.array([1, 30, 0, 7, 7, 50, 2])
    rows = "".join(f"{day},{x}\n" for day, x in enumerate(arrivals))
    (tmp_path / "arrivals.csv").write_text(f"time,arrivals\n{rows}")
    text = births("arrivals", 'demographic = "counts"') + '[covariates]\nfile = "arrivals.csv"'
    assert_poisson_means(run(load, text), arrivals[:-1])


def test_jumps(load):
    text = births("0") + '[[jump]]\nrate = "0.04*t"\nchange = { X = 1 }'
    assert_poisson_means(run(load, text, paths=65536), 0.04 * DAYS, 65536)


@pytest.mark.heavy
def test_the_intensity_of_gamma_noise(load):
    text = births("b", "parameters = { b = 1 }")
    text += 'noise = { b = { kind = "gamma", sigma = "0.1*t" } }'
    result = run(load, text, solver="euler", paths=65536)
    np.testing.assert_allclose(result.sd["X"][1:] ** 2, np.cumsum((0.1 * DAYS) ** 2), 0.05, 1e-6)


@pytest.mark.parametrize("rate", list(RATES)[1::2])
def test_a_delayed_function_of_time(load, rate):
    result = run(load, births(f"delay({rate}, 1)"), solver="euler", paths=1)
    np.testing.assert_allclose(np.diff(result.mean["X"])[1:], RATES[rate](DAYS)[:-1], atol=1e-5)


def test_a_long_delay_keeps_every_step(load):
    text = births("delay(where(mod(t, 2) < 1, 0, 1), 300)")
    model = load(f'run = {{ dt = 1, solver = "euler", discrete = true }}\n{text}')
    result = se.simulate(model, t_end=320, saves=321, paths=1)
    np.testing.assert_allclose(np.diff(result.mean["X"])[300:], np.arange(20) % 2, atol=1e-4)


def test_a_filter_sees_the_same_days(load):
    text = births("365.25*where(0.99 < 365.25*mod(t, 1) < 3.01, 5, 0)", 'demographic = "counts"')
    text += 'run = { dt = "1/365.25", t_start = 1950, discrete = true }\n'
    model = load(text + 'observe = { n = "poisson(birth)" }')
    data = se.Data(1950 + (DAYS + 1) / 365.25, {"n": np.zeros(6)})
    found = se.log_likelihood(model, data, particles=4096)
    # No report comes of a Poisson number of births with chance exp(-mean (1 - 1/e)).
    assert abs(found.value + 15 * (1 - np.exp(-1))) < 4 * found.stderr < 0.5


@pytest.mark.parametrize("lag", [1, 2])
def test_a_delay_is_the_state_so_many_steps_before(load, lag):
    text = f'initial = {{ X = 1 }}\nflows = {{ birth = "-> X: delay(X, {lag})" }}'
    expected = [1.0] * (lag + 1)
    for _ in DAYS:
        expected.append(expected[-1] + expected[-1 - lag])
    result = run(load, text, solver="euler", paths=1)
    np.testing.assert_allclose(result.mean["X"], expected[lag:], rtol=1e-5)
