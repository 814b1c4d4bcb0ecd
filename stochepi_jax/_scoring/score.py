"""`score`: the weighted interval score of forecasts, alone and against a baseline."""

from typing import TYPE_CHECKING

import numpy as np

from .._base.errors import InputError
from .._base.types import Record
from .._io.data import Source
from .._io.hub import KEYS, read_forecasts, read_truth
from .._results.score import Score

if TYPE_CHECKING:
    import pandas

_RESAMPLES, _FEWEST_BLOCKS = 2000, 3


def score(
    forecasts: Source,
    truth: Source,
    *,
    baseline: "Source | None" = None,
    log: bool = False,
    target: str | None = None,
    value: str | None = None,
) -> Score:
    """Score forecasts in a hub's format against what happened. Lower is better.

    Args:
        forecasts: a file or a DataFrame with the hub's eight columns, from any tool.
        truth: a table with a date, a value and, for several places, a location.
        baseline: other forecasts, which the relative score is a share of.
        log: score log(1 + x), so that large and small counts weigh alike.
        target: the one to score, in a file that has several.
        value: the truth's column, if it is not called value or observation.

    Returns:
        The mean score and the intervals' coverage, in all and by horizon and location.
    """
    notes: list[str] = []
    wide, target = read_forecasts(forecasts, target, notes)
    other = None if baseline is None else read_forecasts(baseline, target, notes)[0]
    if other is not None and list(other.columns) != list(wide.columns):
        raise InputError("the baseline has other levels than the forecasts; give both the same")
    seen, keys = read_truth(truth, value, target, notes), wide.index.to_frame(index=False)
    if "location" not in seen and len(set(keys.location)) > 1:
        raise InputError(
            "the forecasts are for several locations; give the truth a column location"
        )
    observed = keys.merge(seen, how="left").observed.to_numpy()
    if np.isnan(observed).all():
        raise InputError(f"no forecast has an outcome: {_no_match(keys, seen)}")
    _check_spacing(keys, seen)
    if missing := np.isnan(observed).sum():
        notes.append(f"{missing:,} of {len(wide):,} forecasts have no outcome, and were left out")
    return scored(
        wide, observed, other, log, {"target": target, "notes": list(dict.fromkeys(notes))}
    )


def _check_spacing(keys: "pandas.DataFrame", seen: "pandas.DataFrame") -> None:
    """Refuse a day's count as the outcome of a week's forecast."""
    ahead = keys[keys.horizon != 0]
    steps = ((ahead.time - ahead.origin).dt.days / ahead.horizon).abs()
    days = seen.time[seen.location.isin(keys.location)] if "location" in seen else seen.time
    gaps = np.diff(np.unique(np.array(days, "datetime64[D]"))).astype(float)
    if len(steps) and len(gaps) and 2 * np.median(gaps) < steps.min():
        raise InputError(
            f"the forecasts are {steps.min():g} days apart, and the truth's rows "
            f"{np.median(gaps):g}; total the truth over the same periods, dated by their last days"
        )


def _no_match(keys: "pandas.DataFrame", seen: "pandas.DataFrame") -> str:
    if "location" in seen and not set(keys.location) & set(seen.location):
        own, others = (", ".join(sorted(set(x.location))[:5]) for x in (keys, seen))
        return f"they are for the locations {own}, and the truth has {others}; use the same codes"
    own, others = (
        f"{x.time.min():%a %Y-%m-%d} to {x.time.max():%a %Y-%m-%d}" if len(x) else "none"
        for x in (keys, seen)
    )
    return (
        f"no dates match, since they are for {own}, and the truth has {others}; date each week "
        "by its last day in both"
    )


def weighted_interval_score(
    levels: np.ndarray, quantiles: np.ndarray, observed: np.ndarray
) -> np.ndarray:
    """The mean over the levels, which lie along the last axis, of twice the quantile loss."""
    gaps = quantiles - observed[..., None]
    return (2 * ((gaps >= 0) - levels) * gaps).mean(axis=-1)


def scored(
    wide: "pandas.DataFrame",
    observed: np.ndarray,
    baseline: "pandas.DataFrame | None",
    log: bool,
    record: Record,
) -> Score:
    """Score the rows of a table of forecasts that have an outcome."""
    wide, observed = wide.loc[np.isfinite(observed)], observed[np.isfinite(observed)]
    levels, values = np.array(wide.columns, float), wide.to_numpy()
    others = np.nan * values if baseline is None else baseline.reindex(wide.index).to_numpy()
    shared = np.isfinite(others).all(axis=1)
    if baseline is not None and not shared.any():
        raise InputError("the baseline has none of these dates and locations; check its file")
    if baseline is not None and not shared.all():
        record["notes"].append(
            f"the relative score is of the {shared.sum():,} that the baseline has too"
        )
    has_logs = not any((x < 0).any() for x in (values, others, observed))
    if log and not has_logs:
        raise InputError("some values are negative, so they have no logarithm; leave out --log")

    def scores(log: bool) -> np.ndarray:
        scale = np.log1p if log else np.asarray
        return weighted_interval_score(levels, scale(np.array([values, others])), scale(observed))

    keys, both = {name: wide.index.get_level_values(name).to_numpy() for name in KEYS}, scores(log)

    def summary(rows: np.ndarray) -> Record:
        coverage = {}
        for name, low in (("50", 0.25), ("80", 0.1), ("90", 0.05), ("95", 0.025)):
            ends = values[rows][:, np.isclose(abs(levels - 0.5), 0.5 - low)].T
            inside = len(ends) and (ends[0] <= observed[rows]) & (observed[rows] <= ends[-1])
            coverage[name] = float(np.mean(inside)) if len(ends) else None
        own = {"wis": float(both[0, rows].mean()), "relative_wis": _ratio(both[:, rows & shared])}
        return own | {"coverage": coverage, "count": int(rows.sum())}

    record = summary(np.ones(len(wide), bool)) | {"log": log} | record
    record["baseline_wis"] = float(both[1, shared].mean()) if shared.any() else None
    record["relative_wis_log"] = _ratio(scores(True)[:, shared]) if has_logs else None
    span = len(set(keys["horizon"]))
    record["relative_wis_interval"] = _interval(both[:, shared], keys["origin"][shared], span)
    record["by_horizon"] = {
        f"{x:g}": summary(keys["horizon"] == x) for x in np.unique(keys["horizon"])
    }
    record["by_location"] = {x: summary(keys["location"] == x) for x in np.unique(keys["location"])}
    arrays = {"observed": observed, "score": both[0], "baseline_score": both[1]}
    return Score(record, keys | arrays | {"level": levels, "quantiles": values})


def _ratio(both: np.ndarray) -> float | None:
    return float(both[0].sum() / both[1].sum()) if both[1].sum() else None


def _interval(both: np.ndarray, origins: np.ndarray, span: int) -> list[float] | None:
    """A 95% interval of the ratio, by resampling runs of origins, since neighbours share errors."""
    distinct, places = np.unique(origins, return_inverse=True)
    count = len(distinct)
    length = max(span, round(count ** (1 / 3)))
    if count < _FEWEST_BLOCKS * length:
        return None
    totals = np.array([np.bincount(places, each) for each in both])
    starts = np.random.default_rng(0).integers(count, size=(_RESAMPLES, count // length, 1))
    own, others = totals[:, (starts + np.arange(length)) % count].sum(axis=(2, 3))
    return np.quantile(own / others, [0.025, 0.975]).tolist() if others.all() else None
