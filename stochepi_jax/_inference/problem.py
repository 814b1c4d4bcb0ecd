"""A model and its data: which likelihood applies, and how to run it."""

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import jax
import numpy as np

from .._base.calendar import printed_times
from .._base.errors import InputError, suggest, within
from .._base.graphs import Graph, eagerly, is_traced
from .._base.namespace import Namespace
from .._base.numbers import array_module, finite, whole
from .._base.types import Json, Numeric, PyTree
from .._io.data import Source, read_data
from .._io.observations import Data
from .._io.tables.table import folded
from .._language.observe import law_of
from .._model.components.laws import COUNTS, Law
from .._model.equations import Equations, Values
from .._model.inspection import check_scalar, trial
from .._model.model import Model
from .._montecarlo.controller import LARGEST_IN_FLOAT32
from .._montecarlo.derivatives.derived import safe_to_differentiate
from .._montecarlo.derivatives.obstacles import check_differentiable
from .._montecarlo.derivatives.transformable import stand_in
from .._montecarlo.prepare import check_model, prepare
from .._montecarlo.settings import Settings, SharedOptions, given_among
from .._runtime import hosts
from .._solve.discontinuities import has_discontinuities, split_at_discontinuities
from .._solve.grid import Segments
from .._solve.random.normals import Stream
from .filtering import Pass, Program, run_filter
from .randomness import has_random_parts, noisy_compartments
from .schedule import Timeline
from .updates import BootstrapFilter, GaussianTransition

FILTER, TRANSITION, EXACT = "particle filter", "transition", "deterministic"
_PATHS = {FILTER: 2000, TRANSITION: 256}
_MOST_PATHS = 2**22


class FilterOptions(SharedOptions, total=False):
    """What every likelihood takes.

    Attributes:
        observe: `{column: law}`, beside or in place of the model's own.
        particles: paths in each run. The default is 2,000 for the filter, and 256 for transitions.
        t_start: a number or a date. The default is the model's own, or else the first row's start.
    """

    observe: Mapping[str, Law | str] | None
    particles: float | None


@dataclass(frozen=True)
class Problem(Settings):
    """A model on the calendar of its data, and the program that gives their likelihood.

    Attributes:
        values: a column for each of `columns`, and a row for each time of `data`.
        observed: the same, with any first row that `values` leaves out.
        always_wrt: where a run is cheap, a gradient that is not needed costs less than compiling
            a run without it.
    """

    data: Data
    kind: str
    columns: tuple[str, ...]
    observed: np.ndarray
    values: np.ndarray
    timeline: Timeline
    segments: Segments
    program: Program
    notes: tuple[str, ...]
    always_wrt: tuple[str, ...] = ()
    halved: bool = False

    @staticmethod
    def of(
        model: Model,
        data: "Data | Source",
        settings: Mapping[str, PyTree],
        free: Iterable[str] = (),
        ahead: int = 0,
    ) -> "Problem":
        """Check the model, the data and the settings against each other.

        Args:
            free: the names that a fit will change.
            ahead: how many intervals to add after the data, in which nothing is observed.
        """
        check_model(model)
        given = given_among(settings, FilterOptions.__annotations__)
        known, texts = stand_in(model), {**dict(model.observe), **given.get("observe", {})}
        data = data if isinstance(data, Data) else read_data(data, values=list(texts))
        laws = _laws(known, texts, data, given.get("observe", {}))
        notes = []
        if not laws:
            data, notes = _whole_states(data, model.compartments)
        data = data.extended(ahead) if ahead else data
        counted = {name: _flows_in(model.equations, law) for name, law in laws.items()}
        counts = [
            name for name in laws if counted[name] and np.isfinite(_column(data, name)[:1]).any()
        ]
        timeline = Timeline.of(model, data, given.get("t_start"), not laws, bool(counts))
        notes += [timeline.in_words(data, not laws)]
        model, _ = prepare(timeline.applied_to(model), {}, laws)
        known = stand_in(model)
        noisy = noisy_compartments(known, free, timeline)
        equations = model.equations
        random = bool(noisy) or has_random_parts(known, free)
        if not laws and (equations.hidden or equations.jumps or equations.counts):
            raise InputError(
                f"with {', '.join(equations.features)}, a row of compartments does not give a "
                "normal transition; say how each column is observed, with --observe"
            )
        if not random:
            equations = dataclasses.replace(
                equations, user_diffusion=None, own_noises=(), parameter_noises=(), random_rates=()
            )
        kind = TRANSITION if not laws else FILTER if random else EXACT
        if laws:
            columns = tuple(laws)
            equations = equations.tracking(sorted(set().union(*counted.values())), model.name)
            update = BootstrapFilter(equations, tuple(laws.values()))
        else:
            columns = (*noisy, *(name for name in model.compartments if name not in noisy))
            update = GaussianTransition(columns, len(noisy))
        observed = np.stack([_column(data, name) for name in columns], axis=1)
        values = observed.copy()
        values[0, np.isin(columns, counts) & timeline.skips_first] = np.nan
        for name, law in laws.items():
            _check_values(data, name, law)

        if equations.covariates:
            equations.covariates.check_covers(timeline.start, timeline.times[-1])
        dt = finite(given.get("dt", model.run.dt), "dt")
        if dt <= 0:
            raise InputError(f"dt is {dt:g}; make it greater than 0")
        segments = timeline.segments(dt)
        with eagerly(float64=False):
            capacity = len(
                split_at_discontinuities(equations, dict(known.parameters), segments).slot
            )
        paths = whole(given.get("particles", _PATHS.get(kind, 32)), "particles", 32, _MOST_PATHS)
        small = max(map(abs, known.initial.values())) < LARGEST_IN_FLOAT32["filter"]
        float64 = given.get("float64", None if kind == FILTER and small else True)
        common = Settings.checked(model, given, dt).but(float64=float64)
        smooth = safe_to_differentiate(equations, known)
        program = Program(
            equations,
            smooth,
            common.scheme.on(smooth),
            update,
            paths if random else 1,
            np.dtype(np.float64 if float64 else np.float32),
            (int(segments.steps.max()) + 1) // 2 + has_discontinuities(equations),
            2 * (capacity - len(segments.slot)),
        )
        seed = common.seed
        hosts.check_alike(dict(model.parameters), values.tobytes(), paths, dt, seed, tuple(free))
        shared = model, common.scheme, seed, float64, common.runner, given
        own = data, kind, columns, observed, values, timeline, segments, program
        return Problem(*shared, *own, (*data.notes, *notes))

    @property
    def dt(self) -> float:
        return float(self.segments.dt[1:].max())

    def in_precision(self, float64: bool | None) -> "Problem":
        dtype = np.dtype(np.float64 if float64 else np.float32)
        return self.but(float64=float64, program=dataclasses.replace(self.program, dtype=dtype))

    def dtype_for(self, model: Model) -> np.dtype:
        """A traced run cannot be wider than JAX's own precision."""
        traced = is_traced((model, self.seed))
        return jax.dtypes.canonicalize_dtype(self.program.dtype) if traced else self.program.dtype

    def run(
        self, model: Model, replicate: Numeric, wrt: tuple[str, ...] = (), memory: float = 1.0
    ) -> Pass:
        """Filter once, as `run_filter` does. Each replicate has random numbers of its own."""
        wrt, program = self.always_wrt or wrt, self.program
        check_differentiable(model, wrt)
        first = array_module(replicate).array([0, replicate], np.uint32)
        stream = Stream.of(self.seed, halved=self.halved)._replace(first_path=first)
        if is_traced((model, stream)):
            program = dataclasses.replace(program, dtype=self.dtype_for(model))
            return run_filter(program, wrt, model, self.segments, self.values, stream, memory)
        with jax.enable_x64():
            found = run_filter(program, wrt, model, self.segments, self.values, stream, memory)
            return jax.device_get(found)

    def at_half_step(self, model: Model, replicate: int) -> Pass:
        """Run the twin of a replicate, on the same Brownian paths and by the same compiled code."""
        finer = self.but(segments=self.segments.refined(2), halved=True)
        # That code has no room to retrace twice the steps, so any gradient is dropped.
        return finer.run(model, replicate)._replace(gradient=np.zeros(0))


def _column(data: Data, name: str) -> np.ndarray:
    for candidate in (name, *(other for other in data.values if folded(other) == folded(name))):
        if candidate in data.values:
            return np.asarray(data.values[candidate], float)
    raise InputError(f"the data have no column '{name}'; {suggest(name, data.values)}")


def _laws(
    known: Model, texts: Mapping[str, Json], data: Data, asked: Mapping[str, Json]
) -> dict[str, Law]:
    """Those of the model's laws whose column is in the data, and all that were asked for."""
    present = {folded(name) for name in data.values}
    chosen = {name: law for name, law in texts.items() if folded(name) in present or name in asked}
    if not chosen and not all(folded(name) in present for name in known.compartments):
        column = next(iter(data.values))
        raise InputError(
            f"say how the data ({', '.join(data.values):.100}) are observed, as in --observe "
            f'"{column} ~ negbin({(known.infected or known.compartments)[0]}, 10)", or give a '
            f"column for each of {', '.join(known.compartments)}"
        )
    laws = {}
    for name, law in chosen.items():
        with within(f"the law of {name}"):
            laws[name] = law if isinstance(law, Law) else law_of(str(law), known.equations.kinds)[0]
            for argument in laws[name].arguments:
                states = (*known.compartments, *known.flows)
                check_scalar(trial(argument, "an argument", states, known.equations.named), "each")
    return laws


def _flows_in(equations: Equations, law: Law) -> frozenset[str]:
    """Those whose totals the law uses."""

    def arguments(flows: Values, x: Numeric) -> Numeric:
        y = Namespace("compartment", {**dict.fromkeys(equations.compartments, x), **flows})
        p = Namespace("parameter", dict.fromkeys(equations.named, x))
        return [argument(x, y, p) for argument in law.arguments]

    graph = Graph(arguments, dict.fromkeys(equations.flows, 0.0), 0.0)
    return frozenset(map(str, graph.dependence({x: x for x in equations.flows}, "").overall))


def _whole_states(data: Data, columns: tuple[str, ...]) -> tuple[Data, list[str]]:
    values = {name: _column(data, name) for name in columns}
    usable = np.isfinite(list(values.values())).all(axis=0)
    if usable.sum() < 3:
        raise InputError("the state must be whole at three times or more; otherwise use --observe")
    notes = [f"{(~usable).sum():,} rows lack part of the state, and were left out"] * (
        not usable.all()
    )
    return dataclasses.replace(data, values=values).only(np.asarray(usable)), notes


def _check_values(data: Data, name: str, law: Law) -> None:
    x = _column(data, name)
    faults = {}
    if np.isnan(x).all():
        raise InputError(f"{name} is missing at every time; choose another column")
    if law.kind in COUNTS:
        faults["a count cannot be negative; use --negative missing or zero"] = x < 0
        faults["a count is a whole number; use a normal or lognormal law"] = (
            abs(x - x.round()) > 1e-6
        )
    elif law.kind == "lognormal":
        faults["a lognormal value is above 0; use a count law or a normal one"] = x <= 0
    for advice, wrong in faults.items():
        if wrong.any():
            when = printed_times(data.time[wrong])[0]
            raise InputError(f"{name} is {x[wrong][0]:g} at {when}, and {advice}")
