"""A model and its data: which likelihood applies, at what steps and with how many paths."""

import dataclasses
import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import psutil

from .._base.errors import InputError
from .._base.errors import known as known_names
from .._base.graphs import eagerly
from .._base.numbers import finite, whole
from .._base.types import PyTree
from .._io.data import Source
from .._io.observations import Data
from .._model.components.laws import GivenLaw
from .._model.entries import initial_of, owners_of
from .._model.equations import Equations
from .._model.groups.layout import Over
from .._model.model import Model
from .._montecarlo.affordable import check_affordable
from .._montecarlo.controller import LARGEST_IN_FLOAT32
from .._montecarlo.derivatives.derived import safe_to_differentiate
from .._montecarlo.derivatives.transformable import stand_in
from .._montecarlo.plan import bytes_a_path
from .._montecarlo.prepare import check_model, prepare
from .._montecarlo.settings import Settings, SharedOptions, given_among
from .._results.states import RT
from .._runtime import hosts
from .._runtime.checkpoint import Checkpoint
from .._solve.clock import times_need_float64
from .._solve.discontinuities import has_discontinuities, split_at_discontinuities
from .._solve.grid import Grid
from .._solve.schemes import history_slots_for
from .._solve.tuning import free_memory
from .filtering import Program
from .launching import Filters
from .observing import (
    check_values,
    column_of,
    data_for,
    joined,
    laws_for,
    series_of,
    uses_of,
    weekdays_of,
    whole_states,
)
from .randomness import has_random_parts, noisy_compartments
from .schedule import Timeline
from .updates import BootstrapFilter, GaussianTransition

FILTER, TRANSITION, EXACT = "particle filter", "transition", "deterministic"
_PATHS = {FILTER: 2000, TRANSITION: 256}
_MOST_PATHS = 2**22
# The most values in a genealogy.
_MOST_KEPT = 2**25
# What the predictions of one value take, in all of a likelihood's runs.
_BYTES_A_VALUE = 8000
# A wandering rate with more entries is among the states only if it is tracked.
_MOST_UNASKED = 64


class FilterOptions(SharedOptions, total=False):
    """What every likelihood takes.

    Attributes:
        observe: `{column: law}`, beside or in place of the model's own.
        track: flows, whose totals over each row, and other names to add to the hidden states.
        by: groups by whose labels to split the hidden states too, as "age" adds I[0-4] and others.
        particles: paths in each run. The default is 2,000 for the filter, and 256 for transitions.
        t_start: a number or a date. The default is the model's own, or else the first row's start.
    """

    observe: Mapping[str, GivenLaw] | None
    track: Sequence[str] | None
    by: str | Sequence[str] | None
    particles: float | None


@dataclass(frozen=True)
class Problem(Filters):
    """A model on the calendar of its data, and the program that gives their likelihood.

    Attributes:
        observed: a column for each of `columns`, and a row for each time of `data`. The `values`
            are the same, but for any first row that is left out.
        series: the groups of each law that has a column for each label.
        tracked: the names that the hidden states hold beside the compartments.
        by: the groups that split the hidden states.
    """

    data: Data
    kind: str
    columns: tuple[str, ...]
    observed: np.ndarray
    timeline: Timeline
    notes: tuple[str, ...]
    tracked: tuple[str, ...]
    series: Mapping[str, Over]
    by: Over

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
        data = data_for(known, texts, data)
        laws = laws_for(known, texts, data, given.get("observe", {}))
        by = model.equations.split_by(given.get("by", ())).by
        layout, notes = model.equations.layout, []
        data, series = joined(data, laws, layout), series_of(laws, layout)
        if not laws:
            data, notes = whole_states(data, model.compartments)
        data = data.extended(ahead) if ahead else data
        uses = {name: uses_of(model.equations, law) for name, law in laws.items()}
        counted = {name: flows for name, (flows, _) in uses.items()}
        tracked = _tracked(model.equations, given.get("track", ()), model.name)
        if given.get("track") and not laws:
            raise InputError(
                "the data are the whole state, so nothing is hidden; leave out --track"
            )
        totals = (each for name in laws if counted[name] for each in series[name])
        counts = [each for each in totals if np.isfinite(column_of(data, each)[:1]).any()]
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
            columns = tuple(itertools.chain(*series.values()))
            totalled = set().union(*counted.values(), set(tracked) & set(equations.written_flows))
            equations = equations.tracking(sorted(totalled), model.name)
            update = BootstrapFilter(equations, tuple(laws.values()))
        else:
            columns = (*noisy, *(name for name in model.compartments if name not in noisy))
            update = GaussianTransition(columns, len(noisy))
        observed = np.stack([column_of(data, name) for name in columns], axis=1)
        values = observed.copy()
        values[0, np.isin(columns, counts) & timeline.skips_first] = np.nan
        for name, law in laws.items():
            check_values(model.equations, data, name, law, series[name])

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
        small = (
            max(np.max(np.abs(x)) for x in known.initial.values()) < LARGEST_IN_FLOAT32["filter"]
        )
        is_open = kind == FILTER and small and not times_need_float64(equations, segments)
        float64 = given.get("float64", None if is_open else True)
        common = Settings.checked(model, given, dt).but(float64=float64)
        _check_memory(equations, common, paths if random else 1, len(segments.slot) * len(columns))
        check_affordable(
            common, timeline.start, max(timeline.times[-1], timeline.start + dt), paths
        )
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
        by_day = any(weekday for _, weekday in uses.values())
        weekdays = weekdays_of(data, timeline.calendar) if by_day else None
        varying = tuple(k if k in model.parameters else initial_of(k) for k in owners_of(free))
        over = {name: law.over for name, law in laws.items() if law.over}
        filters = values, weekdays, segments, program, varying
        own = data, kind, columns, observed, timeline, (*data.notes, *notes), tracked, over, by
        return Problem(*shared, *filters, *own)

    @property
    def dt(self) -> float:
        return float(self.segments.dt[1:].max())

    @property
    def asked_steps(self) -> Grid:
        start = float(self.timeline.start)
        return Grid.of(start, max(self.timeline.times[-1], start + 2 * self.dt), self.dt, 2)

    @property
    def times_need_float64(self) -> bool:
        return times_need_float64(self.model.equations, self.segments)

    def in_precision(self, float64: bool | None) -> "Problem":
        dtype = np.dtype(np.float64 if float64 else np.float32)
        return self.but(float64=float64, program=dataclasses.replace(self.program, dtype=dtype))

    def ready_for(self, start: Model, checkpoint: Checkpoint) -> "Problem":
        """For a fit: in the precision that its start needs, and with its checkpoint."""
        problem = self.with_paths(self.program.paths)
        underflows = self.float64 is None and problem.run(start, 0).health.needs_float64
        runner = dataclasses.replace(self.runner, checkpoint=checkpoint)
        return problem.in_precision(bool(self.float64 or underflows)).but(runner=runner)

    def with_paths(self, paths: int, keep: bool = True) -> "Problem":
        """With so many particles. With `keep`, the code has room for a genealogy of modest size."""
        fits = keep and self.kind != TRANSITION and paths <= self.most_paths_kept
        return self.but(program=dataclasses.replace(self.program, paths=paths, keeps_paths=fits))

    @property
    def most_paths_kept(self) -> int:
        return _MOST_KEPT // (len(self.values) * (self.cells + 1))

    @property
    def cells(self) -> int:
        """How many numbers the state of one path holds."""
        return self.program.original.layout.size(self.program.original.states)

    @property
    def seconds(self) -> float:
        """About how long a core takes for one pass. It is not timed, lest fits differ."""
        step = 20 if self.program.original.counts else 1 if self.scheme.name == "euler" else 2.5
        steps = step * self.segments.steps.sum() * self.program.original.cells
        densities = len(self.values) * (len(self.columns) if self.series else 1)
        return 5e-9 * self.program.paths * (steps + 10 * densities)

    def halved_throughout(self, halvings: int) -> "Problem":
        """With finer steps, and with room for a delay's past at those steps."""
        segments = self.segments.refined(2**halvings)
        slots = history_slots_for(self.model, float(segments.dt[0]))
        scheme = dataclasses.replace(self.program.scheme, history_slots=slots)
        program = dataclasses.replace(self.program, scheme=scheme) if halvings else self.program
        return self.but(segments=segments, program=program)

    def halved_where(self, chosen: np.ndarray, halvings: int) -> "Problem":
        """With finer steps in the chosen segments, and the same paths before them."""
        old, factor = self.segments, np.where(chosen, 2**halvings, 1).astype(np.int32)
        steps = old.steps * factor
        # Each segment starts a fresh pair of steps.
        added = steps + steps % 2 - old.steps - old.steps % 2
        first = old.first_step + added.cumsum(dtype=np.int32) - added
        return self.but(segments=old._replace(dt=old.dt / factor, first_step=first, steps=steps))


def _check_memory(equations: Equations, settings: Settings, paths: int, values: int) -> None:
    """Refuse a filter that a device cannot hold, since resampling needs all its paths at once.

    Args:
        values: how many the filter predicts.
    """
    if not equations.groups:
        return
    devices, each = settings.runner.devices, bytes_a_path(equations, settings)
    free = free_memory(devices[0]) or psutil.virtual_memory().available // len(devices)
    room = free - _BYTES_A_VALUE * values
    if each * paths > room:
        fewer = f"use at most {room // each:,} particles, " * (paths > 1 and room // each >= 32)
        raise InputError(
            f"{paths:,} path{'s' * (paths > 1)} of {equations.cells:,} cells and their predictions "
            f"need about {(each * paths + free - room) / 1e9:,.1f} GB of memory, and a device has "
            f"{free / 1e9:,.1f} GB free; {fewer}merge some labels, or use fewer devices"
        )


def _tracked(equations: Equations, asked: Iterable[str], model: str) -> tuple[str, ...]:
    """The names to show beside the compartments: any that wander, and those asked for."""
    choices = [name for name, kind in equations.kinds.items() if kind != "group"]
    names = known_names(asked, [*choices, RT], "name", model)
    own = [x.on for x in equations.reverting if equations.layout.size([x.on]) <= _MOST_UNASKED]
    own += equations.visible[len(equations.compartments) :]
    own += [RT] * (RT in equations.kinds)
    return tuple(name for name in dict.fromkeys((*own, *names)) if name in equations.kinds)
