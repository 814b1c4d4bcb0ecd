"""A model split into the infected and the others, and its equations for a trace of infection."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.errors import InputError
from .._base.graphs import (
    Graph,
    Marks,
    Nonlinear,
    Operation,
    eagerly,
    is_traced,
    linearity,
    vanishes,
)
from .._base.kernels import compiled_quickly
from .._base.types import Numeric, PyTree
from .._model.equations import Equations, Values
from .._model.groups.layout import Layout
from .._model.model import Model
from .._montecarlo.derivatives.transformable import stand_in
from .._solve.extras import timed_of
from .._solve.history import Delayed
from .._solve.reverse.allowed import allows_reverse_mode
from .seasons import FEWEST_CELLS, Season, enough_cells, season_of
from .sizes import check_size

TRACE = "'"
_KINKS = ("max", "min", "abs", "clamp", "sign", "lt", "le", "gt", "ge", "eq", "ne")
# With groups, these pick or move cells, and so keep a zero.
_PICKING = ("slice", "squeeze", "gather", "dynamic_slice", "rev", "cumsum", "unstack", "split")
Result = TypeVar("Result")


class Form(NamedTuple):
    """What the equations' graph says of the system without infection, whatever the numbers.

    Attributes:
        linear, forced, remembers: whether the others' drift is linear in them, follows time, and
            uses their past.
        random: whether any kind of noise moves them.
        kinked: whether a rate may have no slope at exactly zero infection, as max(I, 0) has not.
        vanishing: the delayed values that are zero without infection.
        still: the pairs of a noise and a compartment that it does not move without infection.
    """

    linear: bool
    forced: bool
    remembers: bool
    random: bool
    kinked: bool
    vanishing: tuple[str, ...]
    still: frozenset[tuple[str, str]]


@dataclass(frozen=True)
class DiseaseFree:
    """A model's equations, split into those of the `infected` and those of the others.

    A vector of either holds all the cells of its compartments, as `Layout.vector` orders them.

    Attributes:
        cells: for a period of its rates.
        smaller: the split that this one grew from, when compartments that the infection returns
            from joined the infected.
        absent: others that are known to stay empty, so that no infection arises from them.
    """

    equations: Equations
    infected: tuple[str, ...]
    t_start: float
    cells: int = FEWEST_CELLS
    smaller: "DiseaseFree | None" = None
    absent: tuple[str, ...] = ()

    @staticmethod
    def of(model: Model, t_start: float, absent: tuple[str, ...] = ()) -> "DiseaseFree":
        """Split a model. With traced numbers it is the largest split that they may need."""
        known, equations = stand_in(model), model.equations.in_the_long_run()
        _check_triggers(model.equations, infected_of(model))
        check_size(equations, infected_of(model), model.name)
        with eagerly():
            p = dict(known.parameters)
            cells = enough_cells(equations, t_start, p, dict(known.initial))
            free = DiseaseFree(equations, infected_of(model), t_start, cells, None, absent)
            while True:
                arises, feeders = jax.device_get(_sources(free, p))
                more = tuple(itertools.compress(free.others, feeders))
                if not (arises and more):
                    break
                free = dataclasses.replace(free, infected=free.infected + more, smaller=free)
            if arises and is_traced(model):
                # A traced rate of import may well be zero.
                zeros = {k: 0 * p[k] for k, x in model.parameters.items() if is_traced(x)}
                arises = _sources(free, p | zeros)[0]
        if not arises:
            return free
        raise InputError(
            f"infection arises in {model.name} even when {' and '.join(model.infected)} = 0, so it "
            "has no disease-free state; set all imports to 0, also those of jumps and events"
        )

    @property
    def splits(self) -> list["DiseaseFree"]:
        """This one, and then each smaller one."""
        return [self, *(self.smaller.splits if self.smaller else ())]

    def suits(self, p: Values) -> Array:
        """Whether this is the split that these numbers would give, were they known."""
        right = ~_sources(self, p)[0]
        for larger, smaller in itertools.pairwise(self.splits):
            arises, feeders = _sources(smaller, p)
            right &= arises & (feeders == np.isin(smaller.others, larger.infected)).all()
        return right

    @property
    def others(self) -> tuple[str, ...]:
        return tuple(name for name in self.equations.compartments if name not in self.infected)

    @property
    def form(self) -> Form:
        return _form(self.equations, self.infected)

    @property
    def layout(self) -> Layout:
        return self.equations.layout

    @property
    def size(self) -> int:
        """How many cells the infected have."""
        return self.layout.size(self.infected)

    @property
    def traced(self) -> tuple[str, ...]:
        """What a trace of infection is in: the infected, and then the delayed values."""
        return (*self.infected, *self.equations.delays)

    def places(self, names: tuple[str, ...]) -> np.ndarray:
        """Those of these compartments' cells, in a vector of all compartments."""
        every = self.equations.compartments
        found = [np.flatnonzero(self.layout.mask(every, [name])) for name in names]
        return np.concatenate([np.zeros(0, int), *found])

    def with_any(self, cells: Numeric) -> tuple[str, ...]:
        """The infected compartments of which a known mask holds any cell."""
        parts = self.layout.split(np.asarray(cells), self.infected)
        return tuple(name for name, part in parts.items() if part.any())

    def season(self, model: Model) -> Season:
        own = self.cells, self.t_start, dict(model.parameters), dict(model.initial)
        return season_of(self.equations, *own)

    def whole(self, others: Array, infected: Array | None = None) -> Values:
        infected = jnp.zeros(self.size, others.dtype) if infected is None else infected
        return self.layout.split(others, self.others) | self.layout.split(infected, self.infected)

    def rates(self, t: Numeric, others: Array, p: Values, infected: Array | None = None) -> Array:
        """The mean drift of the others, with the events that recur spread over their periods."""
        drift = self.equations.drift_with_pulses(t, self.whole(others, infected), p)
        return self.layout.vector(drift, self.others, others.dtype)

    def rates_between_pulses(self, t: Numeric, others: Array, p: Values) -> Array:
        drift = self.equations.mean_drift(t, self.whole(others), p)
        return self.layout.vector(drift, self.others, others.dtype)

    def pulsed(self, start: Array, end: Array, y: Values, p: Values) -> Values:
        """The state after the events between two times."""
        timed = timed_of(self.equations)
        return timed.between(start, end, end, y, p, None) if timed else y

    def mean_rates(
        self, season: Season, others: Array, p: Values, infected: Array | None = None
    ) -> Array:
        return season.mean(jax.vmap(lambda t: self.rates(t, others, p, infected))(season.times))

    def faint(self, dtype: np.dtype) -> float:
        """The infection at which slopes are taken."""
        return float(jnp.finfo(dtype).tiny) ** 0.35 if self.form.kinked else 0.0

    def linearised(self, t: Numeric, y: Values, p: Values) -> tuple[PyTree, PyTree]:
        """Itô drift and diffusion without infection, and their change along the infected in `y`."""
        drift, diffusion = self.equations.drift, self.equations.diffusion
        return self.along(lambda state: (drift(t, state, p), diffusion(t, state, p)), y)

    def along(
        self, function: Callable[[Values], Result], y: Values, at_zero: bool = False
    ) -> tuple[Result, Result]:
        """A function without infection, and its change along the trace of infection in `y`.

        The trace's share of each delayed value is under that value's name with `TRACE` added.
        """
        direction = {name: y[name] for name in self.infected}
        at = jax.tree.map(jnp.zeros_like, direction)
        for name in self.equations.delays:
            if name in y:
                at[name], direction[name] = y[name], y[name + TRACE]
        value, change = jax.jvp(lambda part: function(y | part), (at,), (direction,))
        if self.form.kinked and not at_zero:
            raised = (*self.infected, *self.form.vanishing)
            at = {k: x + self.faint(x.dtype) * (k in raised) for k, x in at.items()}
            change = jax.jvp(lambda part: function(y | part), (at,), (direction,))[1]
        return value, change

    def with_trace(self, t: Numeric, y: Values, p: Values) -> Callable[[Array], Values]:
        """From a trace of infection, in the infected and then in each delayed value, to the state.

        Delayed values that `y` lacks are at rest.
        """
        faint = self.faint(jnp.result_type(*y.values()))
        base = Delayed(self.equations).sources(t, y, p) | y
        base |= {name: base[name] + faint for name in (*self.infected, *self.form.vanishing)}
        return lambda trace: (
            base | {k: base[k] + x for k, x in self.layout.split(trace, self.traced).items()}
        )

    def check_smooth(self, name: str, others: Array, p: Values) -> None:
        if not _is_smooth(self, p, others):
            raise InputError(
                f"the rates of {name} have no finite slope at the disease-free state, as with "
                "sqrt(I) or a population of zero, so there is no exponent; use `extinction`"
            )


def _check_triggers(equations: Equations, infected: tuple[str, ...]) -> None:
    """A trigger that watches the infection stays quiet while there is only a trace of it."""
    if not equations.triggers:
        return
    labels = {name: "infected" if name in infected else "other" for name in equations.states}
    graph = Graph.flat(equations.tests, 0.0, *equations.blank())
    marks = graph.dependence("", labels, "").of
    cycles = any(each.name in ("sin", "cos", "rem") for each in graph.operations)
    for trigger, test in zip(equations.triggers, graph.results, strict=True):
        if "infected" not in marks(test) and (marks(test) or cycles):
            raise InputError(
                f"event {trigger.number} can come with no infection about, so it shapes the state "
                "that an infection invades, which R0 and the exponent cannot follow; give it "
                "times with every, or use `extinction` or `stationary`"
            )


def infected_of(model: Model) -> tuple[str, ...]:
    if not model.infected:
        raise InputError(
            f"{model.name} does not say which compartments carry the infection; "
            'add infected = ["I"], at the top of a model file'
        )
    return model.infected


@functools.lru_cache(maxsize=64)
def _form(equations: Equations, infected: tuple[str, ...]) -> Form:
    kinks: list[Operation] = []
    p, zero = equations.blank()[1], frozenset(["zero"])

    def rule(operation: Operation, operands: list[Marks]) -> Marks:
        zeros = [x == zero for x in operands]
        if operation.name in _KINKS and any(zeros):
            kinks.append(operation)
        picks = operation.name in _PICKING or (operation.name == "concatenate" and all(zeros))
        if vanishes(operation, zeros) or (equations.groups and picks and zeros[0]):
            return zero
        state = [x - {"zero", "t", "random"} for x in operands]
        return linearity(operation, state) | (frozenset().union(*operands) & {"t", "random"})

    def marks_of(function: Callable[..., PyTree], labels: dict[str, str]) -> dict[PyTree, Marks]:
        graph = Graph.flat(function, 0.0, equations.layout.filled(labels), p)
        return graph.dependence("t", labels, "", rule=rule).by_output

    labels = {name: "zero" if name in infected else "y" for name in equations.compartments}
    sources = marks_of(
        lambda t, y, p: {
            name: delay.of(t, *equations.namespaces(t, y, p))
            for name, delay in equations.delays.items()
        },
        labels,
    )
    labels |= {name: "zero" if sources[name,] == zero else "past" for name in equations.delays}
    shocks = marks_of(equations.diffusion, labels)
    drift = marks_of(
        equations.drift_with_pulses, dict.fromkeys(equations.hidden, "random") | labels
    )
    marks = frozenset().union(*(drift[k,] for k in equations.compartments if k not in infected))
    marks |= {"t"} if equations.timetable else set()
    if "past" in marks:
        marks = marks.union(*sources.values())
    vanishing = tuple(name for name in equations.delays if labels[name] == "zero")
    linear = not any(isinstance(mark, Nonlinear) for mark in marks)
    moved = [k for k, x in shocks.items() if x != zero]
    moved += [k for k, x in marks_of(equations.jump_means, labels).items() if x != zero]
    random = "random" in marks or any(name in labels.keys() - infected for _, name in moved)
    still = frozenset(k for k, x in shocks.items() if x == zero)
    return Form(linear, "t" in marks, "past" in marks, random, bool(kinks), vanishing, still)


@compiled_quickly(static=1)
def _sources(free: DiseaseFree, p: Values) -> tuple[Array, Array]:
    """Whether infection arises from nothing, and which of the others it could come from."""
    layout, owners = free.layout, free.layout.owners(free.others)
    some, few = 0.3 + 0.01 * jnp.asarray(owners), jnp.full(free.size, 0.1)
    some *= ~layout.mask(free.others, free.absent)
    times, p = free.t_start + jnp.array([0, 0.37, 11.3, 1e3]), jax.lax.stop_gradient(p)

    def arising(others: Array) -> Array:
        def at(t: Numeric) -> Array:
            y = free.whole(others)
            fields = [free.equations.rates(t, y, p), *free.equations.diffusion(t, y, p).values()]
            fields.append(free.equations.pulse_means(t, y, p))
            named = free.equations.namespaces(t, y, p)
            # A jump that needs the infected in order to happen still brings in a fixed number.
            busy = free.equations.namespaces(t, free.whole(others, few), p)
            for jump in free.equations.jumps:
                happens = jnp.any(jump.rate(t, *busy) != 0)
                fields.append(
                    {k: happens * x for k, x in jump.mean_moves(t, *named, layout).items()}
                )
            return abs(jnp.stack([layout.vector(x, free.infected, float) for x in fields])).sum()

        return jax.vmap(at)(times).sum()

    def totals(cells: Array) -> Array:
        return jax.ops.segment_sum(cells, owners, len(free.others)) if layout else cells

    def inflow(size: Array, infected: Array) -> Array:
        rates = jax.vmap(lambda t: free.rates(t, size * some, p, infected * few))(times)
        return totals(rates.mean(axis=0))

    sizes, present = jnp.array([1e-9, 1e-9, 1e9, 1e9]), jnp.array([1.0, 0, 1, 0])
    empty, unfed, full, spared = jax.vmap(inflow)(sizes, present)
    # A stage of the infection fills from the infected alone, where S is born or left empty.
    is_stage = empty > 1e3 * abs(unfed)
    slope = jax.grad if allows_reverse_mode(free.equations, free.equations) else jax.jacfwd
    feeds = totals(abs(slope(arising)(some))) != 0
    return arising(some) > 0, feeds & is_stage & ~(full < spared)


@compiled_quickly(static=1)
def _is_smooth(free: DiseaseFree, p: Values, others: Array) -> Array:
    y, t = free.whole(others, jnp.ones(free.size)), jnp.asarray(free.t_start, float)
    fields = free.equations.drift, free.equations.diffusion
    found = free.along(lambda x: [each(t, x, p) for each in fields], y, at_zero=True)
    return jnp.isfinite(jnp.concatenate(list(map(jnp.ravel, jax.tree.leaves(found))))).all()
