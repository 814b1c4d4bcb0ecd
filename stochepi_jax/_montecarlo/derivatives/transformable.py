"""Make an estimator work under `jax.jit`, `jax.vmap` and `jax.grad`."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jax.custom_derivatives import SymbolicZero

from ..._base.errors import InputError, warn
from ..._base.graphs import eagerly, is_traced
from ..._model.model import Model

Numbers = dict[str, Any]
# From a model, a seed, and the places among its leaves to differentiate by. "value", "low" and
# "high" follow "slope", which has one entry a place.
Estimator = Callable[[Model, Any, tuple[int, ...]], Numbers]


def transformable(
    estimator: Estimator, doubts: Callable[[Numbers], Iterable[str]], model: Model, seed: Any
) -> Numbers:
    """Known numbers get every core and float64, also under a plain `jax.grad`."""
    leaves, structure = jax.tree.flatten(model)
    traced = [place for place, leaf in enumerate(leaves) if is_traced(leaf)]

    def report(numbers: Numbers) -> None:
        for message in doubts(jax.tree.map(np.asarray, numbers)):
            warn(message)

    def run(wrt: tuple[int, ...], seed: Any, *values: Any) -> Numbers:
        def estimate(seed: Any, *values: Any) -> Numbers:
            given = dict(zip(traced, values, strict=True))
            merged = [given.get(place, leaf) for place, leaf in enumerate(leaves)]
            return estimator(jax.tree.unflatten(structure, merged), seed, wrt)

        if not is_traced((seed, values)):
            with eagerly(), np.errstate(all="ignore"):
                numbers = estimate(_whole(seed), *map(np.float64, values))
            report(numbers)
            return numbers
        numbers = sequential_vmap(lambda *a: _floats(estimate(*a)))(seed, *values)
        jax.debug.callback(report, numbers)
        return numbers

    if not traced and not is_traced(seed):
        return run((), seed)
    # A seed that is known may need all of 64 bits, so it does not pass through JAX.
    known_seed = None if is_traced(seed) else np.array([seed % 2**32, seed >> 32], np.uint32)

    @jax.custom_jvp
    def estimate(seed: Any, *values: Any) -> Numbers:
        return _without_slopes(_floats(run((), seed, *values)))

    def with_slope(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        moving = [k for k, each in enumerate(tangents[1:]) if type(each) is not SymbolicZero]
        wrt = tuple(traced[k] for k in moving)
        numbers = _floats(run(wrt, primals[0], *map(_first_order_only, primals[1:])))
        change = sum(numbers["slope"][i] * tangents[1 + k] for i, k in enumerate(moving))
        numbers = _without_slopes(numbers)
        changes = {name: jnp.zeros_like(value) for name, value in numbers.items()}
        follow = jnp.asarray(change, numbers["value"].dtype)
        return numbers, changes | dict.fromkeys(("value", "low", "high"), follow)

    estimate.defjvp(with_slope, symbolic_zeros=True)
    values = (jnp.asarray(leaves[place], float) for place in traced)
    return estimate(seed if known_seed is None else known_seed, *values)


def _whole(seed: Any) -> int:
    return int(seed[0]) + (int(seed[1]) << 32) if np.ndim(seed) else int(seed)


def _floats(numbers: Numbers) -> Numbers:
    return {name: jnp.asarray(value, float) for name, value in numbers.items()}


def _without_slopes(numbers: Numbers) -> Numbers:
    return {name: value for name, value in numbers.items() if not name.startswith("slope")}


@jax.custom_jvp
def _first_order_only(value: Any) -> Any:
    return value


@_first_order_only.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise InputError("estimates have first derivatives only; take differences of the gradient")


def stand_in(model: Model) -> Model:
    """The model with ordinary numbers for any that are traced, to answer questions of form."""
    leaves, structure = jax.tree.flatten(model)
    known = [0.37 + 0.011 * i if is_traced(leaf) else leaf for i, leaf in enumerate(leaves)]
    return jax.tree.unflatten(structure, list(map(np.float64, known)))


def places_of(model: Model, names: Iterable[str]) -> tuple[int, ...]:
    """Where some parameters stand among the model's leaves, of which they are the first."""
    return tuple(sorted(model.parameters).index(name) for name in names)
