"""A model and its data: which likelihood applies, and how to run it."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypedDict

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from .._base.calendar import printed_times
from .._base.errors import InputError, suggest, within
from .._base.graphs import Graph, eagerly, is_traced
from .._base.namespace import Namespace
from .._base.numbers import array_module, finite, whole
from .._io.data import read_data
from .._io.observations import Data
from .._io.tables.table import folded
from .._language.observe import law_of
from .._model.components.laws import COUNTS, Law
from .._model.components.random_rates import RandomRate
from .._model.equations import Equations, Values
from .._model.inspection import check_scalar, trial
from .._model.model import Model
from .._montecarlo.derivatives.derived import safe_to_differentiate
from .._montecarlo.derivatives.obstacles import check_differentiable
from .._montecarlo.derivatives.transformable import stand_in
from .._montecarlo.plan import Progress
from .._montecarlo.prepare import check_model, prepare
from .._runtime import hosts
from .._runtime.workers import choose_devices, map_over_hosts
from .._solve.discontinuities import has_discontinuities, split_at_discontinuities
from .._solve.grid import Segments
from .._solve.random.normals import Stream
from .._solve.schemes import scheme_for
from .filtering import Pass, Program, run_filter
from .schedule import Timeline
from .updates import BootstrapFilter, GaussianTransition

FILTER, TRANSITION, EXACT = "particle filter", "transition", "deterministic"
_PATHS = {FILTER: 2000, TRANSITION: 256}
_MOST_PATHS = 2**22
# Beyond this, float32 loses the change that a slow rate makes in one step.
_LARGEST_IN_FLOAT32 = 1e7


class Settings(TypedDict, total=False):
    """What every likelihood takes. A missing one comes from the model."""

    observe: Mapping[str, Law | str] | None
    particles: float | None
    t_start: Any
    dt: float | None
    solver: Any
    seed: Any
    float64: bool | None
    devices: int | None
    progress: Progress | None


@dataclass(frozen=True)
class Problem:
    """`values` has a column for each of `columns`, and a row for each time of `data`.

    `observed` is the same, but for a first row that `values` leaves out. `model` has the start and
    the calendar of `timeline`.
    """

    model: Model
    data: Data
    kind: str
    columns: tuple[str, ...]
    observed: np.ndarray
    values: np.ndarray
    timeline: Timeline
    segments: Segments
    program: Program
    seed: Any
    devices: tuple[Any, ...]
    progress: Progress
    notes: tuple[str, ...]
    # Where a run is cheap, a gradient that is not needed costs less than compiling one without.
    always_wrt: tuple[int, ...] = ()
    halved: bool = False

    @staticmethod
    def of(
        model: Model, data: Any, settings: Settings, free: Iterable[str] = (), ahead: int = 0
    ) -> "Problem":
        """Check the model, the data and the settings against each other.

        Args:
            free: the names that a fit will change.
            ahead: how many intervals to add after the data, in which nothing is observed.
        """
        check_model(model)
        for name in settings.keys() - Settings.__annotations__.keys():
            raise TypeError(f"unexpected keyword argument '{name}'")
        given: dict[str, Any] = {k: v for k, v in settings.items() if v is not None}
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
        noisy = _noisy_compartments(known, free, timeline)
        equations = model.equations
        random = bool(noisy) or _has_random_parts(known, free)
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
        small = max(map(abs, known.initial.values())) < _LARGEST_IN_FLOAT32
        float64 = given.get("float64", kind != FILTER or not small)
        devices = choose_devices(given.get("devices"))
        smooth = safe_to_differentiate(equations, known)
        program = Program(
            equations,
            smooth,
            scheme_for(given.get("solver", model.run.solver), model, dt, devices[0]).on(smooth),
            update,
            paths if random else 1,
            np.dtype(np.float64 if float64 else np.float32),
            (int(segments.steps.max()) + 1) // 2 + has_discontinuities(equations),
            2 * (capacity - len(segments.slot)),
        )
        seed = given.get("seed", 0)
        hosts.check_alike(dict(model.parameters), values.tobytes(), paths, dt, seed, tuple(free))
        return Problem(
            *(model, data, kind, columns, observed, values, timeline, segments, program),
            seed if is_traced(seed) else whole(seed, "seed", 0, 2**63 - 1),
            devices,
            given.get("progress", lambda done, total: None),
            (*data.notes, *notes),
        )

    @property
    def dt(self) -> float:
        return float(self.segments.dt[1:].max())

    def but(self, **changes: Any) -> "Problem":
        """With other settings of the program."""
        return dataclasses.replace(self, program=dataclasses.replace(self.program, **changes))

    def run(
        self, model: Model, replicate: Any, wrt: tuple[int, ...] = (), memory: float = 1.0
    ) -> Pass:
        """Each replicate has random numbers of its own."""
        wrt = self.always_wrt or wrt
        check_differentiable(model, wrt)
        first = array_module(replicate).array([0, replicate], np.uint32)
        stream = Stream.of(self.seed, halved=self.halved)._replace(first_path=first)
        if is_traced((model, stream)):
            own = self.but(dtype=jax.dtypes.canonicalize_dtype(self.program.dtype))
            return run_filter(own.program, wrt, model, self.segments, self.values, stream, memory)
        with jax.enable_x64():
            found = run_filter(self.program, wrt, model, self.segments, self.values, stream, memory)
            return jax.device_get(found)

    def at_half_step(self, model: Model, replicate: int) -> Pass:
        """The twin of `run`, on the same Brownian paths and by the same compiled code."""
        finer = dataclasses.replace(self, segments=self.segments.refined(2), halved=True)
        # That code has no room to retrace twice the steps, so any slope is dropped.
        return finer.run(model, replicate)._replace(gradient=np.zeros(0))

    def in_parallel(self, work: Callable[[Any], Any], jobs: Iterable[Any]) -> list[Any]:
        return list(map_over_hosts(work, jobs, self.devices))


def _column(data: Data, name: str) -> np.ndarray:
    for candidate in (name, *(other for other in data.values if folded(other) == folded(name))):
        if candidate in data.values:
            return np.asarray(data.values[candidate], float)
    raise InputError(f"the data have no column '{name}'; {suggest(name, data.values)}")


def _laws(
    known: Model, texts: Mapping[str, Any], data: Data, asked: Mapping[str, Any]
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

    def arguments(flows: Values, x: Any) -> Any:
        y = Namespace("compartment", {**dict.fromkeys(equations.compartments, x), **flows})
        p = Namespace("parameter", dict.fromkeys(equations.named, x))
        return [argument(x, y, p) for argument in law.arguments]

    graph = Graph(arguments, dict.fromkeys(equations.flows, 0.0), 0.0)
    return frozenset(map(str, graph.dependence({x: x for x in equations.flows}, "").overall))


def _has_random_parts(known: Model, free: Iterable[str]) -> bool:
    """Whether anything but normal white noise is random, or may become so in a fit."""
    equations = known.equations
    p = {name: value or 0.37 * (name in free) for name, value in known.parameters.items()}

    def is_off(rate: RandomRate) -> bool:
        def intensity(t: Any, y: Values) -> Any:
            return rate.intensity(t, *equations.namespaces(t, y, p))

        # One that follows the time or the state may come on later.
        graph = Graph(intensity, 0.0, dict.fromkeys(equations.states, 0.0))
        return not graph.dependence("t", "y").overall and intensity(0.0, known.start()) == 0

    with eagerly(float64=False):
        always = equations.demographic or equations.regimes or equations.jumps
        return bool(always) or not all(map(is_off, equations.random_rates))


def _noisy_compartments(known: Model, free: Iterable[str], timeline: Timeline) -> tuple[str, ...]:
    """As many compartments as there are independent noises, and which those noises drive."""
    if not known.noises:
        return ()
    p = {name: value or 0.37 * (name in free) for name, value in known.parameters.items()}
    random, size = np.random.default_rng(0), len(known.compartments)
    scale = sum(map(abs, known.initial.values())) or 1.0
    states = scale / size * random.uniform(0.2, 0.9, (512, size))
    times = np.linspace(timeline.start, timeline.times[-1], 512)
    with eagerly():
        matrices = np.nan_to_num(_noise_matrices(known.equations, times, states, p))
    ranks = np.linalg.matrix_rank(matrices, rtol=1e-9)
    best = matrices[ranks.argmax()]
    # The infected are usually the smallest, and so the best measured.
    preference = 1 + np.isin(known.compartments, known.infected)
    best = best / np.maximum(np.linalg.norm(best, axis=0), 1e-300) * preference
    order: Any = scipy.linalg.qr(best, pivoting=True)[-1]
    return tuple(known.compartments[place] for place in sorted(order[: ranks.max()]))


@jax.jit(static_argnums=0)
def _noise_matrices(equations: Equations, times: Any, states: Any, p: Values) -> Any:
    def at(t: Any, state: Any) -> Any:
        y = dict(zip(equations.compartments, state, strict=True))
        return jnp.array(
            [[g.get(n, 0.0) for n in y] for g in equations.diffusion(t, y, p).values()]
        )

    return jax.vmap(at)(times, states)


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
