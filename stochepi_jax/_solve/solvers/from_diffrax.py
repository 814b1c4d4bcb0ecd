"""The solvers of diffrax. It takes as long to import as JAX does, so only they wait for it."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp

from ..._base.errors import InputError
from ..._base.types import Numeric, PyTree
from ..._model.components.inventory import Calculus
from ..._model.equations import Equations, Values
from ..._model.model import Model
from ..clock import Clock
from ..terms import Drift, Increments, Noise, Terms
from .base import Solver, StepResult

_INCREMENTS = (diffrax.BrownianIncrement, diffrax.SpaceTimeLevyArea, diffrax.SpaceTimeTimeLevyArea)


class DiffraxSolver(Solver):
    """A fixed-step solver of diffrax's. A path fails where an implicit step does."""

    solver: diffrax.AbstractSolver

    @property
    def increments(self) -> int:
        area = getattr(self.solver, "minimal_levy_area", diffrax.AbstractBrownianIncrement)
        if issubclass(area, diffrax.AbstractSpaceTimeTimeLevyArea):
            return 3
        return 2 if issubclass(area, diffrax.AbstractSpaceTimeLevyArea) else 1

    @property
    def assumes_commuting_noise(self) -> bool:
        return isinstance(self.solver, diffrax.ItoMilstein | diffrax.StratonovichMilstein)

    def on(self, equations: Equations) -> Solver:
        needs_noise = self.solver.term_structure is not diffrax.AbstractTerm
        return euler() if needs_noise and not equations.noises else self

    def init(self, terms: Terms, t0: Numeric, t1: Numeric, y0: Values, args: Values) -> PyTree:
        state = self.solver.init(_in_diffrax(terms), t0, t1, y0, args)
        # Events, filters and rescaling move a path between steps, so no solver may recall it.
        if jax.tree.leaves(state) and not isinstance(self.solver, diffrax.AbstractRungeKutta):
            raise InputError(
                f"{type(self.solver).__name__} builds on its earlier steps, and ours must each "
                "stand alone; try diffrax.Heun()"
            )
        return state

    def step(
        self, terms: Terms, t0: Numeric, t1: Numeric, y0: Values, args: Values, solver_state: PyTree
    ) -> StepResult:
        # The path may have been moved since the last step, so its last slope is of no use.
        y, _, _, state, result = _in_either_mode(self.solver).step(
            _in_diffrax(terms), t0, t1, y0, args, solver_state, made_jump=True
        )
        if isinstance(self.solver, diffrax.AbstractImplicitSolver):
            solved = result == diffrax.RESULTS.successful
            y = {name: jnp.where(solved, value, jnp.nan) for name, value in y.items()}
        return y, state


def euler() -> Solver:
    return DiffraxSolver(diffrax.Euler())


def milstein(equations: Equations) -> Solver:
    return DiffraxSolver(diffrax.ItoMilstein()).on(equations)


def adopt(solver: PyTree, model: Model) -> tuple[Solver, Calculus] | None:
    """A user's solver and the calculus that it converges in, or None if it is not diffrax's."""
    if not isinstance(solver, diffrax.AbstractSolver):
        return None
    calculus = _checked_calculus(solver, model)
    # Stored fingerprints hold the first kind as changed, and the stochastic kind as it was given.
    is_plain = isinstance(solver, diffrax.AbstractRungeKutta)
    return DiffraxSolver(_in_either_mode(solver) if is_plain else solver), calculus


def _in_either_mode(solver: diffrax.AbstractSolver) -> diffrax.AbstractSolver:
    """The usual loop over a solver's stages has no forward mode."""
    if not isinstance(solver, diffrax.AbstractRungeKutta | diffrax.AbstractSRK):
        return solver
    kind = "lax" if isinstance(solver, diffrax.AbstractSRK) else "bounded"
    return eqx.tree_at(lambda x: x.scan_kind, solver, kind, is_leaf=lambda x: x is None)


def _checked_calculus(solver: diffrax.AbstractSolver, model: Model) -> Calculus:
    name = type(solver).__name__
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        raise InputError(f"{name} serves adaptive steps, and ours are fixed; pass the solver in it")
    if not model.noises:
        if solver.term_structure is not diffrax.AbstractTerm:
            raise InputError(f"{name} does not fit a model without noise; try diffrax.Tsit5()")
        return "ito"
    if isinstance(solver, diffrax.AbstractFosterLangevinSRK):
        raise InputError(f"{name} solves Langevin equations alone; try diffrax.Heun()")
    if isinstance(solver, diffrax.AbstractSRK) and solver.tableau.is_additive_noise():
        if not _additive(model):
            raise InputError(
                f"{name} needs noise that does not depend on the state; try diffrax.Heun()"
            )
        return "ito"
    if isinstance(solver, diffrax.AbstractItoSolver):
        return "ito"
    if isinstance(solver, diffrax.AbstractStratonovichSolver):
        return "stratonovich"
    raise InputError(
        f"{name} is not a solver for equations with noise; try diffrax.Heun() or solver='auto'"
    )


def _additive(model: Model) -> bool:
    """Whether the noise is free of the state, by the test that diffrax itself applies."""
    y, p = model.equations.blank(jnp.ones(()))[0], dict(model.parameters)
    _, slopes = eqx.filter_jvp(lambda y: model.equations.diffusion(0.0, y, p), (y,), (y,))
    return not jax.tree.leaves(slopes)


class _VectorField(eqx.Module):
    equations: Equations = eqx.field(static=True)
    calculus: Calculus = eqx.field(static=True)
    clock: Clock

    def __call__(self, t: Numeric, y: Values, p: Values) -> Values:
        return Drift(self.equations, self.calculus, self.clock).vf(t, y, p)


class _NoiseTerm(diffrax.AbstractTerm):
    equations: Equations = eqx.field(static=True)
    clock: Clock
    increments: Increments

    def vf(self, t: Numeric, y: Values, args: Values) -> tuple[Values, ...]:
        return Noise(self.equations, self.clock, self.increments).vf(t, y, args)

    def contr(self, t0: Numeric, t1: Numeric, use_levy: bool = False, **kwargs: PyTree) -> Numeric:
        if not use_levy:
            return self.increments[0]
        return _INCREMENTS[len(self.increments) - 1](t1 - t0, *self.increments)

    def prod(self, vf: tuple[Values, ...], control: tuple[Numeric, ...]) -> Values:
        return Noise(self.equations, self.clock, self.increments).prod(vf, control)


def _in_diffrax(terms: Terms) -> diffrax.AbstractTerm:
    drift = diffrax.ODETerm(_VectorField(*terms.drift))
    return diffrax.MultiTerm(drift, _NoiseTerm(*terms.noise)) if terms.noise else drift
