"""Make an estimate work under `jax.jit`, `jax.vmap` and `jax.grad`."""

import functools
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jax.custom_derivatives import SymbolicZero

from ..._base.errors import InputError, warn
from ..._base.graphs import eagerly, is_traced
from ..._base.types import Numeric, PyTree
from ..._model.entries import numbers_of, with_numbers
from ..._model.equations import Values
from ..._model.model import Model
from ..._solve.resolution import longest_step
from ..diagnostics import missed_pulse_warning, pulse_warnings
from ..measurement import Details, Measurement
from ..settings import Settings

_WHAT = "the estimate"


def transformable(
    measure: Callable[[Model, Numeric, tuple[str, ...]], Measurement[Details]],
    warnings: Callable[[Measurement[Details]], Iterable[str]],
    settings: Settings,
) -> Measurement[Details]:
    """Measure a model whose numbers may be traced, and hand the gradient to JAX.

    Known numbers get every core and float64, also under a plain `jax.grad`.

    Args:
        measure: takes a model, a seed, and those of `numbers_of(model)` to give a gradient in.
        warnings: gives those of a measurement, which are raised once its numbers are known.
    """
    model, seed = settings.model, settings.seed
    traced = {name: x for name, x in numbers_of(model).items() if is_traced(x)}

    def report(longest: float, found: Measurement[Details]) -> None:
        found = jax.tree.map(np.asarray, found)
        for message in warnings(found):
            warn(message)
        if found.diagnostics.dt > 1.001 * longest:
            warn(missed_pulse_warning(found.diagnostics, _WHAT))

    def run(wrt: tuple[str, ...], seed: Numeric, values: Values) -> Measurement[Details]:
        if is_traced((seed, values)):
            # A callback that runs JAX itself may hang, so the rates are scanned beforehand.
            longest = longest_step(model.equations, dict(model.parameters), settings.asked_steps)

            @sequential_vmap
            def at(seed: Numeric, values: Values) -> Measurement[Details]:
                return _floats(measure(with_numbers(model, values), seed, wrt))

            jax.debug.callback(functools.partial(report, longest), found := at(seed, values))
            return found
        with eagerly(), np.errstate(all="ignore"):
            known = with_numbers(model, jax.tree.map(lambda x: np.asarray(x, float)[()], values))
            found = measure(known, _whole(seed), wrt)
        report(np.inf, found)
        if traced:
            cases = [dict(known.parameters)]
            for message in pulse_warnings(found.diagnostics, settings, _WHAT, cases):
                warn(message)
        return found

    if not traced and not is_traced(seed):
        return run((), seed, {})

    @jax.custom_jvp
    def estimate(seed: Numeric, values: Values) -> Measurement[Details]:
        return _floats(run((), seed, values))._replace(gradient=None)

    def with_gradient(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
        moving = {name: x for name, x in tangents[1].items() if type(x) is not SymbolicZero}
        found = _floats(run(tuple(moving), primals[0], jax.tree.map(_first_order_only, primals[1])))
        change = (found.gradient.value * jnp.hstack(list(map(jnp.ravel, moving.values())))).sum()
        found, change = found._replace(gradient=None), jnp.asarray(change, found.value.dtype)
        still = jax.tree.map(jnp.zeros_like, found)
        return found, still._replace(value=change, low=change, high=change)

    estimate.defjvp(with_gradient, symbolic_zeros=True)
    # A seed that is known may need all of 64 bits, so it goes in as two words.
    words = seed if is_traced(seed) else np.array([seed % 2**32, seed >> 32], np.uint32)
    return estimate(words, _floats(traced))


def _whole(seed: Numeric) -> int:
    return int(seed[0]) + (int(seed[1]) << 32) if np.ndim(seed) else int(seed)


def _floats(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jnp.asarray(x, float), tree)


@jax.custom_jvp
def _first_order_only(value: Numeric) -> Numeric:
    return value


@_first_order_only.defjvp
def _refuse(primals: PyTree, tangents: PyTree) -> PyTree:
    raise InputError("estimates have first derivatives only; take differences of the gradient")


def stand_in(model: Model) -> Model:
    """The model with ordinary numbers for any that are traced, to answer questions of form."""
    leaves, structure = jax.tree.flatten(model)
    known = [
        np.full(x.shape, 0.37 + 0.011 * i) if is_traced(x) else x for i, x in enumerate(leaves)
    ]
    return jax.tree.unflatten(structure, list(map(np.float64, known)))
