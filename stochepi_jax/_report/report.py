"""`report`: every analysis of a model, for one page."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Unpack, cast

import numpy as np

from .._analysis.claims.check import check_claims
from .._analysis.extinction import extinction_probability
from .._analysis.simulate import simulate
from .._analysis.stationary import stationary
from .._analysis.threshold import threshold
from .._base.errors import InputError
from .._base.files import replacing
from .._base.numbers import finite
from .._base.types import Numeric, Record
from .._model.model import Model
from .._montecarlo.settings import Options, lists_options
from .._results.stored import Stored
from .._study.study import study

SUFFIXES = (".html", ".htm")
_MOST_LONG_PATHS, _MOST_WRITTEN = 1024, 400


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """The analyses of one model.

    Attributes:
        results: those of "simulate", "threshold", "extinction", "stationary", "check" and "study".
        omitted: `{analysis: reason}`, for any that does not apply to the model.
        command: what makes this report again.
    """

    model: Model
    results: Mapping[str, Stored]
    omitted: Mapping[str, str]
    command: str

    def to_html(self) -> str:
        """A page that needs no other file, and no network."""
        from .page import page

        return page(**vars(self))

    def to_dict(self) -> Record:
        """What `--json` prints."""
        results = {name: result.to_dict() for name, result in self.results.items()}
        return {**results, "omitted": self.omitted, "command": self.command}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the page.

        Args:
            path: a name that ends in `.html` or `.htm`.
        """
        with replacing(path, SUFFIXES) as temporary:
            temporary.write_text(self.to_html(), encoding="utf-8", errors="backslashreplace")

    def __repr__(self) -> str:
        lines = [result.conclusion() for result in self.results.values()]
        lines += [f"No {name}: {why}." for name, why in self.omitted.items()]
        return "\n".join(lines + [f"note: {note}" for note in self.model.about.notes])


@lists_options
def report(
    model: Model,
    *,
    level: float | None = None,
    fixed: Sequence[str] = (),
    command: str = "",
    **options: Unpack[Options],
) -> Report:
    """Run every analysis, for one page that the report's `save` writes.

    Args:
        model: the model whose paths, threshold, extinction, stationary law and claims to show.
        level: as for `extinction_probability`.
        fixed: as for `study`, which runs too if the model has outcomes.
        command: what the page gives as the way to make it again. The default is this call.
        t_end: for the paths and for extinction. The long-run analyses choose their own.
        paths: how many paths to run. The long-run analyses take at most 1,024.

    Returns:
        The results, with the reason for each analysis that was left out.
    """
    if level is not None and finite(level, "level") < 0:
        raise InputError(f"level is {level:g}; make it 0 or more")
    ensemble, omitted = simulate(model, **options), {}
    results: dict[str, Stored] = {"simulate": ensemble}
    given = {k: x for k, x in options.items() if x is not None and k != "track"}
    short = cast(Options, {name: x for name, x in given.items() if name != "by"})
    long = cast(Options, {name: x for name, x in short.items() if name != "t_end"})
    if paths := long.get("paths"):
        long["paths"] = min(paths, _MOST_LONG_PATHS)
    if model.equations.covariates:
        long["t_end"] = ensemble.t[-1]
    split = cast(Options, long | {name: x for name, x in given.items() if name == "by"})
    drawn = bool(model.design.table or model.priors.keys() - set(fixed))
    analyses: dict[str, Callable[[], Stored]] = {
        "threshold": lambda: threshold(model, **long),
        "extinction": lambda: extinction_probability(model, level, **short),
        "stationary": lambda: stationary(model, **split),
        "check": lambda: check_claims(model, **long),
    }
    if model.outcomes:
        analyses["study"] = lambda: study(model, fixed=fixed, sensitivity=drawn, **short)
    for name, analysis in analyses.items():
        try:
            results[name] = analysis()
        except InputError as error:
            omitted[name] = str(error)
    own = {**given, "level": level, "fixed": list(fixed) or None}
    return Report(model, results, omitted, command or _as_python(model, own))


def _as_python(model: Model, options: Mapping[str, object]) -> str:
    given = (f", {k}={x!r}" for k, x in options.items() if x is not None and k != "progress")
    return (
        f"model = model.with_parameters{_as_argument(model.parameters)}\n"
        f"model = model.with_initial{_as_argument(model.initial)}\n"
        f'stochepi_jax.report(model{"".join(given)}).save("report.html")'
    )


def _as_argument(values: Mapping[str, Numeric]) -> str:
    large = [name for name, x in values.items() if np.size(x) > _MOST_WRITTEN]
    written = {name: np.asarray(x).tolist() for name, x in values.items() if name not in large}
    return f"({written})" + f"  # too large to show: {', '.join(large)}" * bool(large)
