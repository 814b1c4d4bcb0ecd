"""Small runs whose answers are known from formulas, to prove the hardware at hand."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from scipy import stats

from .._analysis.extinction import extinction_probability
from .._analysis.lyapunov import lyapunov
from .._analysis.simulate import simulate
from .._base.estimate import Estimate
from .._base.types import Numeric
from .._inference.likelihood import log_likelihood
from .._io.observations import Data
from .._model.flows import Flow
from .._model.model import Model
from .._runtime.workers import choose_devices
from .._solve.random.normals import box_muller, threefry

# A sound device misses by this many standard errors in one comparison of two million.
_STDERRS = 5
# A key, a counter and the result, as Salmon et al. (2011) publish them with Random123.
_THREEFRY = (0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)
_RATE, _SIGMA = 0.1, 0.5
_GROWING = Model(
    lambda t, y, p: {"I": p.r * y.I},
    lambda t, y, p: {"B": {"I": p.sigma * y.I}},
    {"r": _RATE, "sigma": _SIGMA},
    {"I": 1.0},
    infected=["I"],
)
_TIMES, _SEEN = np.arange(1.0, 9), np.array([0.9, 0.1, -0.6, 0.4, 1.2, 0.3, -0.9, -0.2])
_DECAY, _BLUR = 0.7, 0.5
_REVERTING = Model(
    lambda t, y, p: {"X": -p.r * y.X},
    lambda t, y, p: {"B": {"X": p.sigma}},
    {"r": _DECAY, "sigma": _SIGMA},
    {"X": 1.0},
    signed=["X"],
    observe={"x": f"normal(X, {_BLUR})"},
)


class Comparison(NamedTuple):
    quantity: str
    found: Numeric
    expected: Numeric
    allowed: Numeric


Check = Callable[[int], Iterator[Comparison]]


def noise(devices: int) -> Iterator[Comparison]:
    """The random words and their normals, on each device."""
    key, counter, known = (tuple(map(np.uint32, pair)) for pair in _THREEFRY)
    a, b = np.random.default_rng(0).integers(0, 2**32, (2, 4096), np.uint32)
    radius = np.sqrt(-2 * np.log(((a >> 1).astype(np.float32) + 0.5).astype(float) / 2**31))
    angle = (b << 1).view(np.int32) * np.pi / 2**32
    exact = np.where(b >> 31, -radius, radius) * [np.sin(angle), np.cos(angle)]
    wrong, errors = 0, []
    for device in dict.fromkeys(choose_devices(devices)):
        with jax.default_device(device):
            wrong += np.not_equal(jax.jit(threefry)(key, counter), known).sum()
            normals = jax.jit(box_muller)(a, b)
            errors.append(abs(np.array(normals) - exact).max())
    yield Comparison("wrong words of Threefry", wrong, 0, 0)
    yield Comparison("greatest error of a normal", np.max(errors), 0, 1e-5)


def ensemble(devices: int) -> Iterator[Comparison]:
    """Geometric Brownian motion, whose law is lognormal."""
    paths, law = 2**18, stats.lognorm(_SIGMA, scale=np.exp(_RATE - _SIGMA**2 / 2))
    run = simulate(_GROWING, t_end=1, dt=0.005, saves=2, paths=paths, devices=devices)
    allowed = _STDERRS * law.std() / paths**0.5
    yield Comparison("mean", run.mean["I"][-1], law.mean(), allowed)
    yield Comparison("sd", run.sd["I"][-1], law.std(), 1.5 * allowed)
    yield Comparison("median", run.quantile(0.5)["I"][-1], law.median(), 1.5 * allowed)


def matrix(devices: int) -> Iterator[Comparison]:
    """A product in float32, which a GPU would by default round to three digits."""
    rates = np.random.default_rng(0).uniform(0.5, 1.5, (64, 64)) / 64
    given = {"r": 1.0, "C": rates}, {"I": np.linspace(1, 2, 64)}
    model = Model(lambda t, y, p: {"I": p.r * (p.C @ y.I)}, None, *given, groups={"age": 64})
    options = {"solver": "euler", "float64": False, "by": "age", "devices": devices}
    run = simulate(model, t_end=1, dt=1, paths=256, **options)
    exact = given[1]["I"] + rates @ given[1]["I"]
    found = np.array([run.mean[f"I[{label}]"][-1] for label in model.groups["age"]])
    yield Comparison("greatest relative error", abs(found / exact - 1).max(), 0, 3e-6)


def counts(devices: int) -> Iterator[Comparison]:
    """People who leave at a fixed rate. Few and many are drawn in different ways."""
    people, paths = {"few": 12, "many": 50_000}, 2**16
    flows = {f"from_{k}": Flow(k, None, lambda t, y, p, k=k: p.r * y[k]) for k in people}
    model = Model.from_flows(flows, {"r": 0.5}, people, demographic="counts")
    run = simulate(model, t_end=1, dt=0.1, saves=2, paths=paths, solver="euler", devices=devices)
    for name, size in people.items():
        law = stats.binom(size, np.exp(-0.5))
        allowed = _STDERRS * law.std() / paths**0.5
        yield Comparison(f"mean of {size:,}", run.mean[name][-1], law.mean(), allowed)
        yield Comparison(f"sd of {size:,}", run.sd[name][-1], law.std(), allowed)


def exponent(devices: int) -> Iterator[Comparison]:
    found = lyapunov(_GROWING, devices=devices)
    yield _beside("r - σ²/2", found, _RATE - _SIGMA**2 / 2, 0.005)


def extinction(devices: int) -> Iterator[Comparison]:
    """First passage of geometric Brownian motion, by plain sampling and by splitting."""
    for level, share in ((0.5, 0.05), (0.08, 0.25)):
        method = "plain" if level > 0.1 else "splitting"
        options = {"t_end": 1, "dt": 0.01, "paths": 2**16, "devices": devices}
        found = extinction_probability(_GROWING, level, method=method, **options)
        exact = _chance_of_reaching(level, _SIGMA)
        yield _beside(method, found, exact, share * exact)


def particle_filter(devices: int) -> Iterator[Comparison]:
    data = Data(_TIMES, {"x": _SEEN})
    found = log_likelihood(_REVERTING, data, dt=0.02, particles=2**14, devices=devices)
    yield _beside("Kalman's log-likelihood", found, _by_kalman(), 0.1)


def gradient(devices: int) -> Iterator[Comparison]:
    options = {"t_end": 1, "dt": 0.01, "paths": 2**16, "devices": devices}
    found = extinction_probability(_GROWING, 0.5, gradient=["sigma"], method="plain", **options)
    above, below = (_chance_of_reaching(0.5, _SIGMA + x) for x in (1e-5, -1e-5))
    exact = (above - below) / 2e-5
    yield _beside("of extinction, in σ", found.gradient["sigma"], exact, 0.1 * exact)


CHECKS: dict[str, Check] = {
    **{x.__name__: x for x in (noise, ensemble, matrix, counts, exponent, extinction, gradient)},
    "filter": particle_filter,
}


def _beside(quantity: str, found: Estimate, expected: float, most: float) -> Comparison:
    """A faulty device may also widen its own error bar, so at `most` so much is allowed."""
    allowed = _STDERRS * found.stderr + 2 * abs(found.step_error) + 1e-3 * abs(expected)
    return Comparison(quantity, found.value, expected, np.fmin(allowed, most))


def _chance_of_reaching(level: float, sigma: float) -> float:
    """By time 1, from 1."""
    drift, depth = _RATE - sigma**2 / 2, -np.log(level)
    late = np.exp(-2 * drift * depth / sigma**2) * stats.norm.cdf((drift - depth) / sigma)
    return float(stats.norm.cdf((-depth - drift) / sigma) + late)


def _by_kalman() -> float:
    mean, variance, total, kept = 1.0, 0.0, 0.0, np.exp(-_DECAY)
    for seen in _SEEN:
        mean, variance = kept * mean, kept**2 * variance + _SIGMA**2 * (1 - kept**2) / (2 * _DECAY)
        total += stats.norm.logpdf(seen, mean, (variance + _BLUR**2) ** 0.5)
        gain = variance / (variance + _BLUR**2)
        mean, variance = mean + gain * (seen - mean), variance * (1 - gain)
    return float(total)
