"""The hidden epidemic: quantiles of the compartments, of tracked names and of Rt."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.dating.calendar import printed_time
from ..._base.kernels import compiled_quickly
from ..._deterministic.disease_free import DiseaseFree
from ..._deterministic.effective import next_generation_now, spectral_radii
from ..._model.components.inventory import NewInfections
from ..._model.equations import Equations, Values
from ..._model.groups.rows import Rows
from ..._model.model import Model
from ..._montecarlo.reducers.sketch import sample_quantiles
from ..._results.states import RT, States
from ..prediction import LEVELS
from ..problem import Problem
from .smoother import Draws

# Pooled over the filters.
_FEW_ANCESTORS = 30
# With groups, Rt takes as many draws as give so many entries of matrices, but no fewer than these.
_ENTRIES, _MOST_ENTRIES, _FEWEST_FOR_RT = 2**24, 2**28, 64
# So many draws are summarised at once, which stay in a core's cache.
_VALUES_IN_A_BLOCK = 2**17


class HiddenEpidemic(NamedTuple):
    """The states, if there are any, with what the user should know of them."""

    states: States | None = None
    notes: Sequence[str] = ()


def rows_of(problem: Problem) -> list[Rows]:
    """What the states hold: totals and their parts, and then each array that has no total.

    Those are the parameters and the wandering rates, whose sum would mean nothing.
    """
    equations = problem.program.original
    layout, rates = equations.layout, {*equations.parameters, *(x.on for x in equations.reverting)}
    names = dict.fromkeys((*equations.compartments, *problem.tracked))
    overs = {name: layout.over(name) for name in names if name in rates}
    apart = {k: x for k, x in overs.items() if x and len(layout.union(x)) == len(x)}
    summed = Rows(layout, tuple(name for name in names if name not in apart), problem.by)
    return [summed, *(Rows(layout, (name,), layout.union(x)) for name, x in apart.items())]


def summarise(problem: Problem, models: Sequence[Model], draws: Sequence[Draws]) -> HiddenEpidemic:
    """Pool the draws of some filters, each of which ran at its own one of the `models`."""
    equations, notes = problem.program.original.without_demography(), []
    summed, *apart = rows_of(problem)
    names = (*summed.names, *(name for rows in apart for name in rows.names[1:]))
    defined = tuple(name for name in problem.tracked if name not in equations.states)
    free, stride = None, _stride_for_rt(problem, draws)
    if RT not in equations.kinds and problem.model.infected:
        if equations.delays:
            notes.append("there is no Rt among the states, since with a delay it needs the past")
        elif not stride:
            notes.append(
                "there is no Rt among the states, since a matrix over all infected cells at each "
                "time and draw would take too long"
            )
        else:
            free = DiseaseFree(equations, problem.model.infected, problem.timeline.start)

    def values_of(job: tuple[Model, Draws]) -> np.ndarray:
        model, (filtered, smoothed, *_) = job
        states = np.concatenate([filtered, smoothed], axis=-1).astype(float)
        found, rt = equations.layout.split(states.swapaxes(0, 1), equations.states), []
        if defined or free:
            # Each draw takes the Rt of the last one that has its own, among those of its kind.
            count = filtered.shape[-1]
            nearest = np.arange(count) // max(stride, 1) * stride
            own, places = np.unique(np.r_[nearest, count + nearest], return_inverse=True)
            with jax.enable_x64():
                static = equations, defined, free, model.new_infections
                given = problem.timeline.times, found, own, dict(model.parameters)
                named, matrices = jax.device_get(_derive(*static, *given))
            found |= named
            rt = [spectral_radii(matrices)[None, :, places]] if free else []
        rows = np.concatenate([summed.of(found), *(x.of(found)[1:] for x in apart), *rt])
        return np.stack(np.split(rows.swapaxes(0, 1), 2, axis=-1))

    values = np.concatenate(problem.runner.map(values_of, zip(models, draws, strict=True)), -1)
    if free and (values[:, :, -1] > 0).any():
        names = (*names, RT)
    elif free:
        values = values[:, :, :-1]
        notes.append("there is no Rt among the states; `threshold` says what R0 lacks")
    ancestors = np.sum([each.ancestors for each in draws], axis=0)
    lags = np.min([each.lags for each in draws], axis=0)
    blocks = np.array_split(values, min(values.size // _VALUES_IN_A_BLOCK + 1, len(lags)), axis=1)
    quantiles, mean, sd = (
        np.concatenate(each, axis=-2)
        for each in zip(*problem.runner.map(_summaries, blocks), strict=True)
    )
    states = States(problem.data.time, names, LEVELS, quantiles, mean, sd, ancestors, lags)
    return HiddenEpidemic(states, notes + _of_few_ancestors(problem, ancestors))


def _summaries(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The quantiles, means and standard deviations of the draws that are not NaN."""
    if np.isfinite(values).all():
        quantiles = np.moveaxis(sample_quantiles(values, np.array(LEVELS)), -1, 1)
        return quantiles, values.mean(axis=-1), values.std(axis=-1)
    # NumPy would warn of a name that has only NaN, and threads cannot silence that safely.
    none = np.asarray(np.isnan(values).all(axis=-1))
    values, blank = np.where(none[..., None], 0, values), np.where(none, np.nan, 0)
    with np.errstate(all="ignore"):
        quantiles = np.moveaxis(np.nanquantile(values, LEVELS, axis=-1) + blank, 0, 1)
        return quantiles, np.nanmean(values, axis=-1) + blank, np.nanstd(values, axis=-1) + blank


def _stride_for_rt(problem: Problem, draws: Sequence[Draws]) -> int:
    """One draw in so many gets an Rt of its own. It is 0 if even a few would take too long."""
    layout = problem.program.original.layout
    if not layout:
        return 1
    entries = 2 * len(problem.values) * layout.size(problem.model.infected) ** 2
    count = sum(each.filtered.shape[-1] for each in draws)
    taken = min(max(_ENTRIES // max(entries, 1), _FEWEST_FOR_RT, len(draws)), count)
    return count // taken if taken * entries <= _MOST_ENTRIES else 0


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


@compiled_quickly(static=4)
def _derive(
    equations: Equations,
    defined: tuple[str, ...],
    free: DiseaseFree | None,
    stated: NewInfections,
    times: Array,
    states: Values,
    for_rt: Array,
    p: Values,
) -> tuple[Values, Array | None]:
    """The `defined` names, and the next-generation matrix at the draws `for_rt`.

    The last axes of the states, and of the names' values, are the rows and the draws.
    """

    def named(t: Array, y: Values) -> Values:
        values = {**equations.namespaces(t, y, p)[1], **equations.with_sums(y)}
        return equations.like(y, {name: values[name] for name in defined})

    def matrices(row: tuple[Array, Values]) -> Array | None:
        at = jax.vmap(lambda y: free and next_generation_now(free, stated, row[0], y, p), -1)
        return at(row[1])

    values = jax.vmap(jax.vmap(named, (None, -1), -1), (0, -2), -2)(times, states)
    rows = times, {name: jnp.moveaxis(x[..., for_rt], -2, 0) for name, x in states.items()}
    # A row at a time, since the slopes among many cells take much memory.
    return values, jax.lax.map(matrices, rows) if equations.groups else jax.vmap(matrices)(rows)
