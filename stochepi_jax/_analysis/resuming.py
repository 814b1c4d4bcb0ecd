"""All that a run's answer depends on, so that a checkpoint serves that run alone."""

import contextlib
import hashlib
import os
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from .._core.equations import Equations, Values
from .._core.model import Model
from .._engine.checkpoint import Checkpoint, opened
from .._results.record import python_source
from .plan import Plan

Place = str | os.PathLike[str] | None


@contextlib.contextmanager
def resumable(path: Place, plan: Plan, **more: Any) -> Iterator[Plan]:
    if path is not None:
        plan.require_known("checkpoint=")
    settings = {
        **plan.grid._asdict(),
        **{name: getattr(plan, name) for name in ("paths", "seed", "float64", "tolerance")},
        "solver": plan.scheme.name,
        "track": plan.equations.rows[len(plan.model.compartments) :],
    }
    settings = {"dt": plan.grid.dt, **settings} | {
        "choice of settings": sorted(plan.given & {"paths", "t_end"})
    }
    with checkpoint_for(path, plan.model, more | settings) as checkpoint:
        yield plan.but(checkpoint=checkpoint)


@contextlib.contextmanager
def checkpoint_for(path: Place, model: Model, settings: Mapping[str, Any]) -> Iterator[Checkpoint]:
    if path is None:
        yield Checkpoint()
        return
    tables = model.equations.covariates
    own = {
        "command": settings["command"],
        "compartments": model.compartments,
        **{f"parameter {name}": value for name, value in model.parameters.items()},
        **{f"initial {name}": [value] for name, value in model.initial.items()},
        "infected": model.infected,
        "signed": model.signed,
        "model's text": model.about.file or ("" if model.about.equations else python_source(model)),
        "covariates": tables and digest_of(tables.times, tables.values),
        "equations": _fingerprint(model),
    }
    with opened(path, own | dict(settings)) as checkpoint:
        yield checkpoint


def digest_of(*arrays: Any) -> str:
    return hashlib.sha256(b"".join(np.asarray(each).tobytes() for each in arrays)).hexdigest()


def _fingerprint(model: Model) -> list[float]:
    """The size of the coefficients at many states and times. Unlike code, it can be compared."""
    shares = np.sin(np.arange(64 * (1 + len(model.equations.states)))).reshape(64, -1) ** 2
    times = model.run.t_start + shares[:, 0] * (model.run.t_end - model.run.t_start)
    states = (sum(map(abs, model.initial.values())) or 1.0) * shares[:, 1:] ** 2
    with jax.core.eval_context(), jax.enable_x64():
        return np.asarray(_sizes(model.equations, times, states, dict(model.parameters))).tolist()


@jax.jit(static_argnums=0)
def _sizes(equations: Equations, times: Any, states: Any, p: Values) -> Any:
    def at(t: Any, state: Any) -> Any:
        y = dict(zip(equations.states, state, strict=True))
        found = equations.coefficients(t, y, p), equations.drift(t, y, p)
        return jnp.nansum(abs(jnp.array(jax.tree.leaves(found))))

    return jax.vmap(at)(times, states)
