"""Checkpoints of format 1: how their work is laid out, and when they tell one model from another.

Such a file has no fingerprints, but the model's text and the size of its rates at 64 states. What
is computed here must stay exactly as those files have it.
"""

import hashlib
import inspect
import re
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.graphs import eagerly
from .._base.types import Json, Numeric, PyTree, Record
from .._model.equations import Equations, Values
from .._model.fingerprint import user_code_in
from .._model.model import Model
from .._results.record import python_source
from .packing import Entries


def upgrade(entries: Entries) -> Entries:
    """Lay out the work of ensembles and estimates as the runner keeps it. A fit's is unchanged."""
    upgraded = dict(entries)
    for key, leaves in entries.items():
        if key.startswith("ensemble"):
            upgraded[key] = _of_ensemble(leaves)
        elif starts := re.match(r"range\((\d+), (\d+), (\d+)\)", key):
            upgraded[key] = _of_estimate(range(*map(int, starts.groups())), leaves)
    return upgraded


def _of_ensemble(leaves: list[Numeric]) -> list[Numeric]:
    done, moments, rest = leaves[0], leaves[1:6], leaves[12:]
    failed, left_domain, lost_time, rebounded, rounded, underflowed = leaves[6:12]
    # The moments of antithetic pairs stood among the arrays, after the first three.
    pairs, arrays = rest[3:-2] or [0, *[np.nan] * 4], rest[:3] + rest[-2:]
    health = done, failed, left_domain, lost_time, underflowed, rebounded, rounded
    return [done, *moments, *pairs, *arrays, *health]


def _of_estimate(starts: range, leaves: list[Numeric]) -> list[Numeric]:
    """Each group of points had two counts, means and summed squares, and five totals of health."""
    found = leaves[:1]
    for group in range(len(leaves) // 11):
        own = leaves[1 + 11 * group : 12 + 11 * group]
        for count, mean, squares in (own[:3], own[3:6]):
            found += [count, mean, np.sqrt(squares), np.nan * mean, np.nan * mean]
        batches = np.clip(leaves[0] - group * len(starts), 0, len(starts))
        paths = min(batches * starts.step, starts.stop - starts.start)
        found += [paths + 0 * own[6], *own[6:], 0 * own[6]]
    return found


def recorded_of_model(model: Model) -> Record:
    tables = model.equations.covariates
    content = tables and tables.times.tobytes() + tables.values.tobytes()
    return {
        "model's text": model.about.file or ("" if model.about.equations else python_source(model)),
        "covariates": content and hashlib.sha256(content).hexdigest(),
        "equations": _sizes_of_rates(model),
    }


def why_not_told_apart(model: Model, objects: Mapping[str, Json]) -> str:
    """Empty if the model's text settles all that the user's functions compute."""
    if any(user_code_in(objects)):
        return "it holds nothing of a law written in Python"
    equations = model.equations
    functions = list(user_code_in(equations))
    if not functions:
        return ""
    in_text = [equations.user_drift, equations.user_diffusion]
    if equations.features or any(function not in in_text for function in functions):
        return "it holds too little of any part beside a drift and a diffusion"
    if model.about.equations or model.about.file or not python_source(model):
        return "it does not hold the functions' source"
    for function in functions:
        if outside := _outside_names(function):
            return f"it does not hold the value of {outside[0]}"
    return ""


def _outside_names(function: object) -> list[str]:
    """Those that a function's source does not settle. Only JAX's and NumPy's are taken as fixed."""
    if not inspect.isfunction(function) or function.__defaults__ or function.__kwdefaults__:
        return ["a function's defaults or attributes"]
    codes, names = [function.__code__], list(function.__code__.co_freevars)
    for code in codes:
        codes += filter(inspect.iscode, code.co_consts)
        for name in filter(function.__globals__.__contains__, code.co_names):
            value = function.__globals__[name]
            fixed = inspect.ismodule(value) and value.__name__.split(".")[0] in (
                "jax",
                "numpy",
                "math",
            )
            names += [name] * (not fixed)
    return names


def _sizes_of_rates(model: Model) -> list[float]:
    shares = np.sin(np.arange(64 * (1 + len(model.equations.states)))).reshape(64, -1) ** 2
    times = model.run.t_start + shares[:, 0] * (model.run.t_end - model.run.t_start)
    states = (sum(map(abs, model.initial.values())) or 1.0) * shares[:, 1:] ** 2
    with eagerly():
        return np.asarray(_sizes(model.equations, times, states, dict(model.parameters))).tolist()


@jax.jit(static_argnums=0)
def _sizes(equations: Equations, times: Numeric, states: Numeric, p: Values) -> PyTree:
    def at(t: Numeric, state: Array) -> PyTree:
        y = dict(zip(equations.states, state, strict=True))
        found = equations.coefficients(t, y, p), equations.drift(t, y, p)
        return jnp.nansum(abs(jnp.array(jax.tree.leaves(found))))

    return jax.vmap(at)(times, states)
