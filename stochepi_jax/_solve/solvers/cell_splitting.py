"""The `auto` solver for a model with groups: the same step, with a guard for each cell.

The solvers' states have an entry for each cell, so that no step has to reduce over them.
"""

import functools
from collections.abc import Iterable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..._base.types import Numeric, PyTree
from ..._base.xla import fuse
from ..._model.components.bounds import Bound
from ..._model.equations import Equations, Values
from ..terms import Noise, Terms
from .at_bounds import at_bounds
from .base import StepResult, moved
from .capacity import TRACE, emptied, steady_outflows
from .cell_guards import (
    Moves,
    drift_within,
    scaled_by_cell,
    shake_within,
    vanishing_at_bounds,
    with_unit_directions,
)
from .splitting import EMPTIED, GuardedSplitting, Splitting, milstein_term


class CellSplitting(Splitting):
    """The plain step, with a margin for each cell."""

    equations: Equations = eqx.field(static=True, kw_only=True)

    def init(self, terms: Terms, t0: Numeric, t1: Numeric, y0: Values, args: Values) -> Array:
        return self.equations.in_each_cell(jnp.zeros_like(t1))

    def coefficients(self, noise: Noise, t: Numeric, y: Values, p: Values) -> tuple[Values, ...]:
        return noise.vf(t, y, with_unit_directions(self.equations, p))

    def vanishing(
        self, noise: Noise, t: Numeric, y: Values, p: Values
    ) -> Mapping[Bound, Mapping[PyTree, Array]]:
        own = noise.clock(t), y, with_unit_directions(self.equations, p)
        return vanishing_at_bounds(self.equations, *own, self.equations.diffusion(*own))

    def held(self, y: Values) -> Values:
        # To work it out again is quicker than to write and read so many cells.
        return y

    def placed(self, bound: Bound, margin: Array) -> Array:
        return self.equations.in_each_cell(margin, bound.compartment)


class GuardedCellSplitting(GuardedSplitting):
    """The guarded step. Its state adds up the time that each cell has lost."""

    equations: Equations = eqx.field(static=True, kw_only=True)

    def init(self, terms: Terms, t0: Numeric, t1: Numeric, y0: Values, args: Values) -> Array:
        return self.equations.in_each_cell(jnp.zeros_like(t1))

    def step(
        self, terms: Terms, t0: Numeric, t1: Numeric, y0: Values, args: Values, solver_state: PyTree
    ) -> StepResult:
        equations, (drift, noise) = self.equations, terms
        dt, middle = t1 - t0, (t0 + t1) / 2
        t = drift.clock(middle)

        def rates(y: Values) -> Values:
            return drift.vf(middle, y, args)

        def half_step_from(y: Values) -> Moves:
            flows = equations.rates(t, y, args) if equations.flows else {}
            rest = equations.drift_beside({}, t, y, args) if flows else rates(y)
            moves = Moves({name: flows[name] for name in equations.flows}, rest)
            return jax.tree.map(lambda rate: rate * (dt / 2), moves)

        def holds_at(y: Values) -> list[Numeric]:
            """No flow of people runs out of an empty source."""
            asked = [x for x in self.domain if x.ceiling or not equations.demographic]
            pushes = at_bounds(lambda y: {"dt": rates(y)}, asked, y, args) if asked else []
            found = {bound: ~(push["dt"] < 0) for bound, push in zip(asked, pushes, strict=True)}
            return [found.get(bound, True) for bound in self.domain]

        holds, named = holds_at(y0), equations.namespaces(t, y0, args)[1]
        floors = self._floors(y0, y0, holds, {}, args)
        first = drift_within(equations, y0, half_step_from(y0), floors, args, named)
        y1 = y2 = fuse(first.y)
        correction = jax.tree.map(jnp.subtract, half_step_from(y1), first.made)
        skew: Values = {}
        if noise is not None:
            root = jnp.sqrt(dt)
            normals = {k: x / root for k, x in zip(equations.noises, noise.dW, strict=True)}
            y2, strength = shake_within(equations, t, y1, args, normals, root)
            y2 = fuse(y2)
            correction = self._where_intact(correction, y1, y2, args)
            if self.milstein:
                skew = milstein_term(noise, t0, t1, y1, args)
                skew = scaled_by_cell(equations, skew, 1 - strength, equations.closed_groups)
        holds = [before & after for before, after in zip(holds, holds_at(y2), strict=True)]
        moves = jax.tree.map(jnp.add, half_step_from(y2), correction)
        moves = Moves(moves.flows, moved(dict.fromkeys(skew, 0.0) | moves.rest, skew))
        steady = steady_outflows(rates, y1, rates(y1), self.capped, args) if self.capped else {}
        floors = self._floors(y2, y0, holds, steady, args)
        second = drift_within(
            equations, y2, moves, floors, args, equations.namespaces(t, y1, args)[1]
        )
        lost = self._lost(first.cut, y0, steady, args) + self._lost(second.cut, y2, steady, args)
        return emptied(y2, second.y, steady, args), solver_state + lost * dt / 2

    def _where_intact(self, correction: Moves, y1: Values, y2: Values, p: Values) -> Moves:
        """The correction belongs to y1, and would swamp a cell that the noise has emptied."""
        equations, intact = self.equations, []
        for bound in self.domain:
            before, after = bound.distance(y1, p), bound.distance(y2, p)
            own = jnp.where((after >= 0) & (after < EMPTIED * before), jnp.zeros_like(after), 1)
            intact.append(equations.in_each_cell(own, bound.compartment))
        if not intact:
            return correction
        cells, closed = equations.cells_over, equations.closed_groups
        factor = functools.reduce(jnp.minimum, intact)
        together = equations.layout.gathered(factor, cells, closed, "min")
        return Moves(
            scaled_by_cell(equations, correction.flows, factor, cells),
            scaled_by_cell(equations, correction.rest, together, closed),
        )

    def _lost(
        self, cut: dict[Bound, Array], y: Values, steady: dict[Bound, Array], p: Values
    ) -> Numeric:
        """The largest share of a half step that a cell lost. A steady outflow is meant to stop."""
        equations = self.equations
        people = sum(equations.in_each_cell(abs(y[k]), k) for k in equations.compartments)
        # Demographic noise takes a part of one person to any size, so to slow that is no error.
        least = 1 if equations.demographic else jnp.finfo(jnp.result_type(people)).eps * people

        def errors() -> Iterable[Numeric]:
            for bound, share in cut.items():
                stops = bound in steady and bool(equations.flows)
                error = jnp.where(steady[bound], 0, share) if stops else share
                size = equations.in_each_cell(bound.distance(y, p), bound.compartment)
                matters = size > (TRACE * people if stops else least) if equations.flows else True
                yield jnp.where(matters, equations.in_each_cell(error, bound.compartment), 0)

        return functools.reduce(jnp.maximum, errors(), 0.0)
