"""Tell new infections from the other terms in the equations of the infected.

A flow is a new infection if it enters the infected from outside them. In equations, it is a gain
that needs a contact, and so is not linear in the state, or that a compartment draws from itself.
A gain that another infected compartment loses is a transfer. A jump infects if it draws on
the others.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.graphs import Graph, Nonlinear, Variable, linearity, magnitude_if_negative
from .._base.types import Numeric
from .._model.equations import NewInfections, Values
from .._model.quantities import vector
from .._solve.history import Delayed
from .disease_free import DiseaseFree

_CONTACT = "contact"


class _Term(NamedTuple):
    """`sign` times some of a graph's variables, over others."""

    sign: int
    factors: tuple[Variable, ...]
    divisors: tuple[Variable, ...] = ()
    contact: bool = False


def gains(free: DiseaseFree, stated: NewInfections, t: Numeric, y: Values, p: Values) -> Array:
    """The matrix F at a state without infection: new infections in each infected compartment, for
    one member of each, and then for one unit of each delayed value."""
    equations, state = free.equations, free.with_trace(t, y, p)
    none = jnp.zeros(len(free.infected) + len(equations.delays))
    if stated is None and not equations.flows:
        return _infer_gains(free, t, y, p)

    def arriving(trace: Array) -> Array:
        y = state(trace)
        if stated is not None and not isinstance(stated, tuple):
            return vector(stated(t, *equations.namespaces(t, y, p)), free.infected, float)
        rates, flows = equations.rates(t, y, p), equations.flows
        chosen = stated or [name for name in flows if flows[name].source not in free.infected]
        into = [[rates[k] for k in chosen if flows[k].target == name] for name in free.infected]
        return jnp.array([sum(each, 0.0) for each in into], float)

    found = jax.jacfwd(arriving)(none)
    if stated is None and equations.jumps:
        found += _of_jumps(free, t, y, p)[1].sum(axis=0)
    return found


def _of_jumps(free: DiseaseFree, t: Numeric, y: Values, p: Values) -> tuple[Array, Array]:
    """For each jump, the slopes of its mean in the infected, and the part that is new infection."""
    state = free.with_trace(t, y, p)

    def means(trace: Array) -> list[Array]:
        found = free.equations.jump_means(t, state(trace), p)
        sides = free.infected, free.others
        return [jnp.array([vector(x, names, float) for x in found]) for names in sides]

    own, others = jax.jacfwd(means)(jnp.zeros(len(free.infected) + len(free.equations.delays)))
    return own, jnp.where((others < 0).any(axis=1, keepdims=True), jnp.maximum(own, 0), 0)


def _infer_gains(free: DiseaseFree, t: Numeric, y: Values, p: Values) -> Array:
    equations, size, state = free.equations, len(free.infected), free.with_trace(t, y, p)
    none = jnp.zeros(size + len(equations.delays))
    graph = Graph(lambda y: equations.rates(t, y, p), state(none))
    contacts, carried = _delayed_terms(free)
    expansion = _Expansion(graph, {k: _CONTACT if k in contacts else "y" for k in state(none)})
    outputs = dict(zip(graph.outputs, graph.results, strict=True))
    terms = [
        (row, term)
        for row, name in enumerate(free.infected)
        for term in expansion.terms(outputs[name,])
    ]
    if expansion.opaque:
        # Terms that hide in array operations are told by taking the susceptible away.
        def slopes(y: Values, at: Array) -> Array:
            state = free.with_trace(t, y, p)
            return jax.jacfwd(lambda x: vector(equations.rates(t, state(x), p), free.infected))(at)

        most = abs(vector(y, free.others, float)).max(initial=0)
        return slopes(y, none) - slopes(free.whole(0 * vector(y, free.others)), none + 1e-9 * most)

    def sizes(trace: Array) -> Array:
        wanted = [v for _, term in terms for v in (*term.factors, *term.divisors)]
        values = iter(graph.evaluate(wanted, state(trace)))

        def product(variables: tuple[Variable, ...]) -> Numeric:
            return math.prod(next(values) for _ in variables)

        return jnp.array([x.sign * product(x.factors) / product(x.divisors) for _, x in terms])

    found = jax.jacfwd(sizes)(none)
    rows, gain, contact = (
        np.array(column)
        for column in zip(*((row, x.sign > 0, x.contact) for row, x in terms), strict=True)
    )
    cancels = _cancel(found[:, None], found[None])
    transfer = (cancels & (~gain & contact)[None] & (rows[:, None] != rows[None])).any(axis=1)
    own = np.c_[np.eye(size, dtype=bool), carried][rows]
    new = gain[:, None] & (own | contact[:, None]) & ~transfer[:, None]
    more = 0.0
    if equations.jumps:
        # A term that only offsets the mean of jumps is no infection, and nor are those jumps.
        means, arriving = _of_jumps(free, t, y, p)
        offsets = _cancel(found, jnp.r_[means, means.sum(axis=0)[None]][:, rows])
        new &= ~offsets.any(axis=0)[:, None]
        offset = ((offsets[:-1] | offsets[-1])[..., None] & (rows[:, None] == np.arange(size))).any(
            1
        )
        more = jnp.where(offset[..., None], 0, arriving).sum(axis=0)
    return jax.ops.segment_sum(jnp.where(new, found, 0), rows, size) + more


def _cancel(first: Array, second: Array) -> Array:
    return (jnp.isclose(first, -second, rtol=1e-6, atol=0).all(axis=-1)) & first.any(axis=-1)


def _delayed_terms(free: DiseaseFree) -> tuple[set[str], np.ndarray]:
    """The delayed values that are contacts, and for each of the infected those that it is in."""
    equations = free.equations
    y, p = dict.fromkeys(equations.compartments, 0.0), dict.fromkeys(equations.parameters, 0.0)
    graph = Graph(Delayed(equations).sources, 0.0, y, p)
    marks = graph.dependence("", {name: name for name in y}, "", rule=linearity).by_output
    contacts = {k for (k,), each in marks.items() if any(isinstance(x, Nonlinear) for x in each)}
    carried = [[name in marks[k,] for k in equations.delays] for name in free.infected]
    return contacts, np.array(carried, bool)


class _Expansion:
    """Multiplies a rate out, as far as its author's terms go."""

    def __init__(self, graph: Graph, labels: dict[str, str]) -> None:
        self.graph, self.opaque = graph, False
        self.marks = graph.dependence(labels, rule=linearity).of

    def terms(self, variable: Variable) -> list[_Term]:
        made = self.graph.maker_of(variable)
        kind, operands = (made.name, made.inputs) if made else ("", [])
        if not self.marks(variable):
            return [_Term(1, (variable,))]
        if kind in ("add", "sub", "neg"):
            signs = {"add": (1, 1), "sub": (1, -1), "neg": (-1,)}[kind]
            parts = zip(signs, operands, strict=True)
            return [x._replace(sign=sign * x.sign) for sign, v in parts for x in self.terms(v)]
        if kind in ("convert_element_type", "copy"):
            return self.terms(operands[0])
        if kind == "div" and not self.marks(operands[1]):
            return [
                x._replace(divisors=(*x.divisors, operands[1])) for x in self.terms(operands[0])
            ]
        if kind == "mul":
            for one, other in (operands, operands[::-1]):
                if spread := self._spread(one, other):
                    return spread
        self.opaque |= kind in ("slice", "squeeze", "unstack", "dynamic_slice", "gather")
        return [_Term(1, (variable,), contact=self._nonlinear(variable))]

    def _nonlinear(self, variable: Variable) -> bool:
        return any(isinstance(x, Nonlinear) or x == _CONTACT for x in self.marks(variable))

    def _varies(self, term: _Term) -> bool:
        return any(map(self.marks, term.factors))

    def _spread(self, factor: Variable, rest: Variable) -> list[_Term]:
        """`factor` times each term of `rest`, if these are terms in their own right."""
        if minus := magnitude_if_negative(factor):
            return [x._replace(sign=-x.sign) for x in self._spread(minus, rest)]
        if not self.marks(factor):
            return [x._replace(factors=(*x.factors, factor)) for x in self.terms(rest)]
        if self._nonlinear(factor):
            return []
        # I*(beta*S - gamma) is a gain and a loss, where I*(N - I) is one contact.
        parts = self.terms(rest)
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
