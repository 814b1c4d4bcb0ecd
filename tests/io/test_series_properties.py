"""Random series, in random forms, are read back exactly."""

import datetime
import re
from random import Random

import numpy as np
import pytest

import stochepi_jax as se
from tests.io.series import DAY, KINDS, form_of, series_from, table_of

# Each has a week 53 in one system or both.
LONG_YEARS = (1997, 1998, 2003, 2004, 2008, 2009, 2014, 2015, 2020)
STEP_CHANGE = """
parameters = { before = 5, after = 5, change = 1 }
initial = { C = 0 }
flows = { infection = "-> C: where(t < change, before, after)" }
observe = { cases = "poisson(infection)" }
run = { dt = 1 }
"""


def answered(read, content, true_flags, **options):
    """Read as a user would, who answers a refusal, or a note on the weeks, with its flag."""
    true_flags = true_flags | {"decimal": "."}
    while True:
        try:
            found = read(content, values="cases", **options)
        except se.InputError as error:
            asked = re.findall("--([a-z-]+)", str(error))
        else:
            if "weeks" in options or not any("--weeks" in note for note in found.notes):
                return found, options
            asked = ["weeks"]
        new = {flag.replace("-", "_") for flag in asked} & true_flags.keys() - options.keys()
        assert new, f"no flag settles it: {asked}, {options}"
        options |= {flag: true_flags[flag] for flag in new}


def random_series(kind, random):
    count = random.choice([6, 12, 30, 70, 130])
    new_year = datetime.date(random.choice([*LONG_YEARS, random.randint(1965, 2013)]), 12, 31)
    length = count * {"day": 1, "month": 30}.get(kind, 7)
    lead = length if kind == "month" else int(random.uniform(-0.3, 1.3) * length)
    return series_from(kind, new_year - lead * DAY, count)


def present(count, random):
    absent = random.sample(range(2, count - 2), random.choice([0, 1, count // 6]))
    return [k for k in range(count) if k not in absent]


def days(dates):
    return dates.astype("datetime64[D]").tolist()


@pytest.mark.parametrize("kind", KINDS)
def test_a_series_is_read_back_exactly_or_refused_with_the_flag_that_settles_it(read, kind):
    asked = 0
    for seed in range(300):
        random = Random(f"{kind} {seed}")
        series = random_series(kind, random)
        form, count = form_of(series, random), len(series.edges) - 1
        counts = {k: int(10 ** random.uniform(0, 4.5)) for k in present(count, random)}
        content = table_of(form, counts, random)
        own = {"dated_by": "start", "absent": "missing"} if kind == "day" else {}
        found, options = answered(read, content, form.flags, **own)
        assert [*days(found.start), days(found.end)[-1]] == series.edges, (seed, content)
        expected = [counts.get(k, np.nan) for k in range(count)]
        np.testing.assert_array_equal(found.values["cases"], expected, f"{seed} {content}")
        asked += bool(options.keys() - {*own, "weeks"})
    assert asked < 60


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_the_rates_on_both_sides_of_a_dated_change_come_back(read, load, kind):
    """A day's slip in the calendar would move an estimate by tens of standard errors."""
    model = load(STEP_CHANGE)
    for seed in range(4):
        random, generator = Random(f"{kind} {seed}"), np.random.default_rng(seed)
        start = datetime.date(random.choice(LONG_YEARS), 12, 28) - random.randint(5, 9) * DAY
        start -= DAY * {"day": 0, "month": 100}.get(kind, 30)
        series = series_from(kind, start, 10)
        origin = series.edges[0] - random.choice([0, 3, 17]) * DAY
        edges = [(edge - origin).days for edge in series.edges]
        change = random.randint(edges[3], edges[7])
        rates = {"before": 2000.0, "after": 20_000.0}
        daily = generator.poisson(np.where(np.arange(edges[-1]) < change, *rates.values()))
        counts = {k: int(daily[edges[k] : edges[k + 1]].sum()) for k in present(10, random)}
        form = form_of(series, random)
        own = {"dated_by": "end", "absent": "missing"} if kind == "day" else {}
        data, _ = answered(read, table_of(form, counts, random), form.flags, **own)
        guess = model.with_parameters(before=5000, after=5000, change=change)
        fit = se.fit(guess, data, list(rates), starts=1, t_start=origin)
        for name, rate in rates.items():
            assert abs(fit.parameters[name].value - rate) < 4 * fit.parameters[name].stderr
            assert fit.parameters[name].stderr < 0.02 * rate
