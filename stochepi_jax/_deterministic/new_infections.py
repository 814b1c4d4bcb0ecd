"""Tell new infections from the other terms in the equations of the infected.

A flow is a new infection if it enters the infected from outside them. In equations, it is a gain
that needs a contact, and so is not linear in the state, or that a compartment draws from itself.
A gain that another infected compartment loses is a transfer.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base.graphs import Graph, Nonlinear, Variable, linearity, magnitude_if_negative
from .._base.types import Numeric
from .._model.equations import NewInfections, Values
from .._model.quantities import vector
from .disease_free import DiseaseFree


class _Term(NamedTuple):
    """`sign` times some of a graph's variables, over others."""

    sign: int
    factors: tuple[Variable, ...]
    divisors: tuple[Variable, ...] = ()
    contact: bool = False


def gains(free: DiseaseFree, stated: NewInfections, t: Numeric, others: Array, p: Values) -> Array:
    """The matrix F: new infections in each infected compartment, for one member of each."""
    equations, none = free.equations, jnp.zeros(len(free.infected))
    if stated is None and not equations.flows:
        return _infer_gains(free, t, others, p)

    def arriving(infected: Array) -> Array:
        y = free.whole(others, infected)
        if stated is not None and not isinstance(stated, tuple):
            return vector(stated(t, *equations.namespaces(t, y, p)), free.infected, float)
        rates, flows = equations.rates(t, y, p), equations.flows
        chosen = stated or [name for name in flows if flows[name].source not in free.infected]
        into = [[rates[k] for k in chosen if flows[k].target == name] for name in free.infected]
        return jnp.array([sum(each, 0.0) for each in into], float)

    return jax.jacfwd(arriving)(none)


def _infer_gains(free: DiseaseFree, t: Numeric, others: Array, p: Values) -> Array:
    none = jnp.zeros(len(free.infected))
    start = free.whole(others, none)
    graph = Graph(lambda y: free.equations.rates(t, y, p), start)
    expansion = _Expansion(graph)
    outputs = dict(zip(graph.outputs, graph.results, strict=True))
    terms = [
        (row, term)
        for row, name in enumerate(free.infected)
        for term in expansion.terms(outputs[name,])
    ]

    def slopes(others: Array, infected: Array) -> Array:
        def sizes(infected: Array) -> Array:
            wanted = [v for _, term in terms for v in (*term.factors, *term.divisors)]
            values = iter(graph.evaluate(wanted, free.whole(others, infected)))

            def product(variables: tuple[Variable, ...]) -> Numeric:
                return math.prod(next(values) for _ in variables)

            return jnp.array([x.sign * product(x.factors) / product(x.divisors) for _, x in terms])

        return jax.jacfwd(sizes)(infected)

    found = slopes(others, none)
    rows, gain, contact = (
        jnp.array(column)
        for column in zip(*((row, x.sign > 0, x.contact) for row, x in terms), strict=True)
    )
    cancels = jnp.isclose(found[:, None], -found[None], rtol=1e-6, atol=0).all(axis=-1)
    transfer = (cancels & (~gain & contact)[None] & (rows[:, None] != rows[None])).any(axis=1)
    own = rows[:, None] == jnp.arange(len(none))
    new = gain[:, None] & (own | contact[:, None]) & ~transfer[:, None]
    by_terms = jax.ops.segment_sum(jnp.where(new, found, 0), rows, len(none))
    if not expansion.opaque:
        return by_terms
    # Terms that hide in array operations are told by taking the susceptible away.
    whole = jax.jacfwd(lambda x, v: free.rates(t, x, v, p)[1], argnums=1)
    return whole(others, none) - whole(0 * others, none + 1e-9 * abs(others).max())


class _Expansion:
    """Multiplies a rate out, as far as its author's terms go."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self.opaque = graph, False
        self.marks = graph.dependence("y", rule=linearity).of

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
        return any(isinstance(mark, Nonlinear) for mark in self.marks(variable))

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
