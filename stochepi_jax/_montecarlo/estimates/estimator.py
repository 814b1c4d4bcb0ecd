"""Run a sampling kernel over many batches: on all cores, or inside JAX when numbers are traced."""

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._base.estimate import Z95
from ..._base.graphs import is_traced
from ..._base.numbers import array_module
from ..._model.model import Model
from ..._solve.grid import Segments
from ..._solve.loop import Health
from ..._solve.random.normals import Stream
from ..derivatives.obstacles import check_differentiable
from ..derivatives.transformable import Numbers
from ..ensemble.pilot import TOLERATED_LOSS
from ..ensemble.trajectories import Inputs
from ..plan import Plan
from ..runner import Fold
from .sampling import Kernel, Request, Running, Sums, sample_batch

# Without a number of paths or a tolerance from the user, a run stops near this many path-steps.
BUDGET = 6e8
SWEEP_BUDGET = 2e9
# One batch in so many also runs at half the step.
_HALVED_EVERY = 8
_MOST_HALVINGS = 4


@dataclass(frozen=True)
class Job:
    """In a sweep, `inputs` and all results have a leading axis of points."""

    plan: Plan
    kernel: Kernel
    inputs: Inputs
    directions: Any = None
    interacting: Any = False

    @staticmethod
    def of(
        plan: Plan, kernel: Kernel, prepare: Callable[[Model], Inputs], wrt: tuple[int, ...]
    ) -> "Job":
        """`prepare` gives a model's inputs, and is differentiated `wrt` the model's leaves."""
        if wrt:
            check_differentiable(plan.model, wrt)
            inputs, directions = _differentiated(prepare, plan.model, wrt)
        else:
            # The points of a sweep share their steps, unless step changes fall at different times.
            own = 0 if kernel.own_steps else None
            axes = (0, 0, Segments(0, 0, 0, own, own, own))
            inputs, directions = over_points(plan, prepare, Inputs._make(axes)), None
        return Job(plan, kernel, *_as_type((inputs, directions), plan.sampling_dtype))

    @property
    def points(self) -> int:
        return self.plan.point_count

    @property
    def steps(self) -> Any:
        return self.inputs.segments.steps.sum(-1).max()

    def but(self, **changes: Any) -> "Job":
        return dataclasses.replace(self, **changes)

    def halved(self) -> "Job":
        def refined(inputs: Inputs) -> Inputs:
            steps, first, dt = (getattr(inputs.segments, x) for x in ("steps", "first_step", "dt"))
            segments = inputs.segments._replace(
                steps=None if steps is None else 2 * steps,
                first_step=None if first is None else 2 * first,
                dt=None if dt is None else dt / 2,
            )
            return inputs._replace(segments=segments)

        directions = self.directions and refined(self.directions)
        return self.but(inputs=refined(self.inputs), directions=directions)

    def first_look(self, paths: Any) -> tuple["Job", Sums]:
        """Some paths, and the job with a smaller step if `auto` had to hold the drift back."""
        job = self
        for _ in range(_MOST_HALVINGS):
            sums = job.run(0, paths)
            if is_traced(sums) or not self.kernel.scheme.may_refine or self.kernel.over_points:
                return job, sums
            if _lost_share(job, sums, paths) <= TOLERATED_LOSS:
                return job, sums
            job = job.halved()
        return job, job.run(0, paths)

    def run(self, first: Any, end: Any) -> Sums:
        """The paths from `first`, which starts a batch, up to `end`."""
        batch_size, seed = self.kernel.batch_size, self.plan.seed

        def request(start: Any) -> Request:
            xp = array_module(start, end, self.interacting)
            paths = xp.asarray(xp.minimum(end - start, batch_size), np.int32)
            every = xp.where(self.interacting, _HALVED_EVERY // 2, _HALVED_EVERY)
            halved = xp.asarray(start // batch_size % every == 0) & self.plan.with_half_step
            return Request(Stream.of(seed, start), paths, halved, xp.asarray(self.interacting))

        if is_traced((self.inputs, seed, first, end, self.interacting)):
            return self._run_traced(request, first, end)
        # Small sweeps all have batches of four, so that they share their compiled code.
        half = 1 << max((self.points - 1).bit_length() - 1, 0)
        most = max(self.kernel.scheme.tuning.batch // batch_size, 1)
        size = min(most, half) if self.points > 32 else 4
        batches = range(0, self.points, size)
        starts = range(int(first), int(end), batch_size)

        total, dtype = len(batches) * len(starts), self.inputs.segments.dt.dtype

        def work(task: range) -> Sums:
            batch, tile = divmod(task.start, len(starts))
            inputs = self._batch(batches[batch], size)
            with jax.enable_x64(dtype == np.float64):
                found = sample_batch(self.kernel, inputs, self.directions, request(starts[tile]))
            return jax.tree.map(lambda x: np.asarray(x, float), found)

        def merge(parts: list[Sums], task: range, found: Sums) -> list[Sums]:
            batch = task.start // len(starts)
            parts[batch] = parts[batch].merge(found)
            self.plan.progress(task.stop, total)
            return parts

        def tasks(done: int) -> Iterator[range]:
            return (range(k, k + 1) for k in range(done, total))

        key = f"{starts}, {batches}, {self.steps} steps, splitting {bool(self.interacting)}"
        none = Running(0.0, 0.0, 0.0)
        nothing = Sums(none, none, Health._make([0.0] * len(Health._fields)))
        parts = Fold(key, tasks, total, work, nothing, merge).run(
            [nothing] * len(batches), self.plan.devices, self.plan.checkpoint
        )
        if not self.kernel.over_points:
            return jax.tree.map(np.asarray, parts[0])
        return jax.tree.map(lambda *each: np.concatenate(each)[: self.points], *parts)

    def to_tolerance(
        self, so_far: Sums, paths: Any, excess: Callable[[Running], Any]
    ) -> tuple[Sums, Any]:
        """Add paths, unless the user has fixed their number. Returns the sums and the number.

        `excess` gives the width of the interval over the width that is wanted.
        """
        plan, batch_size = self.plan, self.kernel.batch_size
        xp = array_module(so_far, paths)
        if "paths" in plan.given:
            wanted = xp.maximum(paths, plan.paths)
        else:
            budget = min(BUDGET * max(self.points / 4, 1), SWEEP_BUDGET)
            # Resampling and each derivative cost about as much again as the steps themselves.
            budget /= (1 + self.interacting) * so_far.values.mean.shape[-2]
            budget /= 1 + plan.scheme.history_slots / 64
            most = 2**31 - 2 * batch_size if plan.tolerance else budget / self.points / self.steps
            ratio = xp.nan_to_num(excess(so_far.values), posinf=1e6).max()
            # The margin allows for the error in the first estimate of the variance.
            wanted = xp.maximum(xp.minimum(paths * ratio**2 * 1.2, most), paths)
            wanted = xp.where(ratio > 1, xp.ceil(wanted / batch_size) * batch_size, paths).astype(
                int
            )
        wanted = xp.where(self.interacting, -(-wanted // batch_size) * batch_size, wanted)
        if xp is np and wanted == paths:
            return so_far, paths
        return so_far.merge(self.run(paths, wanted)), wanted

    def numbers(self, sums: Sums, paths: Any, rows: Any) -> Numbers:
        """The estimates in some rows, with their derivatives and the signs of trouble."""
        xp = array_module(sums)
        values, gaps = (jax.tree.map(lambda x: x[..., rows], part) for part in sums[:2])
        columns = {
            "value": xp.where(values.size > 0, values.mean, xp.nan),
            "stderr": values.stderr,
            "samples": values.size,
            # At weak order 1 the error is twice the gap.
            "step_error": 2 * gaps.mean,
            "step_error_stderr": 2 * gaps.stderr,
        }
        if self.kernel.over_points:
            numbers = {name: column[:, 0] for name, column in columns.items()}
        else:
            numbers = {name: column[0] for name, column in columns.items()}
            numbers |= {f"slope_{name}": column[1:] for name, column in columns.items()}
            numbers["slope"] = numbers.pop("slope_value")
        segments = self.inputs.segments
        return numbers | {
            "paths": paths,
            "failed_paths": sums.health.failed,
            "out_of_domain_paths": sums.health.left_domain,
            "rebounded_paths": sums.health.rebounded,
            "lost_share": _lost_share(self, sums, paths),
            "dt": xp.where(segments.steps > 0, segments.dt, 0).max(),
        }

    def _batch(self, first: int, size: int) -> Inputs:
        if not self.kernel.over_points:
            return self.inputs
        chosen = np.minimum(np.arange(first, first + size), self.points - 1)
        p, y0, segments = self.inputs
        segments = Segments(*(x[chosen] if x.ndim == 2 else x for x in segments))
        p, y0 = jax.tree.map(lambda x: x[chosen], (p, y0))
        return Inputs(p, y0, segments)

    def _run_traced(self, request: Callable[[Any], Request], first: Any, end: Any) -> Sums:
        def tile(index: Any) -> Sums:
            start = jnp.asarray(first + index * self.kernel.batch_size, jnp.int32)
            return sample_batch(self.kernel, self.inputs, self.directions, request(start))

        nothing = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(tile, 0))
        tiles = jnp.asarray(-((first - end) // self.kernel.batch_size), jnp.int32)
        return lax.fori_loop(jnp.int32(0), tiles, lambda i, sums: sums.merge(tile(i)), nothing)


def over_points(plan: Plan, function: Callable[[Model], Any], out_axes: Any = 0) -> Any:
    """A function of the model, at each point of a sweep if this is one."""
    if not plan.points:
        return function(plan.model)

    def at(point: dict[str, Any]) -> Any:
        return function(plan.model.with_parameters(point))

    return jax.device_get(jax.jit(jax.vmap(at, out_axes=out_axes))(dict(plan.points)))


def half_width(stderr: Any, samples: Any) -> Any:
    """Of the 95% interval, by Student's t. The series is good to 2% from four samples on."""
    z, dof = Z95, array_module(stderr, samples).maximum(samples - 1, 1)
    first, second = (z**3 + z) / 4, (5 * z**5 + 16 * z**3 + 3 * z) / 96
    return stderr * (z + (first + (second + (2.6 + 5 / dof) / dof) / dof) / dof)


def _lost_share(job: Job, sums: Sums, paths: Any) -> Any:
    segments = job.inputs.segments
    return sums.health.lost_time / paths / (segments.t_end[..., -1] - segments.t_start[..., 0])


def _differentiated(
    prepare: Callable[[Model], Inputs], model: Model, wrt: tuple[int, ...]
) -> tuple[Inputs, Inputs]:
    leaves, structure = jax.tree.flatten(model)

    def inputs_at(values: Any) -> Inputs:
        changed = dict(zip(wrt, values, strict=True))
        merged = [changed.get(place, leaf) for place, leaf in enumerate(leaves)]
        return prepare(jax.tree.unflatten(structure, merged))

    values = tuple(jnp.asarray(leaves[place], float) for place in wrt)
    # equinox leaves None for what does not move, where JAX would fill in zeros.
    along = eqx.filter_vmap(
        lambda unit: eqx.filter_jvp(inputs_at, (values,), (tuple(unit),)),
        out_axes=(None, eqx.if_array(0)),
    )
    return eqx.filter_jit(along)(jnp.eye(len(wrt)))


def _as_type(tree: Any, dtype: Any) -> Any:
    xp = array_module(tree)
    return jax.tree.map(
        lambda x: xp.asarray(x, dtype if jnp.result_type(x).kind == "f" else None), tree
    )
