"""The result of `fit`. It can run the model again, so it stands here and not among the results."""

import functools
import json
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np

from .. import models
from .._base.dating.calendar import DATE, Calendar, has_dates, is_dated, printed_time, printed_times
from .._base.errors import InputError, ModelWarning, warn
from .._base.estimate import Estimate
from .._base.labels import Labels
from .._base.namespace import Namespace
from .._base.numbers import rounded
from .._base.types import Json, Numeric, PyTree, Record
from .._io.data import Source
from .._io.observations import Data
from .._language.draft import draft_of
from .._language.model_file import model_of
from .._model.components.covariates import Covariates
from .._model.entries import with_vector
from .._model.groups.given import layout_of
from .._model.groups.layout import Layout
from .._model.model import Model, changed
from .._model.starting import starting_at, starting_on
from .._model.study.design import JointDraws
from .._plots.style import Drawn, OptionalAxes
from .._results.forecast import Forecast
from .._results.likelihood import columns_text
from .._results.states import States, stored_states, with_labels
from .._results.stored import Arrays, Recorded, Stored, listed_notes, listed_settings
from .._results.text import posterior_text, step_error_text, table, worst_rows_text
from .forecasting import forecast_from
from .observing import data_for, joined, laws_for
from .optimise.objective import can_start
from .optimise.transform import Transform
from .prediction import LEVELS
from .problem import TRANSITION, Problem

if TYPE_CHECKING:
    import pandas
    import xarray

_DIMENSIONS = {
    "time": ("time",),
    "edges": ("edge",),
    "observed": ("time", "column"),
    "bands": ("level", "time", "column"),
    "covariance": ("free", "other_free"),
    "posterior_draws": ("posterior_chain", "posterior_draw", "free"),
    "forecast_time": ("forecast_time",),
    "forecast": ("level", "forecast_time", "column"),
    "covariate_table": ("covariate_row", "covariate"),
}


def _estimates(entries: Mapping[str, Json]) -> Namespace:
    return Namespace("free parameter", {name: Estimate.among(x) for name, x in entries.items()})


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Stored):
    """A fitted model.

    Attributes:
        parameters: `{name: Estimate}` for those that were free. For a posterior these are
            the medians, with the sds and the 95% credible intervals.
        posterior: `{name: {"mean", "sd", "mcse", "rhat", "ess", "quantiles"}}`, or None.
        draws: a posterior's, as `{name: array of shape (chains, draws)}`, or None.
        loglik, aic: of the maximum. A posterior has the log-likelihood at its medians, and no AIC.
        loglik_start: the log-likelihood at the user's start, or None for a fit from before 0.2.
        converged: whether independent starts agree, and fresh random numbers confirm the top.
        failure: if not, `{"cause", "text"}`. The cause is "optimiser", "particles", "model"
            or "chains".
        states: the hidden `States`, with the uncertainty of the parameters, or None.
        worst_rows: the five values that the model predicts worst, each as a dictionary.
        status: `{name: text}` for any that is not identified, or cannot be told from a bound.
        profiles: `{name: {"at", "loglik", "stderr", "cutoff", "low", "high"}}`.
    """

    KIND: ClassVar[str] = "fit"
    record: Mapping[str, Json]
    arrays: Mapping[str, np.ndarray]
    _model: Model | None = None
    _settings: Json = None

    parameters = Recorded(_estimates)
    loglik = Recorded(Estimate.among)
    aic = Recorded()
    converged = Recorded()
    status = Recorded()
    profiles = Recorded()

    @property
    def loglik_start(self) -> Estimate | None:
        kept = self.record.get("loglik_start")
        return Estimate.among(kept) if kept else None

    @property
    def posterior(self) -> Record | None:
        return self.record.get("posterior")

    @property
    def draws(self) -> dict[str, np.ndarray] | None:
        if not self.posterior:
            return None
        columns = np.moveaxis(self.arrays["posterior_draws"], -1, 0)
        return dict(zip(self.parameters, columns, strict=True))

    @property
    def failure(self) -> Record | None:
        return self.record.get("failure")

    @property
    def worst_rows(self) -> list[Record]:
        return self.record.get("worst_rows", [])

    @property
    def states(self) -> States | None:
        return States.among(self.arrays)

    @staticmethod
    def of(
        record: Record,
        problem: Problem,
        model: Model,
        covariance: np.ndarray,
        bands: np.ndarray,
        settings: PyTree,
        states: States | None = None,
    ) -> "Fit":
        settings = {
            k: v for k, v in settings.items() if v is not None and k not in ("progress", "devices")
        }
        stored = {k: v for k, v in settings.items() if k != "solver" or isinstance(v, str)}
        stored["observe"] = {
            k: v for k, v in settings.get("observe", {}).items() if isinstance(v, str)
        }
        if "track" in stored:
            stored["track"] = record["track"]
        if "by" in stored:
            stored["by"] = list(problem.by)
        if is_dated(stored.get("t_start")):
            stored["t_start"] = str(stored["t_start"])
        arrays = {
            "time": problem.data.time,
            "edges": np.r_[problem.data.start[:1], problem.data.end],
            "observed": problem.observed,
            "bands": bands,
            "covariance": covariance,
            **{name: x for name, (_, x) in stored_states(states).items()},
        }
        if tables := model.equations.covariates:
            arrays["covariate_table"] = np.c_[tables.times, tables.values]
        built_in = (
            model.name in models.__all__
            and getattr(models, model.name)().equations == model.equations
        )
        more = {
            "settings": stored,
            "built_in": built_in,
            "covariates": tables and list(tables.names),
            **({"covariates_over": tables.groups} if tables and model.groups else {}),
            "dated_covariates": bool(tables and tables.dates is not None),
            **(
                {"event_tables": list(model.about.event_tables)} if model.about.event_tables else {}
            ),
            "opens_with_total": problem.data.opens_with_total,
        }
        return Fit(record | more, arrays, model, settings)

    @property
    def model(self) -> Model:
        """The model at the fitted values, for `simulate`, `threshold` or `extinction`."""
        return self._marked(self._plain_model())

    def _marked(self, model: Model) -> Model:
        """So that `simulate` can say that it does not go on from the data."""
        last = printed_time(self.data.time[-1])
        if draws := self.draws:
            centre = {name: each.value for name, each in self.parameters.items()}
            joint = JointDraws({name: x.ravel() for name, x in draws.items()}, centre)
            model = changed(model, design=replace(model.design, posterior=joint))
        return changed(model, about=replace(model.about, fitted_until=last))

    def _plain_model(self) -> Model:
        record = self.record
        if self._model is not None:
            return self._model
        if record["built_in"]:
            return self._applied(getattr(models, record["model"])())
        if not record["model_file"]:
            raise InputError(
                "this fit's model is Python code, which is not stored; use fit.apply_to(model)"
            )
        names, tables = record["covariates"], None
        if names:
            over = {name: tuple(x) for name, x in record.get("covariates_over", {}).items() if x}
            layout = Layout(layout_of(record.get("groups", {})).groups, tuple(over.items()))
            cells = layout.split(self.arrays["covariate_table"].T, ("", *names))
            columns = {name: np.moveaxis(values, -1, 0) for name, values in cells.items()}
            if record.get("dated_covariates") and self.calendar:
                columns[""] = self.calendar.date_of(columns[""])
            tables = Covariates(columns, "", over)
        with warnings.catch_warnings(action="ignore", category=ModelWarning):
            draft = draft_of(
                record["model_file"],
                "the fit's model",
                record["model"],
                lambda *_: tables,
                _StoredTables(record, iter(record.get("event_tables", ()))),
            )
            model = model_of(draft)
        return self._applied(model)

    def apply_to(self, model: Model) -> Model:
        """That model, with this fit's parameters, start and calendar."""
        return self._marked(self._applied(model))

    def _applied(self, model: Model) -> Model:
        record = self.record
        groups = {name: tuple(labels) for name, labels in record.get("groups", {}).items()}
        if list(groups.items()) != list(model.groups.items()):
            raise InputError(
                f"the fit's groups ({', '.join(groups) or 'none'}) are not those of {model.name}; "
                "give it the same labels, in the same order"
            )
        model = self._placed(model.with_parameters(record["values"]))
        start, own = record.get("initial_cells", record["initial"]), model.initial
        # What still follows the parameters should go on doing so.
        return model.with_initial({k: x for k, x in start.items() if not np.array_equal(x, own[k])})

    def _placed(self, model: Model) -> Model:
        t_start = self.record.get("t_start", self.record["settings"].get("t_start"))
        if is_dated(t_start):
            return starting_on(model, t_start)
        if t_start is None or (self.record["method"] == TRANSITION and not self.calendar):
            return model
        return starting_at(model, t_start, self.calendar)

    @property
    def calendar(self) -> Calendar | None:
        """What ties the model's time to the data's dates."""
        return Calendar.in_record(self.record)

    @property
    def data(self) -> Data:
        columns = zip(self.record["columns"], self.arrays["observed"].T, strict=True)
        time, edges = self.arrays["time"], self.arrays.get("edges")
        return Data(
            time.astype(DATE) if has_dates(time) else time,
            dict(columns),
            edges=edges.astype(DATE) if edges is not None and has_dates(edges) else edges,
            opens_with_total=bool(self.record.get("opens_with_total")),
        )

    def forecast(
        self,
        intervals: int,
        *,
        data: "Data | Source | None" = None,
        scenario: Mapping[str, Numeric] | None = None,
        total_every: int = 1,
        quantiles: Sequence[float] | str | None = None,
        model: Model | None = None,
    ) -> Forecast:
        """The next observations, from the filtered state and with the parameters' uncertainty.

        Args:
            intervals: how many rows to forecast.
            data: newer or revised rows, which the filter takes in without a new fit.
            scenario: `{parameter: value}`, which holds from the last observation on.
            total_every: add up so many rows at a time, as 7 makes weeks of days.
            quantiles: the levels, or "hub" for the 23 that forecast hubs take.
            model: the model, for a saved fit of Python code or to bring longer covariates.
        """
        own = self._plain_model() if model is None else self._applied(model)
        settings = self._settings if self._settings is not None else self.record["settings"]
        if data is not None:
            texts = {**dict(own.observe), **settings.get("observe", {})}
            data = data_for(own, texts, data)
            data = joined(
                data, laws_for(own, texts, data, settings.get("observe", {})), own.equations.layout
            )
        return forecast_from(
            own,
            self.data,
            settings,
            functools.partial(self.candidates, own),
            intervals=intervals,
            newer=data,
            scenario=scenario or {},
            total_every=total_every,
            quantiles=quantiles,
        )

    def candidates(self, model: Model, count: int, seed: int) -> list[Model]:
        """Copies of the fitted `model` at `count` draws of its parameters, from a `seed`."""
        varied = [k for k, name in enumerate(self.parameters) if name not in self.status]
        if self.status:
            warn(f"the forecast leaves out the uncertainty in {', '.join(self.status)}")
        if not varied:
            return [model] * count
        random = np.random.default_rng(seed)
        transform = Transform.of(model, [list(self.parameters)[k] for k in varied])
        if self.posterior:
            rows = self.arrays["posterior_draws"].reshape(-1, len(varied))
            rows = random.choice(rows, count, replace=count > len(rows))
            return [with_vector(transform.model, transform.keys, row) for row in rows]
        covariance = self.arrays["covariance"][np.ix_(varied, varied)]
        points = random.multivariate_normal(transform.start, covariance, count)
        return list(filter(can_start, map(transform.model_at, points)))

    def with_forecast(self, intervals: int) -> "Fit":
        """This fit, with a forecast that is then printed, drawn and saved with it."""
        found = self.forecast(intervals)
        return replace(
            self, arrays={**self.arrays, "forecast_time": found.time, "forecast": found.values}
        )

    @property
    def bands(self) -> Forecast:
        """What the model expects of each observation, given those before it."""
        return Forecast(
            self.arrays["time"], tuple(self.record["columns"]), LEVELS, self.arrays["bands"]
        )

    @property
    def stored_forecast(self) -> Forecast | None:
        if "forecast" not in self.arrays:
            return None
        return replace(
            self.bands, time=self.arrays["forecast_time"], values=self.arrays["forecast"]
        )

    def contents(self) -> tuple[Mapping[str, Json], Arrays]:
        own = {
            name: (_DIMENSIONS[name], x) for name, x in self.arrays.items() if name in _DIMENSIONS
        }
        return self.record, own | stored_states(self.states)

    def netcdf_groups(self) -> Mapping[str, "xarray.Dataset"]:
        """A posterior's draws, as ArviZ reads them."""
        import xarray

        if not (draws := self.draws):
            return {}
        axes = dict(
            zip(("chain", "draw"), map(np.arange, next(iter(draws.values())).shape), strict=True)
        )
        named = {name.replace("/", "_"): (tuple(axes), x) for name, x in draws.items()}
        return {"posterior": xarray.Dataset(named, axes)}

    @classmethod
    def restored(cls, record: Record, arrays: dict[str, np.ndarray]) -> Self:
        return cls(record, arrays)

    def to_dict(self) -> Record:
        parts = {"forecast": self.stored_forecast, "states": self.states}
        return {**self.record, **{name: x and x.to_dict() for name, x in parts.items()}}

    def to_pandas(self) -> "pandas.DataFrame":
        """The quantiles of the states if any names were tracked or split, and of any forecast.
        With neither, the estimates or a posterior's draws."""
        import pandas

        ahead = self.stored_forecast
        if (self.record.get("track") or self.record.get("by")) and (states := self.states):
            frames = [
                x.to_pandas().rename(columns={"column": "name"}) for x in (states, ahead) if x
            ]
            frame = pandas.concat(frames, ignore_index=True).fillna({"kind": "forecast"})
            return with_labels(frame, "name", self.record)
        if ahead:
            return with_labels(ahead.to_pandas(), "column", self.record)
        if draws := self.draws:
            return (
                self.netcdf_groups()["posterior"]
                .to_dataframe()
                .set_axis(list(draws), axis=1)
                .reset_index()
            )
        frame = pandas.DataFrame(self.record["parameters"]).T
        return frame.astype(float).rename_axis("parameter").reset_index()

    def plot(self, ax: OptionalAxes = None) -> Drawn:
        """The data in the fitted bands and, in a new figure, the states, climbs and profiles.

        A posterior has its pair plot in place of the climbs."""
        from .._plots.fit import fit_chart
        from .._plots.posterior import posterior_chart

        if (draws := self.draws) and ax is None:
            return posterior_chart(self, draws)
        return fit_chart(self, ax)

    def __repr__(self) -> str:
        record, rows = self.record, [["", "estimate", "stderr", "95% interval", "step error", ""]]
        unsure = record.get("parameter_step_error_stderr", {})
        for name, x in self.parameters.items():
            value, low, high = (rounded(each, x.stderr) for each in (x.value, x.low, x.high))
            remarks = filter(None, [self.status.get(name), "by profile" * (name in self.profiles)])
            stderr = "" if np.isnan(x.stderr) else f"{x.stderr:.2g}"
            step = step_error_text(x.step_error, unsure.get(name))
            rows.append([name, value, stderr, f"{low} to {high}", step, "; ".join(remarks)])
        ends = printed_times(self.arrays["time"][[0, -1]])
        first, last = (end if isinstance(end, str) else f"{end:.7g}" for end in ends)
        ahead, loglik = self.stored_forecast, self.loglik
        step = step_error_text(loglik.step_error, record.get("step_error_stderr"))
        return (
            f"{record['model']}: {record['method']} likelihood of {columns_text(record)}, "
            f"{first} to {last}; {listed_settings(record)}\n\n"
            f"{posterior_text(record) if self.posterior else table(rows, left=6)}\n\n"
            f"log-likelihood {loglik.value:.3f} ± {loglik.stderr:.2g}"
            + (step and f" (step error {step})")
            + (" at the medians" if self.posterior else f", AIC {self.aic:.2f}")
            + (f"; at the start {start.value:.3f}" if (start := self.loglik_start) else "")
            + (f"\n\n{self.states!r}" if self.states else "")
            + (f"\n\n{ahead!r}" if ahead else "")
            + worst_rows_text(self.worst_rows)
            + listed_notes(record)
        )

    def conclusion(self) -> str:
        if self.posterior:
            return (
                "The chains have converged."
                if self.converged
                else "The chains have not converged, so do not rely on these numbers."
            )
        if not self.converged:
            cause = f" (the cause is the {self.failure['cause']})" if self.failure else ""
            return f"The fit has not converged{cause}, so treat it as a start for another."
        loose = f", but the data do not pin down {', '.join(self.status)}" if self.status else ""
        return f"The fit converged{loose}."


@dataclass(frozen=True)
class _StoredTables:
    """What a model file read from its tables, as a fit's `record` holds it."""

    record: Mapping[str, Json]
    event_tables: Iterator[str]

    def labels(self, group: str, settings: Mapping[str, str]) -> Sequence[str]:
        return self.record["groups"][group]

    def values(
        self, name: str, over: Sequence[Labels], settings: Mapping[str, str]
    ) -> tuple[np.ndarray, str, list[str]]:
        stored = self.record["values"] | self.record["initial_cells"]
        return np.array(stored[name], float), self.record["tables"][name], []

    def rows(self, settings: Mapping[str, str], wanted: set[str]) -> Record:
        return json.loads(next(self.event_tables))

    def place(self, settings: Mapping[str, str]) -> str:
        return settings["file"]
