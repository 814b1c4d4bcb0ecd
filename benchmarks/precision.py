"""Seconds to a root-mean-square error of 0.1% in the mean of I: `siqs` at t = 10.

Each solver takes the step at which its bias and its sampling error make that up most cheaply.
"""

import functools
import math
import tempfile
import warnings

import numpy as np

import stochepi_jax as se

from .rivals import CORES, MODEL, diffeqsolve, numba_loop, simd_c, unsafe_path, virtual_tree
from .timing import T_END, Contender, print_machine, race

TARGET, MANY, SEEDS = 1e-3, 2**19, 100
LADDER = (8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384)


def mean_of_i(solver, steps, paths, antithetic, seed=0):
    options = {"t_end": T_END, "dt": T_END / steps, "paths": paths, "seed": seed}
    return se.expectation(MODEL, lambda y: y.I, solver=solver, antithetic=antithetic, **options)


@functools.cache
def truth():
    return mean_of_i("weak2", 500, 4 * MANY, True, seed=SEEDS).value


@functools.cache
def bias(solver, steps):
    return mean_of_i(solver, steps, MANY, True, seed=SEEDS + 1).value - truth()


def cheapest(solver, antithetic):
    """The steps and the paths."""
    variance = mean_of_i(solver, 100, MANY, antithetic).stderr ** 2 * MANY
    room = {steps: (TARGET * truth()) ** 2 - bias(solver, steps) ** 2 for steps in LADDER}
    plans = [(steps, 2 * math.ceil(variance / x / 2)) for steps, x in room.items() if x > 0]
    return min(plans, key=math.prod)


def main():
    print_machine()
    warnings.simplefilter("ignore", se.AccuracyWarning)
    contenders, rows = [], {}
    for solver in ("euler", "milstein", "weak2", "auto"):
        for antithetic in (False, True):
            steps, paths = cheapest(solver, antithetic)
            run = functools.partial(mean_of_i, solver, steps, paths, antithetic)
            errors = [run(seed).value / truth() - 1 for seed in range(SEEDS)]
            name = solver + ", antithetic" * antithetic
            contenders.append(Contender(name, run, 1e6))
            rows[name] = steps, paths, f"{np.sqrt(np.mean(np.square(errors))):.3%}"
    steps, paths, _ = rows["euler"]
    tiles = math.ceil(paths / CORES / 4096)
    tile = math.ceil(paths / CORES / tiles)
    with tempfile.TemporaryDirectory() as folder:
        for peer in (
            diffeqsolve("UnsafeBrownianPath", unsafe_path, tile, tiles, steps),
            diffeqsolve("VirtualBrownianTree", virtual_tree, tile, tiles, steps),
            numba_loop(paths, steps),
            simd_c(folder, paths, steps),
        ):
            contenders.append(Contender(peer.name, peer.run, 1e6))
            rows[peer.name] = steps, paths, "as euler"
        runs_a_second, _ = race(contenders)
    print(f"{'':22}{'steps':>7}{'paths':>9}{'seconds':>10}{f'error, {SEEDS} seeds':>19}")
    for name, (steps, paths, error) in rows.items():
        print(f"{name:22}{steps:7}{paths:9,}{1 / runs_a_second[name]:10.4f}{error:>19}")


if __name__ == "__main__":
    main()
