"""Time contenders side by side. Rounds alternate, so that a noisy spell hits them all."""

import platform
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import jax

import stochepi_jax as se

STEPS, T_END = 1000, 10.0
DT = T_END / STEPS


@dataclass
class Contender:
    name: str
    run: Callable[[], object]
    path_steps: float


def ours(name, model, paths, **options):
    """The whole of `simulate`, with its pilot, checks and summaries."""

    def run():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", se.AccuracyWarning)
            return se.simulate(model, t_end=T_END, dt=DT, paths=paths, **options)

    return Contender(name, run, paths * STEPS)


def race(contenders, rounds=5):
    """Each one's best speed in millions of path-steps a second, and its last result."""
    results = {each.name: each.run() for each in contenders}
    speeds = dict.fromkeys(results, 0.0)
    for _ in range(rounds):
        for each in contenders:
            start = time.perf_counter()
            each.run()
            speed = each.path_steps / (time.perf_counter() - start) / 1e6
            speeds[each.name] = max(speeds[each.name], speed)
    return speeds, results


def print_machine():
    print(f"{platform.machine()}, Python {platform.python_version()}, JAX {jax.__version__}\n")
