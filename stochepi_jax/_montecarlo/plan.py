"""A run's settings, with its grid, its paths and the size of its batches."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import jax
import numpy as np
import psutil

from .._base.errors import InputError
from .._base.numbers import finite, whole
from .._base.types import Device, Json, Numeric, PyTree
from .._model.equations import Equations, Values
from .._model.model import Model
from .._model.starting import start_of
from .._runtime import hosts
from .._runtime.resuming import Place, checkpoint_for, unlisted
from .._solve.clock import times_need_float64
from .._solve.discontinuities import split_at_discontinuities
from .._solve.grid import Grid, Inputs
from .._solve.resolution import IN_PROPORTION, extremes, resolves
from .._solve.tuning import free_memory, tuning_for
from .affordable import check_affordable
from .runner import GuardsNeededError
from .settings import Options, Settings, given_among

PATHS = "paths"
# A batch's state should fit in a core's second-level cache, with room for the step's temporaries.
_STATE_VALUES_IN_A_BATCH = 32_768
_SAVED_VALUES_IN_A_BATCH = 2**23
# On an accelerator a path may take this many bytes a row, with temporaries, in half of the memory.
_BYTES_A_ROW = 200
# With groups, an array of a batch holds about so many values.
_VALUES_IN_AN_ARRAY, _FEWEST_IN_A_BATCH = 16_384, 8
_BYTES_A_CELL, _MOST_BYTES_IN_A_BATCH = 100, 2**28
# A large model takes longer to compile for float32 than a modest run takes in the pilot's float64.
_LARGE_MODEL = 30
_WORTH_A_SECOND_KERNEL = 2e10
# To bend the noise on every step costs as much as to redo this share of the steps with guards.
_MOST_REDONE = 0.2


@dataclass(frozen=True)
class Plan(Settings):
    """How to run a model without data.

    Attributes:
        equations: the model's, with whatever is tracked.
        differentiated: whether JAX asked for the gradient, and so takes no step error of it.
        points: the parameters of a sweep, with one entry a point.
        sums_in_float64: whether the totals over groups may be in float64 while the cells are not.
    """

    equations: Equations
    grid: Grid
    paths: int
    batch_size: int
    shares_pilot_kernel: bool = False
    with_half_step: bool = True
    differentiated: bool = False
    tolerance: float | None = None
    points: Mapping[str, np.ndarray] | None = None
    sums_in_float64: bool = False

    @staticmethod
    def of(
        model: Model,
        options: Mapping[str, PyTree],
        saves: int | None,
        tolerance: Numeric = None,
        counting_events: bool = True,
    ) -> "Plan":
        """Check a model and options that `prepare` gave.

        Args:
            counting_events: whether the solver exact is to be kept. If not, `auto` takes its place.
        """
        given = given_among(options, Options.__annotations__)
        model.start()
        chosen = dataclasses.asdict(model.run) | given
        grid_of = Grid.discrete if model.equations.discrete else Grid.of
        grid = grid_of(chosen["t_start"], chosen["t_end"], chosen["dt"], saves)
        equations = model.equations.tracking(chosen.get("track", ()), model.name)
        equations = equations.split_by(chosen.get("by", ()))
        if equations.covariates:
            equations.covariates.check_covers(grid.t_start, grid.t_end)
        if chosen["solver"] == "exact" and not counting_events:
            given["solver"] = "auto"
        paths, settings = (
            whole(chosen["paths"], "paths", 1),
            Settings.checked(model, given, grid.dt),
        )
        # A slot of the past takes a small part of the room that a row does.
        rows = len(equations.rows) + len(equations.delays) * settings.scheme.history_slots // 32
        size = _batch_size_for(paths, rows, grid, settings.runner.devices)
        size = min(size, most_paths_at_once(equations, settings))
        if equations.groups and paths > 4 * size and not settings.scheme.tuning.unroll:
            size = off_the_stride(size)
        size = chosen.get("tile", size)
        plan = Plan(
            **vars(settings),
            equations=equations,
            grid=grid,
            paths=paths,
            batch_size=min(whole(size, "tile", 1, 2**31 - 1), _power_of_two_above(paths)),
            with_half_step=not settings.is_exact,
            tolerance=checked_tolerance(tolerance, "paths" in given),
        )
        is_wide = jax.enable_x64.value or plan.times_need_float64
        plan = plan.but(float64=given.get("float64", is_wide or None))
        parameters = dict(model.parameters)
        hosts.check_alike(equations.rows, parameters, grid, paths, plan.seed, plan.scheme.name)
        if counting_events:
            check_affordable(plan, grid.t_start, grid.t_end, paths)
        size = len(equations.states)
        if size > _LARGE_MODEL and size * paths * grid.steps < _WORTH_A_SECOND_KERNEL:
            unset = plan.float64 is not False and "tile" not in chosen and not plan.accelerated
            return plan.but(shares_pilot_kernel=unset)
        return plan

    @property
    def asked_steps(self) -> Grid:
        return self.grid

    @property
    def extremes(self) -> list[Values]:
        return extremes([self.model], self.points) if self.points else super().extremes

    @property
    def times_need_float64(self) -> bool:
        return self.equations.discrete and times_need_float64(self.equations, self.grid.segments())

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.float64 if self.float64 else np.float32)

    @property
    def row_dtype(self) -> np.dtype:
        """The precision of what is recorded at the saved times."""
        return np.dtype(np.float64) if self.sums_in_float64 else self.dtype

    @property
    def accelerated(self) -> bool:
        return bool(self.scheme.tuning.unroll)

    @property
    def mesh(self) -> jax.sharding.Mesh | None:
        """Accelerators share an ensemble's kernel. Cores each get their own, from a thread."""
        devices = self.runner.devices
        distinct = len(set(devices)) == len(devices) > 1
        return jax.sharding.Mesh(devices, PATHS) if self.accelerated and distinct else None

    @property
    def paths_in_a_call(self) -> int:
        """Of an ensemble's kernel, which runs a batch on each device of a mesh."""
        return self.batch_size * (len(self.runner.devices) if self.mesh else 1)

    @property
    def point_count(self) -> int:
        return len(next(iter(self.points.values()))) if self.points else 1

    def widened(self, usual: int, least: int = 1) -> int:
        """The batch size of an estimate. Many paths let an accelerator have wider batches.

        Many cells make it narrower, down to the `least` that the estimate needs.
        """
        if self.accelerated and "paths" in self.given:
            widest = min(self.paths // 64, self.scheme.tuning.most_paths // self.point_count)
            usual = max(usual, _power_of_two_above(widest + 1) // 2)
        return min(usual, most_paths_at_once(self.equations, self, least))

    def batches_at_once(self, size: int, batches: int, values: int = 0) -> int:
        """How many batches of that size to launch together, as a power of two.

        A core takes one. An accelerator takes as many as fill it, and as half its memory holds.

        Args:
            values: how many each path saves.
        """
        if not self.accelerated:
            return 1
        own = min(free_memory(device) or 2**31 for device in self.runner.devices)
        # Each process must choose alike.
        free, workers = min(hosts.gather(own, "memory")), self.runner.workers
        paths = free // 2 // (2 * bytes_a_path(self.equations, self) + 16 * values)
        most = min(paths, self.scheme.tuning.most_paths // self.equations.cells) // size
        return min(
            _power_of_two_above(max(most, 1) + 1) // 2, _power_of_two_above(-(-batches // workers))
        )

    def for_share_redone(self, redone: float) -> "Plan":
        """With the quickest way to the same paths, given the share of steps that needed guards."""
        if redone <= _MOST_REDONE:
            return self
        return self.but(scheme=self.scheme.for_large_noise(self.equations))

    def follows_rates_closely(self) -> bool:
        """Whether each pulse or season gets enough steps for its error to be in proportion."""
        return resolves(self.equations, self.extremes, self.grid, IN_PROPORTION)

    def check_trial(self, failed: Numeric) -> None:
        """Stop a run without guards as soon as any path has failed."""
        if self.scheme.on_trial and np.any(failed):
            raise GuardsNeededError

    def inputs(self) -> Inputs:
        return self.inputs_of(self.model).astype(self.dtype)

    def inputs_of(self, model: Model) -> Inputs:
        """The numbers of a run of the model with other values, which may be traced."""
        p = dict(model.parameters)
        segments = split_at_discontinuities(self.equations, p, self.grid.segments())
        return Inputs(p, start_of(self.equations, model), segments.refined(self.grid.refinement))

    def with_paths(self, paths: int) -> "Plan":
        """For another number of paths, with a batch to suit."""
        options = {**self.given, "paths": paths + paths % 2}
        other = Plan.of(self.model, options, self.grid.saves).with_pairs(self.scheme.antithetic)
        kept = ("grid", "scheme", "runner", "given", "tolerance", "sums_in_float64")
        return other.but(**{name: getattr(self, name) for name in kept})

    def with_pairs(self, antithetic: bool) -> "Plan":
        if not antithetic:
            return self
        if not self.equations.noises:
            raise InputError("antithetic paths mirror white noise, and this model has none")
        if self.paths % 2:
            raise InputError(f"antithetic paths come in pairs; make paths {self.paths + 1}")
        scheme = dataclasses.replace(self.scheme, antithetic=True)
        return self.but(scheme=scheme, batch_size=self.batch_size + self.batch_size % 2)


@contextlib.contextmanager
def resumable(
    path: Place, plan: Plan, objects: Mapping[str, PyTree] | None = None, /, **more: Json
) -> Iterator[Plan]:
    """Yield the plan with the checkpoint at `path`.

    Args:
        objects, more: the command's own settings. Those in `more` are plain data.
    """
    if path is not None:
        plan.require_known("checkpoint=")
    settings = {
        **more,
        "dt": plan.grid.dt,
        **plan.grid._asdict(),
        **{name: getattr(plan, name) for name in ("paths", "seed", "float64", "tolerance")},
        "solver": plan.scheme.name,
        "track": plan.equations.recorded.quantities[len(plan.model.compartments) :],
        **({"by": plan.equations.by} if plan.equations.by else {}),
        "choice of settings": sorted(plan.given.keys() & {"paths", "t_end"}),
    }
    objects = unlisted(plan.given, settings) | dict(objects or {})
    with checkpoint_for(path, plan.model, settings, objects) as checkpoint:
        yield plan.but(runner=dataclasses.replace(plan.runner, checkpoint=checkpoint))


def checked_tolerance(tolerance: Numeric, clashes: bool = False) -> float | None:
    if tolerance is None:
        return None
    if finite(tolerance, "tolerance") <= 0:
        raise InputError(f"tolerance is {tolerance:g}; make it greater than 0")
    if clashes:
        raise InputError("tolerance picks the number of paths; give one or the other")
    return float(tolerance)


def most_paths_at_once(equations: Equations, settings: Settings, least: int = 1) -> int:
    """The widest batch that suits a model's cells, as a power of two.

    It has the `least` paths if memory allows. A model that fits no batch is refused.
    """
    if not equations.groups:
        return 2**31
    device, needed = settings.runner.devices[0], bytes_a_path(equations, settings)
    free = free_memory(device) or psutil.virtual_memory().available // len(settings.runner.devices)
    if needed * _FEWEST_IN_A_BATCH > free:
        raise InputError(
            f"the smallest batch of this model's {equations.cells:,} cells needs about "
            f"{needed * _FEWEST_IN_A_BATCH / 1e9:,.1f} GB of memory, and a device has "
            f"{free / 1e9:,.1f} GB free; merge some labels, or use fewer devices"
        )
    if settings.scheme.tuning.unroll:
        # Each process must choose alike.
        fitting = min(hosts.gather(free, "memory")) // 2 // needed
    else:
        fitting = min(
            max(_VALUES_IN_AN_ARRAY // equations.cells, least), _MOST_BYTES_IN_A_BATCH // needed
        )
    return _power_of_two_above(max(fitting, _FEWEST_IN_A_BATCH) + 1) // 2


def bytes_a_path(equations: Equations, settings: Settings) -> int:
    """About how much memory one path takes in float64, with a step's temporaries."""
    layout, routes = equations.layout, equations.routes.values()
    links = sum(math.prod(layout.lengths(x.links_over)) for x in routes if equations.demographic)
    past = layout.size(equations.delays) * settings.scheme.history_slots
    return _BYTES_A_CELL * (layout.size(equations.states) + links) + 24 * past


def _batch_size_for(paths: int, rows: int, grid: Grid, devices: tuple[Device, ...]) -> int:
    """A power of two, so that runs of similar size share their compiled code."""
    tuning, workers = tuning_for(devices[0]), sum(hosts.gather(len(devices), "devices"))
    if tuning.unroll:
        # Each process must choose alike.
        own = min(free_memory(device) or 2**31 for device in devices)
        free, balanced = min(hosts.gather(own, "memory")), 2 * (paths - 1) // workers
        fitting = free // 2 // (rows * (_BYTES_A_ROW + 8 * grid.saves))
    else:
        in_cache = max(_STATE_VALUES_IN_A_BATCH // rows, 512)
        fitting = min(in_cache, _SAVED_VALUES_IN_A_BATCH // (rows * grid.saves))
        balanced = paths // (4 * workers)
    return 1 << (min(max(fitting, 1), max(balanced, 256), tuning.largest_batch).bit_length() - 1)


def off_the_stride(size: int) -> int:
    """A batch size for arrays with rows. Rows a power of two apart clash in the cache."""
    return size + 16 * (size >= 256)


def _power_of_two_above(number: int) -> int:
    return 1 << (number - 1).bit_length()
