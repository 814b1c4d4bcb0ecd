"""Scores, against a worked example and the hub's own files."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import stochepi_jax as se
from stochepi_jax._io.hub import HUB_LEVELS
from stochepi_jax._scoring.baseline import flat_forecast

HUB = Path(__file__).parents[3] / "shared" / "data" / "forecasts"
TRUTH = {"date": ["2024-01-06"], "location": ["6"], "value": [-15]}


def forecasts(levels=(0.1, 0.25, 0.5, 0.75, 0.9), values=(-2, 1, 2, 2, 4), **changes):
    cells = {"reference_date": "2024-01-06", "horizon": 0, "target": "wk inc", "location": "06"}
    cells |= {"target_end_date": "2024-01-06", "output_type": "quantile"}
    return pd.DataFrame(cells | {"output_type_id": levels, "value": values} | changes)


def test_a_worked_example_in_any_order(tmp_path):
    found = se.score(forecasts().iloc[::-1, ::-1], TRUTH, baseline=forecasts(values=[0] * 5))
    assert (found.wis, found.relative_wis) == pytest.approx((15.34, 15.34 / 15))
    assert (found.count, found.coverage["50"], found.coverage["95"]) == (1, 0, None)
    found.save(tmp_path / "score.nc")
    assert se.load_result(tmp_path / "score.nc").to_dict() == found.to_dict()


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (forecasts(values=(-2, 3, 2, 2, 4)), "quantiles cross"),
        (forecasts().drop(1), "level 0.25 is missing"),
        (pd.concat([forecasts(), forecasts(location="US").drop(2)]), "US .* missing the level 0.5"),
        (pd.concat([forecasts(), forecasts(values=range(5))]), "one model's"),
        (pd.concat([forecasts(), forecasts(target="other")]), "--target"),
        (forecasts(reference_date="2024-01-07", target_end_date="2024-01-07"), "no dates match"),
        (forecasts(location="California"), "same codes"),
        (forecasts(target=""), "has no target"),
        (forecasts().drop(columns="horizon"), "no column 'horizon'"),
    ],
)
def test_faults_are_named(table, message):
    with pytest.raises(se.InputError, match=message):
        se.score(table, TRUTH)


def test_the_flat_forecast_of_a_random_walk():
    walk = 1e4 + np.random.default_rng(0).normal(size=20_000).cumsum()
    truth = walk[-1] + np.outer(stats.norm.ppf(HUB_LEVELS), np.sqrt([1, 2, 3]))
    np.testing.assert_allclose(flat_forecast(walk, 3, HUB_LEVELS), truth, atol=0.12, rtol=0)


@pytest.mark.skipif(not HUB.is_dir(), reason="the hub's files are not beside this checkout")
@pytest.mark.parametrize(
    ("log", "own", "flat"), [(False, 529.109, 769.442), (True, 0.21028, 0.34669)]
)
def test_the_hubs_ensemble_and_baseline(log, own, flat):
    files = HUB / "ensemble_2023-24.csv", HUB / "admissions_2024-04-27.csv"
    found = se.score(*files, baseline=HUB / "baseline_2023-24.csv", log=log)
    scores = [round(x, 5 if log else 3) for x in (found.wis, found.record["baseline_wis"])]
    assert (found.count, scores) == (330, [own, flat])


def test_headings_as_a_person_types_them():
    table = forecasts().rename(columns=lambda name: name.replace("_", " ").title())
    assert se.score(table, TRUTH).wis == pytest.approx(15.34)


def test_a_days_count_is_not_taken_for_a_weeks():
    days = {"date": pd.date_range("2024-01-01", periods=14), "value": range(14)}
    with pytest.raises(se.InputError, match=r"7 days apart, and the truth's rows 1;"):
        se.score(forecasts(horizon=1, target_end_date="2024-01-13"), days)
