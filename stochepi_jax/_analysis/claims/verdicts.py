"""From numbers with error bars to true, false or undecided, and from those to a verdict."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..._base.types import Numeric
from ..._model.claim import MEASURED, Statement, comparisons_in
from ..._model.quantities import Hidden
from ..._model.syntax.tree import Call, Name, Node
from .exact import Exact
from .measured import ROUNDING, Measured, stationary_parts

TRUE, UNDECIDED, FALSE = 1, 0, -1
# In standard errors: how far on the wrong side refutes, and how near counts as attained.
REFUTING, ATTAINED = 5.0, 3.0
# A bound is not said to be attained by a measurement rougher than this share of its size.
_PRECISE = 0.02


class Finding(NamedTuple):
    """About one comparison, at each point. `excess` is how far it fails, over what would refute."""

    truth: np.ndarray
    sides: tuple[Measured, Measured]
    attained: np.ndarray
    excess: np.ndarray


class Judge:
    """Without `measured`, whatever needs paths is undecided."""

    def __init__(
        self, statement: Statement, exact: Exact, measured: Mapping[str, Measured] | None = None
    ) -> None:
        self.statement, self.exact, self.measured = statement, exact, measured
        self._values = {name: each.value for name, each in (measured or {}).items()}
        self._value = exact.evaluator(statement, self._values)

    def conditions(self) -> np.ndarray:
        return self.truth(Call("and", tuple(self.statement.conditions)))

    def conclusion(self) -> np.ndarray:
        return self.truth(Call("and", tuple(self.statement.conclusions)))

    def verdicts(self) -> np.ndarray:
        met, concluded = self.conditions(), self.conclusion()
        cases = [met == FALSE, met == UNDECIDED, concluded == TRUE, concluded == FALSE]
        return np.select(cases, ["not applicable", "undecided", "holds", "violated"], "undecided")

    def excess(self) -> np.ndarray:
        parts = [part for node in self.statement.conclusions for part in comparisons_in(node)]
        found = [self.finding(part).excess for part in parts]
        return np.nan_to_num(found, nan=-np.inf).max(axis=0)

    def truth(self, node: Node) -> np.ndarray:
        match node:
            case Call("and", parts):
                return functools.reduce(np.minimum, map(self.truth, parts), self._each(TRUE))
            case Call("or", parts):
                return functools.reduce(np.maximum, map(self.truth, parts))
            case Call("not", (part,)):
                return -self.truth(part)
        return self.finding(node).truth

    @np.errstate(all="ignore")
    def finding(self, node: Node) -> Finding:
        if self.measured is None and self.statement.needs([node], *MEASURED):
            nan = self._each(np.nan)
            left, right = (
                self._side(side)
                if side and not self.statement.needs([side], *MEASURED)
                else _exactly(nan)._replace(step_error=nan)
                for side in (node.arguments if isinstance(node, Call) else (None, None))
            )
            return Finding(self._each(UNDECIDED), (left, right), self._each(False), nan)
        found, zero = self.measured or {}, _exactly(self._each(0.0))
        match node:
            case Name(name) if self.statement.kind(name) == "always":
                share = _compared("<=", found[name], zero)
                truth = np.where(found[name].value == 0, TRUE, np.minimum(share.truth, UNDECIDED))
                return share._replace(truth=truth, attained=self._each(False))
            case Call(test, (left, right)):
                return _compared(test, self._side(left), self._side(right))
        invades, stays, present = (
            _compared(">", found[name], zero)
            for name in (Hidden("exponent"), Hidden("decay"), Hidden("infected"))
        )
        settled = np.all([found[x].settled for x in stationary_parts(self.statement)], axis=0)
        exists = (invades.truth == TRUE) & (present.truth == TRUE) & settled
        fades = (invades.truth == FALSE) & (stays.truth == FALSE)
        truth = np.select([exists, fades], [TRUE, FALSE], UNDECIDED)
        return invades._replace(truth=truth, excess=np.minimum(invades.excess, stays.excess))

    def _each(self, value: Numeric) -> np.ndarray:
        return np.full(self.exact.size, value)

    def _side(self, node: Node) -> Measured:
        """The errors of the quantities in it add up, since they come from the same paths."""
        side = _exactly(self._value(node))
        for name in self.statement.needs([node], *MEASURED):
            own = (self.measured or {})[name]
            nudge = np.maximum(own.stderr, 1e-6 * own.size)
            moved = self.exact.evaluator(self.statement, {**self._values, name: own.value + nudge})
            slope = (moved(node) - side.value) / nudge
            side = Measured(
                side.value,
                side.stderr + abs(slope) * own.stderr,
                side.step_error + slope * own.step_error,
                side.bias + abs(slope) * own.bias,
                side.size + abs(slope) * own.size,
                side.settled & own.settled,
                side.sound & own.sound,
            )
        return side


def _exactly(value: np.ndarray) -> Measured:
    zero, yes = np.zeros(len(value)), np.ones(len(value), bool)
    return Measured(value, zero, zero, zero, zero, yes, yes)


def _compared(test: str, left: Measured, right: Measured) -> Finding:
    gap = left.value - right.value
    wrong = gap if "<" in test else -gap if ">" in test else abs(gap)
    stderr, size = left.stderr + right.stderr, left.size + right.size
    rounding = ROUNDING * np.nan_to_num(abs(left.value) + abs(right.value), posinf=0)
    bias, is_exact = left.bias + right.bias + rounding, size == 0
    near, far = ATTAINED * stderr + bias, REFUTING * stderr + bias
    attained = (abs(wrong) <= near) & (is_exact | (near <= _PRECISE * size))
    false = (wrong > far) & left.sound & right.sound
    true = wrong < -near
    if test in ("<", ">"):
        false |= attained & is_exact
    else:
        true |= attained
    truth = np.select([true, false], [TRUE, FALSE], UNDECIDED)
    sign = -1 if test == "!=" else 1
    return Finding(sign * truth, (left, right), attained, sign * wrong / np.maximum(far, 1e-300))
