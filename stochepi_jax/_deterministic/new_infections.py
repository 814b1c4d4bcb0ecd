"""Tell new infections from the other terms in the equations of the infected.

A flow is a new infection if it enters the infected from outside them. In equations, it is a gain
that needs a contact, and so is not linear in the state, or that a compartment draws from itself.
A gain that another infected compartment loses is a transfer. A jump infects if it draws on
the others. With groups, a linear term that moves people between cells is no new infection.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.cellwise import mixes_cells
from .._base.graphs import (
    Graph,
    Marks,
    Nonlinear,
    Operation,
    Variable,
    linearity,
    magnitude_if_negative,
    union,
)
from .._base.types import Numeric
from .._model.components.inventory import NewInfections
from .._model.equations import Values
from .._solve.history import Delayed
from .disease_free import DiseaseFree

_CONTACT, _MOVED = "contact", "moved"
# Linear in their values, wherever the places that they take do not follow the state.
_INDEXING = ("gather", "dynamic_slice", "dynamic_update_slice", "scatter", "scatter-add")
_PLAIN = ("add", "sub", "neg", "mul", "div", "convert_element_type", "copy")


class _Term(NamedTuple):
    """`sign` times some of a graph's variables, over others. It may be `moved` between cells."""

    sign: int
    factors: "tuple[Variable | _Through, ...]"
    divisors: tuple[Variable, ...] = ()
    contact: bool = False
    moved: bool = False

    def variables(self) -> Iterator[Variable]:
        for each in (*self.factors, *self.divisors):
            if isinstance(each, _Through):
                yield from (*each.operation.inputs, *each.term.variables())
            else:
                yield each

    def magnitude(self, values: Iterator[Numeric]) -> Numeric:
        """Without its sign, from the values of its `variables`."""
        above = math.prod(
            x.value(values) if isinstance(x, _Through) else next(values) for x in self.factors
        )
        return above / math.prod(next(values) for _ in self.divisors)


class _Through(NamedTuple):
    """What a linear operation on arrays makes of one term of one operand, in one result."""

    operation: Operation
    operand: int
    result: int
    term: _Term

    def value(self, values: Iterator[Numeric]) -> Numeric:
        operands, k = [next(values) for _ in self.operation.inputs], self.operand
        own = jnp.asarray(operands[k])
        part = jnp.broadcast_to(self.term.magnitude(values), own.shape).astype(own.dtype)

        def applied(x: Array) -> Numeric:
            return self.operation.apply([*operands[:k], x, *operands[k + 1 :]])[self.result]

        return jax.jvp(applied, (own,), (part,))[1]


def gains(free: DiseaseFree, stated: NewInfections, t: Numeric, y: Values, p: Values) -> Array:
    """The matrix F at a state without infection: new infections in each infected cell, for one
    member of each, and then for one unit of each delayed value."""
    equations = free.equations
    if stated is None and not equations.flows:
        return _infer_gains(free, t, y, p)
    found = jax.jacfwd(_arriving(free, stated, t, y, p))(jnp.zeros(free.layout.size(free.traced)))
    if stated is None and equations.jumps:
        found += _of_jumps(free, t, y, p)[1].sum(axis=0)
    return found


def gains_along(
    free: DiseaseFree, stated: NewInfections, t: Numeric, y: Values, p: Values, trace: Array
) -> Array:
    """F times a trace, without the matrix wherever the new infections are named or are flows."""
    if stated is None and (free.equations.jumps or not free.equations.flows):
        return (gains(free, stated, t, y, p) * trace).sum(axis=1)
    return jax.jvp(_arriving(free, stated, t, y, p), (jnp.zeros_like(trace),), (trace,))[1]


def _arriving(
    free: DiseaseFree, stated: NewInfections, t: Numeric, y: Values, p: Values
) -> Callable[[Array], Array]:
    equations, state = free.equations, free.with_trace(t, y, p)

    def arriving(trace: Array) -> Array:
        y = state(trace)
        named = equations.namespaces(t, y, p)
        if stated is not None and not isinstance(stated, tuple):
            return free.layout.vector(stated(t, *named), free.infected, float)
        rates, routes = equations.rates(t, y, p), equations.routes
        chosen = stated or [name for name in routes if routes[name].source not in free.infected]
        into: Values = dict.fromkeys(free.infected, 0.0)
        for name in chosen:
            if (target := routes[name].target) in into:
                into[target] += routes[name].arriving(rates[name], named[1])
        return free.layout.vector(into, free.infected, float)

    return arriving


def _of_jumps(free: DiseaseFree, t: Numeric, y: Values, p: Values) -> tuple[Array, Array]:
    """For each jump, the slopes of its mean in the infected, and the part that is new infection."""
    state, layout = free.with_trace(t, y, p), free.layout

    def means(trace: Array) -> list[Array]:
        found = free.equations.jump_means(t, state(trace), p)
        sides = free.infected, free.others
        return [jnp.array([layout.vector(x, names, float) for x in found]) for names in sides]

    own, others = jax.jacfwd(means)(jnp.zeros(layout.size(free.traced)))
    counts = np.array([not jump.compensated for jump in free.equations.jumps])[:, None, None]
    infects = counts & (others < 0).any(axis=1, keepdims=True)
    return own * counts, jnp.where(infects, jnp.maximum(own, 0), 0)


def _infer_gains(free: DiseaseFree, t: Numeric, y: Values, p: Values) -> Array:
    equations, layout, state = free.equations, free.layout, free.with_trace(t, y, p)
    count, none = len(free.infected), jnp.zeros(layout.size(free.traced))
    graph = (Graph.flat if layout else Graph)(lambda y: equations.rates(t, y, p), state(none))
    contacts, carried = _delayed_terms(free)
    labels = {k: _CONTACT if k in contacts else "y" for k in state(none)}
    expansion = _Expansion(graph, labels, bool(layout))
    outputs = dict(zip(graph.outputs, graph.results, strict=True))
    pairs = [(name, term) for name in free.infected for term in expansion.terms(outputs[name,])]
    names, terms = zip(*pairs, strict=True)
    if expansion.opaque:
        # Terms that hide in array operations are told by taking the susceptible away.
        def slopes(y: Values, at: Array) -> Array:
            state = free.with_trace(t, y, p)
            return jax.jacfwd(
                lambda x: layout.vector(equations.rates(t, state(x), p), free.infected)
            )(at)

        others = layout.vector(y, free.others, float)
        most = abs(others).max(initial=0)
        return slopes(y, none) - slopes(free.whole(0 * others), none + 1e-9 * most)

    def sizes(trace: Array) -> Array:
        values = iter(graph.evaluate([v for x in terms for v in x.variables()], state(trace)))
        each = [layout.fitted(name, x.sign * x.magnitude(values)) for name, x in pairs]
        return jnp.concatenate(list(map(jnp.ravel, each))) if layout else jnp.array(each)

    # A row for each cell of each term. Terms are matched by their sums over the cells.
    found, term_of = jax.jacfwd(sizes)(none), layout.owners(names)
    sums = jax.ops.segment_sum(found, term_of, len(terms)) if layout else found
    rows, owners = np.array(list(map(free.infected.index, names))), layout.owners(free.infected)
    gain, contact, moved = np.array([(x.sign > 0, x.contact, x.moved) for x in terms]).T
    cancels = _cancel(sums[:, None], sums[None]) & (rows[:, None] != rows[None])
    if moved.any():
        # Those who leave the last label arrive nowhere.
        cancels |= moved[:, None] & _cancel(sums[:, None], sums[None] * (sums[:, None] != 0))
    transfer = (cancels & (~gain & contact)[None]).any(axis=1)
    own = np.c_[np.eye(count, dtype=bool), carried][rows] & ~moved[:, None]
    new = gain[:, None] & (own | contact[:, None]) & ~transfer[:, None]
    more = 0.0
    if equations.jumps:
        # A term that only offsets the mean of jumps is no infection, and nor are those jumps.
        means, arriving = _of_jumps(free, t, y, p)
        means = jax.vmap(lambda x: jax.ops.segment_sum(x, owners, count))(means)
        offsets = _cancel(sums, jnp.r_[means, means.sum(axis=0)[None]][:, rows])
        new &= ~offsets.any(axis=0)[:, None]
        offset = ((offsets[:-1] | offsets[-1])[..., None] & (rows[:, None] == owners)).any(1)
        more = jnp.where(offset[..., None], 0, arriving).sum(axis=0)
    cells = np.concatenate([np.flatnonzero(owners == row) for row in rows])
    new = new[term_of][:, layout.owners(free.traced)] if layout else new
    return jax.ops.segment_sum(jnp.where(new, found, 0), cells, free.size) + more


def _cancel(first: Array, second: Array) -> Array:
    return (jnp.isclose(first, -second, rtol=1e-6, atol=0).all(axis=-1)) & first.any(axis=-1)


def _delayed_terms(free: DiseaseFree) -> tuple[set[str], np.ndarray]:
    """The delayed values that are contacts, and for each of the infected those that it is in."""
    equations = free.equations
    y, p = free.layout.filled(equations.compartments), equations.blank()[1]

    def rule(operation: Operation, operands: list[Marks]) -> Marks:
        marks = _linearity_of_arrays(operation, operands)
        return marks | {_MOVED} if marks and mixes_cells(operation) else marks

    graph = (Graph.flat if free.layout else Graph)(Delayed(equations).sources, 0.0, y, p)
    labels = "", {name: name for name in y}, ""
    marks = graph.dependence(*labels, rule=rule if free.layout else linearity).by_output
    contacts = {k for (k,), each in marks.items() if any(isinstance(x, Nonlinear) for x in each)}
    carried = [
        [name in marks[k,] and _MOVED not in marks[k,] for k in equations.delays]
        for name in free.infected
    ]
    return contacts, np.array(carried, bool)


def _linearity_of_arrays(operation: Operation, operands: list[Marks]) -> Marks:
    return (union if operation.name in _INDEXING else linearity)(operation, operands)


class _Expansion:
    """Multiplies a rate out, as far as its author's terms go.

    With `arrays` it goes on through sums, matrix products and other linear operations on them.
    """

    def __init__(self, graph: Graph, labels: dict[str, str], arrays: bool) -> None:
        self.graph, self.opaque, self.arrays = graph, False, arrays
        self.rule = _linearity_of_arrays if arrays else linearity
        self.marks = graph.dependence(labels, rule=self.rule).of

    def terms(self, variable: Variable, through: bool = True) -> list[_Term]:
        made = self.graph.maker_of(variable)
        kind, operands = (made.name, made.inputs) if made else ("", [])
        if not self.marks(variable):
            return [_Term(1, (variable,))]
        if kind in ("add", "sub", "neg"):
            signs = {"add": (1, 1), "sub": (1, -1), "neg": (-1,)}[kind]
            parts = (
                (sign, self.terms(v, through)) for sign, v in zip(signs, operands, strict=True)
            )
            return [x._replace(sign=sign * x.sign) for sign, terms in parts for x in terms]
        if kind in ("convert_element_type", "copy"):
            return self.terms(operands[0], through)
        if kind == "div" and not self.marks(operands[1]):
            above = self.terms(operands[0], through)
            return [x._replace(divisors=(*x.divisors, operands[1])) for x in above]
        if made and self.arrays and through and kind not in _PLAIN and self._is_linear(made):
            return self._through(made, variable)
        if kind == "mul":
            for one, other in (operands, operands[::-1]):
                if spread := self._spread(one, other, through):
                    return spread
        self.opaque |= not self.arrays and kind in (
            "slice",
            "squeeze",
            "unstack",
            "dynamic_slice",
            "gather",
        )
        return [_Term(1, (variable,), contact=self._nonlinear(variable))]

    def _is_linear(self, operation: Operation) -> bool:
        plain: list[Marks] = [frozenset(["y"] * bool(self.marks(x))) for x in operation.inputs]
        return self.rule(operation, plain) == {"y"}

    def _through(self, operation: Operation, variable: Variable) -> list[_Term]:
        result, moves = operation.outputs.index(variable), mixes_cells(operation)
        return [
            x._replace(
                factors=(_Through(operation, k, result, x),), divisors=(), moved=x.moved or moves
            )
            for k, operand in enumerate(operation.inputs)
            if self.marks(operand)
            for x in self.terms(operand)
        ]

    def _nonlinear(self, variable: Variable) -> bool:
        return any(isinstance(x, Nonlinear) or x == _CONTACT for x in self.marks(variable))

    def _varies(self, term: _Term) -> bool:
        return any(isinstance(x, _Through) or self.marks(x) for x in term.factors)

    def _spread(self, factor: Variable, rest: Variable, through: bool) -> list[_Term]:
        """`factor` times each term of `rest`, if these are terms in their own right."""
        if minus := magnitude_if_negative(factor):
            return [x._replace(sign=-x.sign) for x in self._spread(minus, rest, through)]
        if not self.marks(factor):
            return [x._replace(factors=(*x.factors, factor)) for x in self.terms(rest, through)]
        if self._nonlinear(factor):
            return []
        # I*(beta*S - gamma) is a gain and a loss, where I*(N - I) is one contact.
        parts = self.terms(rest, through=False)
        losses = [part for part in parts if part.sign < 0]
        if all(map(self._varies, losses)):
            return []
        depleted = any(map(self._varies, losses))
        return [
            x._replace(
                factors=(*x.factors, factor), contact=self._varies(x) or (depleted and x.sign > 0)
            )
            for x in parts
        ]
