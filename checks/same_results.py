"""Seeded runs of every command, solver and kind of noise, to show that a change moves no number.

python -m checks.same_results FILE [NAME...] records the runs that FILE lacks, and compares the rest
with it. Record with the commit before on the path, and compare with your own.
"""

import json
import sys
import tempfile
import time
import warnings
from importlib import resources
from pathlib import Path

import diffrax
import jax
import numpy as np

import stochepi_jax as se

SIS, SIQS, SIR = se.models.sis(), se.models.siqs(), se.models.sir()
FLU = se.Data(np.arange(1.0, 9), {"x": np.array([3.0, 8, 26, 76, 225, 298, 258, 233])})
SEEN = {"observe": {"x": "negbin(I, k)"}}
CASES = se.Data(np.arange(1.0, 7), {"x": np.array([4.0, 6, 5, 9, 12, 14])})
SEASONAL = """
infected = ["E", "I"]
parameters = { beta = 0.4, nu = 0.01 }
initial = { S = 0.9, E = 0.05, I = 0.05 }
[equations]
"dS/dt" = "nu*(1 + 0.5*sin(2*pi*t/50)) - nu*S - beta*(1 + 0.6*cos(2*pi*t/50))*S*I"
"dE/dt" = "beta*(1 + 0.6*cos(2*pi*t/50))*S*I - 0.3*E"
"dI/dt" = "0.3*E - 0.2*I"
"""
OVERDRAWN = """
infected = ["I"]
parameters = { rate = 300, s = 0.3 }
initial = { I = 1 }
equations = { dI = "rate*(0.5 - I) dt + s*I dB" }
"""


def example(name):
    return se.load_model(resources.files(se) / "examples" / f"{name}.toml")


def typed(text):
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder) / "typed.toml").write_text(text)
        return se.load_model(file)


def ensemble(model, **options):
    return se.simulate(model, **{"t_end": 2, "paths": 512, "saves": 5, "seed": 1} | options)


def mean_of_infected(beta):
    return se.expectation(SIQS.with_parameters(beta=beta), lambda y: y.I, t_end=1, paths=2048)


def filtered(beta):
    return se.log_likelihood(SIR.with_parameters(beta=beta), FLU, particles=256, **SEEN).value


def observed_states():
    path = se.simulate(SIS, t_end=1, paths=1, saves=21, float64=True)
    return se.Data(path.t, {"I": path.kept["I"][0]})


RUNS = {
    "simulate auto": lambda: ensemble(SIQS, paths=40_000, per_path=True),
    "simulate euler": lambda: ensemble(SIQS, solver="euler", antithetic=True),
    "simulate milstein": lambda: ensemble(SIS, solver="milstein"),
    "simulate weak2": lambda: ensemble(SIQS, solver="weak2", float64=True),
    "simulate heun": lambda: ensemble(SIS, solver=diffrax.Heun()),
    "simulate refined": lambda: ensemble(typed(OVERDRAWN), dt=0.1),
    **{
        f"simulate {name}": lambda name=name: ensemble(example(name))
        for name in ("demographic", "counts", "reverting", "gamma", "telegraph", "jumps", "delay")
    },
    "expectation": lambda: mean_of_infected(0.3),
    "expectation to a tolerance": lambda: se.expectation(
        SIQS, lambda y: y.I, t_end=1, tolerance=5e-4
    ),
    "expectation under jit": lambda: jax.jit(mean_of_infected)(0.3),
    "expectation's gradient": lambda: jax.grad(lambda x: mean_of_infected(x).value)(0.3),
    "threshold": lambda: se.threshold(SIQS, critical={"sigma": (0, 1)}),
    "threshold with seasons": lambda: se.threshold(typed(SEASONAL), dt=0.1),
    "threshold with regimes": lambda: se.threshold(example("telegraph"), paths=256),
    "threshold with a delay": lambda: se.threshold(example("delay"), paths=256, dt=0.1),
    "spectrum": lambda: se.spectrum(SIS, paths=256, t_end=2),
    "R0's gradient": lambda: jax.grad(lambda x: se.r0(typed(SEASONAL).with_parameters(nu=x)))(0.01),
    "extinction": lambda: se.extinction_probability(
        SIQS.with_parameters(sigma=0.6), 0.1, t_end=5, gradient=["sigma"], tolerance=0.05
    ),
    "extinction by splitting": lambda: se.extinction_probability(
        SIQS.with_parameters(sigma=0.3), 0.1, t_end=3, paths=24_576, dt=0.05
    ),
    "extinction refined": lambda: se.extinction_probability(
        typed(OVERDRAWN), 0.48, t_end=0.5, dt=0.02, paths=2048
    ),
    "stationary": lambda: se.stationary(SIQS, dt=0.1),
    "stationary refined": lambda: se.stationary(typed(OVERDRAWN), t_end=5, dt=0.02, paths=512),
    "sweep": lambda: se.sweep("lyapunov", SIQS, {"sigma": np.linspace(0.1, 0.7, 6)}, dt=0.1),
    "sweep of means": lambda: se.sweep("stationary", SIS, {"sigma": [0.01, 0.02]}, paths=256),
    "check": lambda: se.check_claims(se.models.sir_proportional(), paths=256, t_end=20),
    "likelihood": lambda: se.log_likelihood(SIR, FLU, particles=256, **SEEN),
    "likelihood's gradient": lambda: jax.grad(filtered)(1.7),
    "fit without noise": lambda: se.fit(
        SIR.with_parameters(sigma=0), FLU, ["beta", "I"], profile=["beta"], **SEEN
    ).with_forecast(2),
    "fit by transitions": lambda: se.fit(SIS, observed_states(), ["sigma"], starts=1),
    "fit by the filter": lambda: se.fit(SIR, FLU, ["beta"], particles=128, starts=1, **SEEN),
    "fit by iterated filtering": lambda: se.fit(
        example("counts"), CASES, ["beta"], particles=128, observe={"x": "poisson(infection)"}
    ),
}


def flattened(thing, path=""):
    """Pairs of a place in a result, and the numbers or the text there."""
    thing = thing.to_dict() if hasattr(thing, "to_dict") else thing
    if hasattr(thing, "items"):
        for key, value in thing.items():
            yield from flattened(value, f"{path}/{key}")
    elif isinstance(thing, list) and any(hasattr(x, "items") or hasattr(x, "low") for x in thing):
        yield from flattened(dict(enumerate(thing)), path)
    else:
        yield path, json.loads(json.dumps(thing, default=lambda x: np.asarray(x).tolist()))


def gap(then, now):
    """As a share of the largest number. Texts that differ are infinitely far apart."""
    try:
        then, now = np.array([then, now], float)
    except (TypeError, ValueError):
        return 0.0 if then == now else np.inf
    if (np.isfinite(then) != np.isfinite(now)).any():
        return np.inf
    then, now = np.nan_to_num([then, now], posinf=0, neginf=0)
    return abs(then - now).max(initial=0) / (abs(then).max(initial=0) + 1e-12)


def main(file, *names):
    warnings.simplefilter("ignore")
    recorded, moved = json.loads(Path(file).read_text()) if Path(file).exists() else {}, 0
    for name in (x for x in RUNS if not names or x.startswith(names)):
        started, found = time.perf_counter(), dict(flattened(RUNS[name]()))
        then = recorded.setdefault(name, found)
        gaps = {key: gap(value, found.get(key)) for key, value in then.items()}
        print(f"{name:28}{time.perf_counter() - started:6.1f} s  gap {max(gaps.values()):.1e}")
        for key in (key for key in gaps if gaps[key] > 1e-6):
            print(f"    {key}: {then[key]!s:.150} is now {found.get(key)!s:.150}")
            moved += 1
        Path(file).write_text(json.dumps(recorded))
    return bool(moved)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
