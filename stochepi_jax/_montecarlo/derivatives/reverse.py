"""Derivatives in many numbers at once, such as a whole matrix, in reverse mode.

A batch gives the gradient of its mean and not that of each path, so each batch is one sample.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import DTypeLike

from ..._base.kernels import call_compiled, compiled_closure
from ..._base.types import Numeric
from ..._model.entries import number_at, with_numbers
from ..._model.model import Model
from ..._solve.grid import Inputs
from ..._solve.reverse.adjoint import slots_for
from ..plan import off_the_stride

# Reverse mode costs about so many runs for all numbers. Forward mode costs one or two for each, but
# its samples are single paths, so it sees a heavy tail far sooner.
MOST_FORWARD = 6
# So many batches give an error bar.
FEWEST_BATCHES = 16


class Moving(NamedTuple):
    """The inputs that change with the numbers: some `parameters`, and perhaps the `times`.

    The pass forward keeps the state in so many `slots`.
    """

    parameters: tuple[str, ...]
    times: bool
    slots: int


@dataclass(frozen=True)
class Pullback:
    """Turns a gradient in a run's inputs into one in the model's numbers, entry by entry.

    Attributes:
        row: the row of the samples whose mean is differentiated.
        with_twins: whether the gradient's own step error is wanted.
        factor: how far the steps have been refined since.
    """

    pull: Callable[[Inputs], Array]
    row: int
    moving: Moving
    with_twins: bool = True
    factor: Numeric = 1

    @staticmethod
    def of(
        inputs_of: Callable[[Model], Inputs], model: Model, wrt: tuple[str, ...], row: int
    ) -> tuple[Inputs, "Pullback"]:
        def inputs_at(values: list[Array]) -> tuple[Inputs, Inputs]:
            inputs = inputs_of(with_numbers(model, dict(zip(wrt, values, strict=True))))
            return floats_and_rest(inputs)

        values = [jnp.asarray(number_at(model, name), float) for name in wrt]
        floats, back, rest = call_compiled(lambda x: jax.vjp(inputs_at, x, has_aux=True), values)
        pull = compiled_closure(lambda by_inputs: ravel_pytree(back(by_inputs))[0], floats)

        def in_own_precision(by_inputs: Inputs) -> Array:
            with jax.enable_x64(values[0].dtype == np.float64):
                return pull(jax.tree.map(lambda x, like: x.astype(like.dtype), by_inputs, floats))

        # equinox leaves None for what does not move, where JAX would fill in zeros.
        p, _, segments = jax.eval_shape(
            lambda x: eqx.filter_jvp(inputs_at, (x,), (x,))[1][0], values
        )
        names = tuple(name for name, change in p.items() if change is not None)
        times = segments.t_start is not None or segments.dt is not None
        inputs = eqx.combine(floats, rest)
        moving = Moving(names, times, slots_for(inputs.segments))
        return inputs, Pullback(in_own_precision, row, moving)

    def __call__(self, by_inputs: Inputs) -> Array:
        segments = by_inputs.segments._replace(dt=by_inputs.segments.dt / self.factor)
        return self.pull(by_inputs._replace(segments=segments))

    def astype(self, dtype: DTypeLike) -> "Pullback":
        return self

    def refined(self, factor: Numeric) -> "Pullback":
        return dataclasses.replace(self, factor=self.factor * factor)


def reverse_batch_size(most: int, paths: int) -> int:
    """An even size, at which so many paths make enough batches."""
    return max(min(off_the_stride(most), paths // FEWEST_BATCHES) // 2 * 2, 2)


def floats_and_rest(inputs: Inputs) -> tuple[Inputs, Inputs]:
    return eqx.partition(jax.tree.map(jnp.asarray, inputs), eqx.is_inexact_array)
