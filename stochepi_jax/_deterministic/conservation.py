"""The weighted totals of compartments that neither the drift nor the noise can change."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.graphs import eagerly
from .._base.kernels import compiled_quickly
from .._base.types import Numeric
from .._model.equations import Equations, Values
from .._model.groups.directions import direction_of
from .._model.groups.layout import total
from .._model.model import Model
from .seasons import FEWEST_CELLS, season_of, time_dependence
from .sizes import has_many_cells

_MORE_SAMPLES = 256


def conserved_totals(model: Model) -> list[dict[str, float]]:
    """The totals that stay constant at the present parameters, as `{compartment: weight}`.

    With groups, each compartment stands for the sum of its cells.
    """
    return [
        {name: weight for name, weight in zip(model.compartments, row, strict=True) if weight}
        for row in conserved_weights(model, pooled=True).tolist()
    ]


def conserved_weights(model: Model, pooled: bool = False) -> np.ndarray:
    """The weights of each constant total, as a row: of the cells, or `pooled` of compartments."""
    equations, run, p, y = model.equations, model.run, dict(model.parameters), dict(model.initial)
    with eagerly():
        times = np.linspace(run.t_start, run.t_end, 997)
        if time_dependence(equations) == "periodic" and not has_many_cells(equations):
            times = season_of(equations, FEWEST_CELLS, run.t_start, p, y).times
        pooled &= bool(equations.groups)
        rows = np.asarray(conserved_directions(equations, _MORE_SAMPLES, pooled, times, p, y))
    return _simplest(rows[rows.any(axis=1)])


@compiled_quickly(static=3)
def conserved_directions(
    equations: Equations, more_samples: int, pooled: bool, times: Array, p: Values, y: Values
) -> Array:
    """The directions that no sampled move has, as orthonormal rows among rows of zeros.

    Moves are sampled at some of the `times`, at states on the scale of `y`.
    """
    layout, names, random = equations.layout, equations.compartments, np.random.default_rng(0)
    size = len(names) if pooled else layout.size(names)
    samples, scale = 2 * size + more_samples, total(map(abs, y.values())) / equations.cells
    # Both alike and far apart, so that neither a small rate nor a threshold is missed.
    decades = random.uniform(-6, 1, (samples, size)) * random.uniform(0, 1, (samples, 1)) ** 2
    states = jnp.where(scale > 0, scale, 1) * 10**decades
    chosen = times[random.integers(len(times), size=samples)]

    def pooled_moves(given: tuple[Array, Array]) -> Array:
        owners = layout.owners(names)
        cells = given[1][owners] * (1.5 + jnp.cos(jnp.arange(len(owners)) + jnp.log(given[1][0])))
        moves = _moves(equations, given[0], cells, p).T
        sums = jnp.stack(
            [x.reshape(-1, len(moves.T)).sum(0) for x in layout.split(moves, names).values()]
        )
        # Sums that cancel are judged against what moved, of which rounding leaves a share.
        return (sums / abs(moves).sum(axis=0)).T

    if pooled:
        moves = lax.map(pooled_moves, (chosen, states)).reshape(-1, size)
    else:
        moves = jax.vmap(_moves, (None, 0, 0, None))(equations, chosen, states, p).reshape(-1, size)
    lengths = abs(moves).max(axis=1, keepdims=True)
    usable = jnp.isfinite(lengths) & (lengths > 0)
    moves = jnp.where(usable, moves if pooled else moves / lengths, 0)
    _, sizes, rows = jnp.linalg.svd(moves, full_matrices=False)
    least = (1e-13 if moves.dtype == jnp.float64 else 3e-6) * (
        samples**0.5 if pooled else sizes.max()
    )
    return rows * ((sizes <= least) & jnp.isfinite(lengths).any())[:, None]


def _moves(equations: Equations, t: Numeric, state: Numeric, p: Values) -> Array:
    layout = equations.layout
    y = layout.split(state, equations.compartments)

    def unrelated(index: int, name: str = "") -> Array:
        cells = np.arange(layout.size([name])).reshape(layout.shape(name))
        return jnp.cos(1e3 * (index + 1 + cells / np.e) * jnp.log(state[0]))

    # What is on its way through a delay is in no compartment.
    hidden: Values = dict.fromkeys(equations.delays, state[-1])
    hidden |= {rate.state: 1.0 for rate in equations.reverting}
    y |= {name: size * unrelated(k, name) ** 2 for k, (name, size) in enumerate(hidden.items())}
    p = p | {k: unrelated(0, k) for k in map(direction_of, equations.noises_by_label)}
    # Random states make the noises' sum as telling as the noises one by one.
    shake: Values = {}
    for index, column in enumerate(equations.diffusion(t, y, p).values()):
        for name, value in column.items():
            shake[name] = shake.get(name, 0.0) + value * unrelated(index)
    fields = [equations.drift(t, y, p, equations.calculus), shake]
    named = equations.namespaces(t, y, p)
    fields += [
        jump.moves(t, *named, 0.37 + jnp.zeros(layout.lengths(jump.over)))
        for jump in equations.jumps
    ]
    fields += equations.event_moves(t, y, p)
    return jnp.array([layout.vector(field, equations.compartments) for field in fields])


def _simplest(basis: np.ndarray) -> np.ndarray:
    """The reduced row echelon form, in which separate populations come apart."""
    rows, done = basis.copy(), 0
    for column in range(rows.shape[1]):
        if done == len(rows):
            break
        pivot = done + abs(rows[done:, column]).argmax()
        if abs(rows[pivot, column]) > 1e-6:
            rows[[done, pivot]] = rows[[pivot, done]]
            rows[done] /= rows[done, column]
            others = np.arange(len(rows)) != done
            rows[others] -= np.outer(rows[others, column], rows[done])
            done += 1
    whole = rows.round()
    return np.where(abs(rows - whole) < 1e-6, whole, rows) + 0.0
