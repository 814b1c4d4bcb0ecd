"""The hidden epidemic: quantiles of the compartments, of tracked names and of Rt."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.calendar import printed_time
from ..._base.xla import compiled_quickly
from ..._deterministic.disease_free import DiseaseFree
from ..._deterministic.effective import next_generation_now, spectral_radii
from ..._model.equations import Equations, NewInfections, Values
from ..._model.model import Model
from ..._results.states import RT, States
from ..prediction import LEVELS
from ..problem import Problem
from .smoother import Draws

# Pooled over the filters.
_FEW_ANCESTORS = 30


class HiddenEpidemic(NamedTuple):
    """The states, if there are any, with what the user should know of them."""

    states: States | None = None
    notes: Sequence[str] = ()


def summarise(problem: Problem, models: Sequence[Model], draws: Sequence[Draws]) -> HiddenEpidemic:
    """Pool the draws of some filters, each of which ran at its own one of the `models`."""
    equations, notes = problem.program.original.without_demography(), []
    names = tuple(dict.fromkeys((*equations.compartments, *problem.tracked)))
    defined = tuple(name for name in names if name not in equations.states)
    free = None
    if RT not in equations.kinds and problem.model.infected:
        if equations.delays:
            notes.append("there is no Rt among the states, since with a delay it needs the past")
        else:
            free = DiseaseFree(equations, problem.model.infected, problem.timeline.start)

    def values_of(job: tuple[Model, Draws]) -> np.ndarray:
        model, (filtered, smoothed, *_) = job
        states = np.concatenate([filtered, smoothed], axis=-1).astype(float)
        found = dict(zip(equations.states, states.swapaxes(0, 1), strict=True))
        if defined or free:
            with jax.enable_x64():
                static = equations, defined, free, model.new_infections
                given = problem.timeline.times, found, dict(model.parameters)
                named, matrices = jax.device_get(_derive(*static, *given))
            found |= named | ({RT: spectral_radii(matrices)} if free else {})
        rows = np.stack([found[name] for name in (*names, *[RT] * bool(free))], axis=1)
        return np.stack(np.split(rows, 2, axis=-1))

    values = np.concatenate(problem.runner.map(values_of, zip(models, draws, strict=True)), -1)
    if free and (values[:, :, -1] > 0).any():
        names = (*names, RT)
    elif free:
        values = values[:, :, :-1]
        notes.append("there is no Rt among the states; `threshold` says what R0 lacks")
    ancestors = np.sum([each.ancestors for each in draws], axis=0)
    lags = np.min([each.lags for each in draws], axis=0)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        quantile = np.nanquantile if np.isnan(values).any() else np.quantile
        summaries = {
            "quantiles": np.moveaxis(quantile(values, LEVELS, axis=-1), 0, 1).astype(float),
            "mean": np.nanmean(values, axis=-1, dtype=float),
            "sd": np.nanstd(values, axis=-1, dtype=float),
        }
    states = States(problem.data.time, names, LEVELS, **summaries, ancestors=ancestors, lags=lags)
    return HiddenEpidemic(states, notes + _of_few_ancestors(problem, ancestors))


def _of_few_ancestors(problem: Problem, ancestors: np.ndarray) -> list[str]:
    few = ancestors < _FEW_ANCESTORS
    if problem.program.paths == 1 or not few.any():
        return []
    worst = printed_time(problem.data.time[ancestors.argmin()])
    return [
        f"the smoothed states rest on fewer than {_FEW_ANCESTORS} distinct paths at {few.sum()} of "
        f"{len(few)} times, and on {ancestors.min():.0f} at {worst}, so their bands are rough "
        "there; use more particles"
    ]


@compiled_quickly(static_argnums=(0, 1, 2, 3))
def _derive(
    equations: Equations,
    defined: tuple[str, ...],
    free: DiseaseFree | None,
    stated: NewInfections,
    times: Array,
    states: Values,
    p: Values,
) -> tuple[Values, Array | None]:
    """The `defined` names and the next-generation matrix, at states of shape (rows, draws)."""

    def at(t: Array, y: Values) -> tuple[Values, Array | None]:
        named = equations.namespaces(t, y, p)[1]
        values = {name: jnp.asarray(named[name], float) for name in defined}
        return values, next_generation_now(free, stated, t, y, p) if free else None

    return jax.vmap(jax.vmap(at, in_axes=(None, 0)))(times, states)
