"""A run's settings: checked, with defaults filled in from the model and the machine."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypedDict

import jax
import numpy as np

from .._base.errors import InputError
from .._base.graphs import is_traced
from .._base.numbers import array_module, finite, whole
from .._model.equations import Equations, Values
from .._model.model import Model
from .._runtime import hosts
from .._runtime.checkpoint import Checkpoint
from .._runtime.resuming import Place, checkpoint_for, unlisted
from .._runtime.workers import choose_devices
from .._solve.discontinuities import has_discontinuities, split_at_discontinuities
from .._solve.grid import Grid
from .._solve.loop import Watcher
from .._solve.schemes import Scheme, scheme_for
from .._solve.tuning import free_memory, tuning_for
from .ensemble.trajectories import PATHS, Inputs, Program
from .estimates.sampling import Kernel, Sampler

Progress = Callable[[int, int], None]

# A batch's state should fit in a core's second-level cache, with room for the step's temporaries.
_STATE_VALUES_IN_A_TILE = 32_768
_SAVED_VALUES_IN_A_TILE = 2**23
# On an accelerator a path may take this many bytes a row, with temporaries, in half of the memory.
_BYTES_A_ROW = 200
# A large model takes longer to compile for float32 than a modest run takes in the pilot's float64.
_LARGE_MODEL = 30
_WORTH_A_SECOND_KERNEL = 2e10


class Options(TypedDict, total=False):
    """What every analysis takes. A missing one comes from the model or the machine."""

    t_start: Any
    t_end: Any
    dt: float | None
    paths: float | None
    seed: Any
    solver: Any
    track: Sequence[str]
    float64: bool | None
    tile: int | None
    devices: int | None
    progress: Progress | None


@dataclass(frozen=True)
class Plan:
    """`float64` is None until the precision is chosen. `given` holds the options that the user
    set, and `points` holds the parameters of a sweep."""

    model: Model
    equations: Equations
    scheme: Scheme
    grid: Grid
    paths: int
    seed: Any
    float64: bool | None
    tile: int
    devices: tuple[Any, ...]
    progress: Progress
    given: Mapping[str, Any]
    shares_pilot_kernel: bool = False
    with_half_step: bool = True
    tolerance: float | None = None
    points: Mapping[str, np.ndarray] | None = None
    checkpoint: Checkpoint = dataclasses.field(default_factory=Checkpoint)

    @staticmethod
    def of(model: Model, options: Options, saves: int | None) -> "Plan":
        """Of a model and options that `prepare` gave."""
        for name in options.keys() - Options.__annotations__.keys():
            raise TypeError(f"unexpected keyword argument '{name}'")
        model.start()
        given = {name: value for name, value in options.items() if value is not None}
        chosen: dict[str, Any] = {**dataclasses.asdict(model.run), "seed": 0, **given}
        grid = Grid.of(chosen["t_start"], chosen["t_end"], chosen["dt"], saves)
        equations = model.equations.tracking(chosen.get("track", ()), model.name)
        if equations.covariates:
            equations.covariates.check_covers(grid.t_start, grid.t_end)
        paths, seed = whole(chosen["paths"], "paths", 1), chosen["seed"]
        devices = choose_devices(chosen.get("devices"))
        scheme = scheme_for(chosen["solver"], model, grid.dt, devices[0])
        # A slot of the past takes a small part of the room that a row does.
        rows = len(equations.rows) + len(equations.delays) * scheme.history_slots // 32
        tile = chosen.get("tile", _tile_for(paths, rows, grid, devices))
        plan = Plan(
            model=model,
            equations=equations,
            scheme=scheme,
            grid=grid,
            paths=paths,
            seed=seed if is_traced(seed) else whole(seed, "seed", 0, 2**63 - 1),
            float64=chosen.get("float64", jax.enable_x64.value or None),
            tile=min(whole(tile, "tile", 1, 2**31 - 1), _power_of_two_above(paths)),
            devices=devices,
            progress=chosen.get("progress", lambda done, total: None),
            given=given,
        )
        hosts.check_alike(
            equations.rows, dict(model.parameters), grid, paths, seed, plan.scheme.name
        )
        size = len(equations.states)
        if size > _LARGE_MODEL and size * paths * grid.steps < _WORTH_A_SECOND_KERNEL:
            unset = plan.float64 is not False and "tile" not in chosen and not plan.accelerated
            return plan.but(shares_pilot_kernel=unset)
        return plan

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.float64 if self.float64 else np.float32)

    @property
    def accelerated(self) -> bool:
        return bool(self.scheme.tuning.unroll)

    @property
    def mesh(self) -> Any:
        """Accelerators share an ensemble's kernel. Cores each get their own, from a thread."""
        distinct = len(set(self.devices)) == len(self.devices) > 1
        return jax.sharding.Mesh(self.devices, PATHS) if self.accelerated and distinct else None

    @property
    def width(self) -> int:
        """The paths in one call of an ensemble's kernel."""
        return self.tile * (len(self.devices) if self.mesh else 1)

    def near(self, array: Any) -> Any:
        """Where it is best reduced: on an accelerator, or else in NumPy."""
        return array if self.accelerated else np.asarray(array)

    def batch_size(self, usual: int) -> int:
        """The paths in a batch of an estimate. Many paths let an accelerator have wider batches."""
        if not self.accelerated or "paths" not in self.given:
            return usual
        widest = min(self.paths // 64, self.scheme.tuning.batch // self.point_count)
        return max(usual, _power_of_two_above(widest + 1) // 2)

    @property
    def point_count(self) -> int:
        return len(next(iter(self.points.values()))) if self.points else 1

    @property
    def sampling_dtype(self) -> np.dtype:
        """That of estimates: float64 unless it is declined, or JAX is tracing without it."""
        return jax.dtypes.canonicalize_dtype(np.float32 if self.float64 is False else np.float64)

    def inputs(self) -> Inputs:
        return self.inputs_of(self.model).astype(self.dtype)

    def inputs_of(self, model: Model) -> Inputs:
        """For the model with other numbers, which may be traced."""
        p = dict(model.parameters)
        segments = split_at_discontinuities(self.equations, p, self.grid.segments())
        return Inputs(p, self.start_of(model), segments.refined(self.grid.refinement))

    def start_of(self, model: Model) -> Values:
        return start_of(self.equations, model)

    def require_known(self, function: str) -> None:
        if is_traced((self.model, self.seed)):
            raise InputError(
                f"{function} does not run under jit, vmap or grad; expectation, lyapunov, r0 and "
                "extinction_probability do"
            )

    def with_tolerance(self, tolerance: Any) -> "Plan":
        if tolerance is None:
            return self
        if finite(tolerance, "tolerance") <= 0:
            raise InputError(f"tolerance is {tolerance:g}; make it greater than 0")
        if "paths" in self.given:
            raise InputError("tolerance picks the number of paths; give one or the other")
        return self.but(tolerance=float(tolerance))

    def with_pairs(self, antithetic: bool) -> "Plan":
        if not antithetic:
            return self
        if not self.equations.noises:
            raise InputError("antithetic paths mirror white noise, and this model has none")
        if self.paths % 2:
            raise InputError(f"antithetic paths come in pairs; make paths {self.paths + 1}")
        scheme = dataclasses.replace(self.scheme, antithetic=True)
        return self.but(scheme=scheme, tile=self.tile + self.tile % 2)

    def kernel(
        self, equations: Equations, sampler: Sampler, batch_size: int, milstein: bool = True
    ) -> Kernel:
        sweeping = self.points is not None
        own_steps = sweeping and has_discontinuities(self.equations)
        scheme = self.scheme.on(equations, milstein)
        return Kernel(equations, scheme, sampler, batch_size, sweeping, own_steps)

    def program(self, paths: int) -> Program:
        """One that returns each path, at the step or at half of it."""
        return Program(self.equations, self.scheme, self.grid.saves, paths, paths)

    def ensemble_program(self, retained: int, watcher: Watcher | None = None) -> Program:
        # On a CPU the branch for half steps is worth keeping: without it XLA merges the draws into
        # the steps, and runs a third slower.
        own = {"retained": retained, "halvable": not self.accelerated}
        return dataclasses.replace(self.program(self.tile), watcher=watcher, mesh=self.mesh, **own)

    def but(self, **changes: Any) -> "Plan":
        return dataclasses.replace(self, **changes)


@contextlib.contextmanager
def resumable(path: Place, plan: Plan, **more: Any) -> Iterator[Plan]:
    """The plan, with the checkpoint at `path`. `more` holds the command's own settings."""
    if path is not None:
        plan.require_known("checkpoint=")
    settings = {
        **more,
        "dt": plan.grid.dt,
        **plan.grid._asdict(),
        **{name: getattr(plan, name) for name in ("paths", "seed", "float64", "tolerance")},
        "solver": plan.scheme.name,
        "track": plan.equations.rows[len(plan.model.compartments) :],
        "choice of settings": sorted(plan.given.keys() & {"paths", "t_end"}),
    }
    with checkpoint_for(path, plan.model, settings, unlisted(plan.given, settings)) as checkpoint:
        yield plan.but(checkpoint=checkpoint)


def start_of(equations: Equations, model: Model) -> Values:
    start = model.start()
    if equations.counts:
        start = {name: array_module(value).round(value) for name, value in start.items()}
    return start | dict.fromkeys(equations.totals, 0.0) | equations.hidden


def _tile_for(paths: int, rows: int, grid: Grid, devices: tuple[Any, ...]) -> int:
    """A power of two, so that runs of similar size share their compiled code."""
    tuning, workers = tuning_for(devices[0]), sum(hosts.gather(len(devices), "devices"))
    if tuning.unroll:
        # Each process must choose alike.
        own = min(free_memory(device) or 2**31 for device in devices)
        free, balanced = min(hosts.gather(own, "memory")), 2 * (paths - 1) // workers
        fitting = free // 2 // (rows * (_BYTES_A_ROW + 8 * grid.saves))
    else:
        in_cache = max(_STATE_VALUES_IN_A_TILE // rows, 512)
        fitting = min(in_cache, _SAVED_VALUES_IN_A_TILE // (rows * grid.saves))
        balanced = paths // (4 * workers)
    return 1 << (min(max(fitting, 1), max(balanced, 256), tuning.largest_batch).bit_length() - 1)


def _power_of_two_above(number: int) -> int:
    return 1 << (number - 1).bit_length()
