"""From a solver's name, or a diffrax solver, to all that the loop needs to know of it."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, TypeAlias

from .._base.errors import InputError, suggest
from .._base.graphs import is_traced
from .._base.types import Device, PyTree
from .._model.about import SOLVERS
from .._model.components.bounds import Bound
from .._model.components.inventory import Calculus
from .._model.equations import Equations
from .._model.model import Model
from .._model.structure import capped_bounds
from .history import Delayed, slots_for
from .solvers.base import Solver
from .solvers.cell_splitting import CellSplitting, GuardedCellSplitting
from .solvers.platen import Platen
from .solvers.splitting import BentSplitting, GuardedSplitting, Splitting
from .tuning import CPU, Tuning, tuning_for

if TYPE_CHECKING:
    import diffrax

Choice: TypeAlias = "str | diffrax.AbstractSolver"
_STEPS_IN_A_TRACED_LAG = 250


@dataclass(frozen=True)
class Scheme:
    """A solver. `fast_path` is a cheaper one that agrees with it while its own state is >= 0.

    One `on_trial` is a fast path alone, and a path fails where it would have needed a guard.
    """

    name: str
    solver: Solver
    calculus: Calculus = "ito"
    fast_path: Solver | None = None
    tuning: Tuning = CPU
    history_slots: int = 0
    antithetic: bool = False
    on_trial: bool = False

    def on(self, equations: Equations, milstein: bool = False) -> "Scheme":
        """The same kind of solver, for equations that were derived from the model's."""
        if self.name == "exact" and not equations.counts:
            raise InputError(
                "the solver exact follows whole people, and this needs steps; use auto"
            )
        if self.name == "auto":
            capped = self.solver.capped if isinstance(self.solver, GuardedSplitting) else ()
            own = replace(self, **_guarded(equations, capped, milstein), on_trial=False)
            return own.without_guards() if self.on_trial else own
        solver = self.solver.on(equations)
        return self if solver is self.solver else replace(self, solver=solver, calculus="ito")

    def without_guards(self) -> "Scheme":
        """The fast path on trial, if there is one. It compiles in half the time."""
        if self.fast_path is None:
            return self
        return replace(self, solver=self.fast_path, fast_path=None, on_trial=True)

    def for_large_noise(self, equations: Equations) -> "Scheme":
        """The same solver, with a fast path that bends the noise too, where there is one."""
        plain = self.fast_path
        if type(plain) is not Splitting or not equations.noises:
            return self
        return replace(self, fast_path=BentSplitting(plain.domain, plain.milstein))

    @property
    def is_guarded(self) -> bool:
        return isinstance(self.solver, GuardedSplitting)


def scheme_for(solver: Choice, model: Model, dt: float, device: Device) -> Scheme:
    slots, scheme = history_slots_for(model, dt), _named(solver, model)
    _check_takes_directions(scheme, model.equations)
    return replace(scheme, tuning=tuning_for(device), history_slots=slots)


def history_slots_for(model: Model, dt: float) -> int:
    lags = list(Delayed(model.equations).lags(dict(model.parameters)).values())
    steps = _STEPS_IN_A_TRACED_LAG if is_traced(lags) else float(max(lags, default=0)) / dt
    return slots_for(steps, model.equations.discrete) * bool(lags)


def _check_takes_directions(scheme: Scheme, equations: Equations) -> None:
    needs_columns = scheme.solver.increments > 1 or scheme.solver.assumes_commuting_noise
    if needs_columns and equations.noises_by_label:
        raise InputError(
            f"{scheme.name} needs the slope of each label's noise along every other's, and "
            f"{equations.noises_by_label[0]} is drawn for each label; use the solver auto or euler"
        )


def _named(solver: Choice, model: Model) -> Scheme:
    equations = model.equations
    match solver:
        case "auto":
            return Scheme(solver, **_guarded(equations, capped_bounds(equations), milstein=False))
        case "exact":
            if reason := why_not_exact(equations):
                raise InputError(
                    f"the solver exact simulates whole people event by event, and {reason}"
                )
            return Scheme(solver, Splitting(()))
        case "weak2":
            return Scheme(solver, Platen())
        case str() if solver not in SOLVERS:
            raise InputError(f"no solver '{solver}'; {suggest(solver, SOLVERS)}")
    return _from_diffrax(solver, model)


def _from_diffrax(solver: Choice, model: Model) -> Scheme:
    from .solvers import from_diffrax

    match solver:
        case "euler":
            return Scheme(solver, from_diffrax.euler())
        case "milstein":
            return Scheme(solver, from_diffrax.milstein(model.equations))
    if adopted := from_diffrax.adopt(solver, model):
        return Scheme(type(solver).__name__, *adopted)
    raise InputError(
        f"solver must be one of {', '.join(SOLVERS)} or a diffrax solver such as diffrax.Heun(), "
        f"not {solver!r}"
    )


def why_not_exact(equations: Equations) -> str:
    """The reason, with what to do about it, if Gillespie's method cannot simulate them."""
    if not equations.counts:
        return 'this model has none; write it as flows, with demographic = "counts"'
    parts = {
        "a random rate changes between events": equations.random_rates,
        "a delay needs the past": equations.delays,
        "this model's steps are part of it": equations.discrete,
    }
    return next((f"{reason}; use the solver auto" for reason, part in parts.items() if part), "")


def _guarded(equations: Equations, capped: tuple[Bound, ...], milstein: bool) -> dict[str, PyTree]:
    domain = equations.domain
    if equations.counts:
        return {"solver": Splitting(()), "fast_path": None}
    own = domain, milstein, tuple(x for x in capped if x in domain)
    if not equations.groups:
        return {"solver": GuardedSplitting(*own), "fast_path": Splitting(*own[:2])}
    # Among many cells with demographic noise, some guard nearly always acts.
    plain = None if equations.demographic else CellSplitting(*own[:2], equations=equations)
    return {"solver": GuardedCellSplitting(*own, equations=equations), "fast_path": plain}
