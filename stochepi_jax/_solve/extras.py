"""All that the loop does for a model beside calling the solver."""

from typing import NamedTuple

from .._model.equations import Equations
from .events.acting import Acting
from .events.base import Event
from .events.counts import Transitions
from .events.gamma import GammaFactor
from .events.jumping import Jumping
from .events.switching import Switching
from .events.timed import Timed
from .events.triggers import Triggers
from .history import Delayed, Memory


class Extras(NamedTuple):
    events: tuple[Event, ...]
    memory: Memory | None
    timed: Timed | None = None
    triggers: Triggers | None = None


def extras_of(equations: Equations) -> Extras:
    if equations.extras is not None:
        return equations.extras
    events: list[Event] = [Switching(equations, equations.regimes)] if equations.regimes else []
    events += [GammaFactor(equations, rate) for rate in equations.gammas]
    events += [Jumping(equations, jump) for jump in equations.jumps]
    events += [Transitions(equations)] * equations.counts
    memory = Delayed(equations) if equations.delays else None
    triggers = Triggers(equations) if equations.triggers else None
    return Extras(tuple(events), memory, timed_of(equations), triggers)


def timed_of(equations: Equations) -> Timed | None:
    if not (timetable := equations.timetable):
        return None
    return Timed(equations, timetable, tuple(Acting(equations, x) for x in timetable.actions))
