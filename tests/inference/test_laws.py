"""The observation laws that published models use."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import stochepi_jax as se

STEADY = """
parameters = { rate = 6, q = 0.3 }
initial = { X = 0 }
flows = { arrival = "-> X: rate" }
observe = { n = "poisson(q*arrival)" }
run = { dt = 1 }
"""
COUNTS = np.array([0.0, 4, 9, 0, 6, 5, 2, 7])
DAYS = np.datetime64("2021-03-05") + np.arange(8)
WEEK = se.Data(DAYS, {"n": COUNTS})


def terms(model, law, data=WEEK):
    return se.log_likelihood(model, data, observe={"n": law}).terms


@pytest.mark.parametrize(("x", "mean", "sd"), [(0, 1.3, 2), (7, 5, 1.5), (3, 80, 4), (900, 5, 20)])
def test_a_rounded_normal_is_the_area_about_the_count(x, mean, sd):
    peer = stats.norm(mean, sd)
    ends = (peer.logsf(x - 0.5), peer.logsf(x + 0.5))
    if x <= mean:
        ends = peer.logcdf(x + 0.5), peer.logcdf(x - 0.5) if x else -np.inf
    with jax.enable_x64():
        found = se.Law("rounded_normal", print, print).log_density(1.0 * x, 1.0 * mean, 1.0 * sd)
    assert float(found) == pytest.approx(ends[0] + np.log(-np.expm1(ends[1] - ends[0])), rel=1e-6)


@pytest.mark.parametrize(
    ("kind", "arguments"),
    [
        ("rounded_normal", (1.5, 2.0)),
        ("rounded_normal", (2.0, 0.0)),
        ("exact", (3.0,)),
        ("negbin", (2.5, 3.0)),
        ("poisson", (0.0,)),
        ("binomial", (6.0, 0.4)),
    ],
)
@pytest.mark.parametrize("zero", [None, 0.25])
def test_a_law_of_counts_sums_to_one_and_is_what_it_draws(kind, arguments, zero):
    law, more = se.Law(kind, *[print] * len(arguments), zero=zero), {"zero": zero or 0}
    chances = np.exp(law.log_density(np.arange(60.0), *arguments, **more))
    assert chances.sum() == pytest.approx(1, abs=1e-5)
    drawn = law.draw(np.random.default_rng(0), *(np.full(20_000, x) for x in arguments), **more)
    shares = np.bincount(drawn.astype(int), minlength=60) / 20_000
    assert (abs(shares - chances) <= 4 * np.sqrt(chances / 20_000) + 1e-4).all()


def test_an_excess_of_zeros_and_a_factor_for_each_day(load):
    # The first row is a Friday.
    factors = np.array([5, 6, 7, 1, 2, 3, 4, 5]) / 4
    plain = stats.poisson.pmf(COUNTS, 6 * factors)
    found = terms(load(STEADY), "poisson(arrival*by_weekday(1, 2, 3, 4, 5, 6, 7)/4, zero=q)")
    assert found == pytest.approx(np.log(0.7 * plain + 0.3 * (COUNTS == 0)), abs=1e-5)


def test_the_weekday_is_that_of_the_rows_own_date(load, read):
    table = "date,n\n" + "".join(f"{day},{n:g}\n" for day, n in zip(DAYS, COUNTS, strict=True))
    means = np.where(np.isin(np.arange(8), [1, 2]), 1.8, 6)
    for dated_by in (None, "start"):
        data = read(table, dated_by=dated_by)
        found = terms(load(STEADY), "poisson(arrival*where(weekday >= 6, q, 1))", data)
        assert found == pytest.approx(stats.poisson.logpmf(COUNTS, means), abs=1e-5)


@pytest.mark.heavy
def test_any_log_density_is_fitted_and_forecasts_with_a_sampler(load):
    def geometric(x, t, y, p):
        return x * jnp.log(y.arrival) - (x + 1) * jnp.log1p(y.arrival)

    def draw(key, t, y, p):
        return jax.random.geometric(key, 1 / (1 + y.arrival)) - 1

    fit = se.fit(load(STEADY), WEEK, ["rate"], observe={"n": se.Law(geometric, sampler=draw)})
    assert fit.parameters.rate.value == pytest.approx(COUNTS.mean(), rel=1e-3)
    assert fit.forecast(1).quantile(0.5).n == pytest.approx(3, abs=1)
    bare = terms(load(STEADY), geometric)
    assert bare == pytest.approx(stats.geom.logpmf(COUNTS + 1, 1 / 7), abs=1e-5)


@pytest.mark.slow
def test_counts_that_are_seen_exactly(load):
    model = load(
        'demographic = "counts"\ninitial = { X = 12 }\nflows = { death = "X -> : 0.3*X" }\n'
        "run = { dt = 1, discrete = true }"
    )
    left = np.array([12, 9, 8, 4])
    found = se.log_likelihood(model, {"t": [1, 2, 3], "n": left[1:]}, observe={"n": "exact(X)"})
    exact = stats.binom.logpmf(left[1:], left[:-1], np.exp(-0.3)).sum()
    assert found.value == pytest.approx(exact, abs=4 * found.stderr)
    assert found.states.smoothed(0.05).X.tolist() == [9, 8, 4]


@pytest.mark.parametrize(
    ("law", "message"),
    [
        ("poisson(arrival, zero=1.5)", "make it from 0 to 1"),
        ("negbin(arrival, size=3)", r"negbin\(mean, size\), with no names"),
        ("poisson(arrival, zero=q, zero=q)", "once each"),
        ("poisson(by_weekday(1, 2))", "takes 7 arguments"),
        ("poisson(weekday)", "name a column of dates"),
        (lambda x, t: 0.0, "the log density failed"),
    ],
)
def test_a_mistake_in_a_law_is_named(load, law, message):
    with pytest.raises(se.InputError, match=message):
        terms(load(STEADY), law, {"t": [1, 2], "n": [3, 4]})
