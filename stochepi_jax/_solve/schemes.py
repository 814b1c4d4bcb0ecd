"""From a solver's name, or a diffrax solver, to all that the loop needs to know of it."""

from dataclasses import dataclass, replace

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp

from .._base.errors import InputError, suggest
from .._base.graphs import is_traced
from .._base.types import Device, PyTree
from .._model.about import SOLVERS
from .._model.equations import Bound, Calculus, Equations
from .._model.model import Model
from .._model.structure import capped_bounds
from .history import Delayed, slots_for
from .solvers.cell_splitting import CellSplitting, GuardedCellSplitting
from .solvers.platen import Platen
from .solvers.splitting import BentSplitting, GuardedSplitting, Splitting
from .tuning import CPU, Tuning, tuning_for

Solver = diffrax.AbstractSolver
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

    @property
    def increments(self) -> int:
        """How many normals a noise needs each step: W, and perhaps the Lévy areas H and K."""
        area = getattr(self.solver, "minimal_levy_area", diffrax.AbstractBrownianIncrement)
        if issubclass(area, diffrax.AbstractSpaceTimeTimeLevyArea):
            return 3
        return 2 if issubclass(area, diffrax.AbstractSpaceTimeLevyArea) else 1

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
        needs_noise = self.solver.term_structure is not diffrax.AbstractTerm
        if needs_noise and not equations.noises:
            return replace(self, solver=diffrax.Euler(), calculus="ito")
        return self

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

    def check_forgets(self, state: PyTree) -> None:
        """Events, filters and rescaling move a path between steps, so no solver may recall it."""
        harmless = Splitting | GuardedSplitting | diffrax.AbstractRungeKutta
        if jax.tree.leaves(state) and not isinstance(self.solver, harmless):
            raise InputError(
                f"{self.name} builds on its earlier steps, and ours must each stand alone; "
                "try diffrax.Heun()"
            )

    @property
    def is_guarded(self) -> bool:
        return isinstance(self.solver, GuardedSplitting)

    @property
    def assumes_commuting_noise(self) -> bool:
        return isinstance(self.solver, diffrax.ItoMilstein | diffrax.StratonovichMilstein)


def scheme_for(
    solver: str | diffrax.AbstractSolver, model: Model, dt: float, device: Device
) -> Scheme:
    lags = list(Delayed(model.equations).lags(dict(model.parameters)).values())
    steps = _STEPS_IN_A_TRACED_LAG if is_traced(lags) else float(max(lags, default=0)) / dt
    slots = slots_for(steps, model.equations.discrete) * bool(lags)
    scheme = _named(solver, model)
    _check_takes_directions(scheme, model.equations)
    return replace(scheme, tuning=tuning_for(device), history_slots=slots)


def _check_takes_directions(scheme: Scheme, equations: Equations) -> None:
    needs_columns = scheme.increments > 1 or scheme.assumes_commuting_noise
    if needs_columns and equations.noises_by_label:
        raise InputError(
            f"{scheme.name} needs the slope of each label's noise along every other's, and "
            f"{equations.noises_by_label[0]} is drawn for each label; use the solver auto or euler"
        )


def _named(solver: str | diffrax.AbstractSolver, model: Model) -> Scheme:
    if isinstance(solver, diffrax.AbstractSolver):
        return _adopted(solver, model)
    equations = model.equations
    match solver:
        case "auto":
            return Scheme(solver, **_guarded(equations, capped_bounds(equations), milstein=False))
        case "euler":
            return Scheme(solver, diffrax.Euler())
        case "milstein":
            return Scheme(solver, diffrax.ItoMilstein() if equations.noises else diffrax.Euler())
        case "exact":
            if reason := why_not_exact(equations):
                raise InputError(
                    f"the solver exact simulates whole people event by event, and {reason}"
                )
            return Scheme(solver, Splitting(()))
        case "weak2":
            return Scheme(solver, Platen())
        case str():
            raise InputError(f"no solver '{solver}'; {suggest(solver, SOLVERS)}")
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


def _adopted(solver: Solver, model: Model) -> Scheme:
    name = type(solver).__name__
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        raise InputError(f"{name} serves adaptive steps, and ours are fixed; pass the solver in it")
    if isinstance(solver, diffrax.AbstractRungeKutta):
        # Its usual loop over the stages has no forward mode.
        solver = eqx.tree_at(lambda x: x.scan_kind, solver, "bounded", is_leaf=lambda x: x is None)
    if not model.noises:
        if solver.term_structure is not diffrax.AbstractTerm:
            raise InputError(f"{name} does not fit a model without noise; try diffrax.Tsit5()")
        return Scheme(name, solver)
    if isinstance(solver, diffrax.AbstractFosterLangevinSRK):
        raise InputError(f"{name} solves Langevin equations alone; try diffrax.Heun()")
    if isinstance(solver, diffrax.AbstractSRK) and solver.tableau.is_additive_noise():
        if not _additive(model):
            raise InputError(
                f"{name} needs noise that does not depend on the state; try diffrax.Heun()"
            )
        return Scheme(name, solver)
    if isinstance(solver, diffrax.AbstractItoSolver):
        return Scheme(name, solver, "ito")
    if isinstance(solver, diffrax.AbstractStratonovichSolver):
        return Scheme(name, solver, "stratonovich")
    raise InputError(
        f"{name} is not a solver for equations with noise; try diffrax.Heun() or solver='auto'"
    )


def _additive(model: Model) -> bool:
    """Whether the noise is free of the state, by the test that diffrax itself applies."""
    y, p = model.equations.blank(jnp.ones(()))[0], dict(model.parameters)
    _, slopes = eqx.filter_jvp(lambda y: model.equations.diffusion(0.0, y, p), (y,), (y,))
    return not jax.tree.leaves(slopes)
