"""Small models with known answers, and the engine's noise in the open."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stochepi_jax as se
from stochepi_jax._solve.random.normals import Normals, Stream

ignore_accuracy = "ignore::stochepi_jax.AccuracyWarning"


def _growth(t, y, p):
    return {"I": p.r * y.I}


def _proportional(t, y, p):
    return {"B": {"I": p.s * y.I}}


def gbm(r=0.1, s=0.5, start=1.0, **options):
    return se.Model(
        _growth, _proportional, {"r": r, "s": s}, {"I": start}, infected=["I"], **options
    )


def normals(seed, paths, steps, channels=1, first_path=0, halved=False, dtype=np.float64):
    """Shape (steps, channels, paths)."""
    with jax.enable_x64():
        source = Normals.of(Stream.of(seed, first_path, halved), channels, paths)
        pairs = jax.vmap(lambda index: jnp.stack(source.pair(index, dtype)))
        return np.asarray(pairs(jnp.arange((steps + 1) // 2))).reshape(-1, channels, paths)[:steps]


def assert_mean(run, name, expected, at=-1, slack=0.0):
    """Within four standard errors, plus a stated allowance."""
    assert abs(run.mean[name][at] - expected) < 4 * run.stderr[name][at] + slack


def slope(steps, errors):
    return np.polyfit(np.log(steps), np.log(np.abs(errors)), 1)[0]


def coefficients(model, t=0.7, **state):
    """The drift and each noise's column, one row each, in float64."""
    with jax.enable_x64():
        y = {name: jnp.float64(value) for name, value in {**model.initial, **state}.items()}
        p = {name: jnp.float64(value) for name, value in model.parameters.items()}
        fields = [model.equations.drift(t, y, p), *model.equations.diffusion(t, y, p).values()]
        return np.array([[field.get(name, 0.0) for name in y] for field in fields])


def assert_estimates(estimate, truth, slack=0.0):
    """Within four standard errors, plus a stated allowance."""
    assert abs(estimate.value - truth) < 4 * estimate.stderr + slack, (estimate, truth)


def shared(name):
    """A public file that may not be copied here. The test skips where it is absent."""
    file = Path(__file__).parents[2] / "shared" / name
    if not file.is_file():
        pytest.skip(f"{file.name} is not beside this checkout")
    return file
