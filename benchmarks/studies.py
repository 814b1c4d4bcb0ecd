"""Studies: speed beside `simulate` and SALib, memory, compilations, and coverage.

Name some of `speed`, `memory`, `salib` and `coverage` to run only those.
"""

import multiprocessing
import subprocess
import sys
import time
import warnings

import jax
import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import lambertw
from scipy.stats import qmc

import stochepi_jax as se
from benchmarks.timing import Contender, print_machine, race
from tests.studies import cases
from tests.support import gbm

SEEDS = 200
# Long enough for the final size: the errors below are against the exact one.
T_END = 150


def uncertain():
    return cases.sir(
        noise={"beta": 0.05},
        priors={"beta": "uniform(0.3, 0.5)", "gamma": "lognormal(0.2, 0.1)"},
        outcomes={"size": "final(infection)", "over": "ever(I > 1500)", "days": "integral(I)"},
        run={"t_end": 100, "dt": 0.1},
    )


def speed():
    model, paths, compiled = uncertain(), 10**6, []
    contenders = [
        Contender(name, lambda run=run: run(model, paths=paths), 1000 * paths)
        for name, run in (("simulate", se.simulate), ("study", se.study))
    ]
    speeds = race(contenders, 3)[0]
    print(*(f"{name} {x:.0f}" for name, x in speeds.items()), sep=", ", end="")
    print(f" million path-steps a second: {speeds['study'] / speeds['simulate']:.2f}")
    se.study(model, paths=10**4)
    jax.monitoring.register_event_duration_secs_listener(
        lambda name, *_, **__: compiled.append(name)
    )
    se.study(model, paths=10**4, scenarios={f"{k}": {"beta": 0.3 + k / 100} for k in range(10)})
    print(f"ten scenarios: {sum('backend_compile' in x for x in compiled)} more compilations")


def memory():
    for paths in (10**6, 10**7):
        code = (
            "import resource; from benchmarks.studies import *; "
            f"se.study(uncertain(), paths={paths}, t_end=40); "
            "print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10)"
        )
        done = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True)
        print(f"{paths:,} draws: {int(done.stdout)} MiB")


def final_size(row):
    """By LSODA, SciPy's quickest here, at a tolerance that just leaves the indices unmoved."""
    rate, gamma, first = row[0] * row[1] / 1000, row[2], row[3]

    def slope(t, y):
        cases = rate * y[0] * y[1]
        return -cases, cases - gamma * y[1]

    return (
        1000
        - solve_ivp(slope, (0, T_END), (1000 - first, first), "LSODA", atol=1e-3).y[:, -1].sum()
    )


def true_indices():
    """From the final-size equation, on four million points."""

    def size(x):
        r0, s0 = x[0] * x[1] / x[2], 1 - x[3] / 1000
        return 1 + lambertw(-r0 * s0 * np.exp(-r0), tol=1e-12).real / r0

    low, high = np.transpose([*cases.RANGES.values()] * 2)
    a, b = np.split(qmc.scale(qmc.Sobol(8, rng=0).random(2**20), low, high).T, 2)
    at_a, at_b = size(a), size(b)
    moves = np.array([size(np.where(np.arange(4)[:, None] == k, b, a)) - at_a for k in range(4)])
    return np.c_[(moves * (at_b - at_b.mean())).mean(1), (moves**2).mean(1) / 2] / at_a.var()


def salib():
    from SALib.analyze import sobol as analysis
    from SALib.sample import sobol as sampling

    problem = {"num_vars": 4, "names": [*cases.RANGES], "bounds": [*cases.RANGES.values()]}
    truth, model = true_indices(), cases.uncertain_sir()

    def theirs(count, seed):
        rows = sampling.sample(problem, count, calc_second_order=False, seed=seed)
        sizes = np.array(pool.map(final_size, rows.tolist(), 256))
        found = analysis.analyze(problem, sizes, calc_second_order=False, seed=seed + 1)
        return np.c_[found["S1"], found["ST"]]

    def ours(count, seed):
        own = {"paths": count, "seed": seed, "dt": 1, "t_end": T_END}
        found = se.study(model, sensitivity=True, **own).sensitivity["size"]
        return np.array([[each[k].value for k in ("first", "total")] for each in found.values()])

    def measured(name, run, count, seeds):
        run(count if run is ours else 256, 99)
        started = time.perf_counter()
        error = np.sqrt(np.mean([(run(count, seed) - truth) ** 2 for seed in range(seeds)]))
        seconds = (time.perf_counter() - started) / seeds
        print(f"{name:6}{count:9,} points: error {error:.5f} in {seconds:.3f} s", flush=True)
        return error, seconds

    with multiprocessing.get_context("spawn").Pool(2) as pool:
        for points in (2**12, 2**14):
            error, seconds = measured("SALib", theirs, points, 8)
            tried = (measured("ours", ours, points * k, 16) for k in (2, 3, 4, 6, 8, 16))
            own = next(each for each in tried if each[0] <= error)
            print(f"{seconds / own[1]:.0f} times as quick, for no more error")


def coverage():
    truth, held = true_indices(), {}
    sizes = [cases.jump_chain(beta)[0] @ np.arange(200) for beta in (0.4, 0.3)]
    growth = gbm(
        0.5,
        0.3,
        priors={"r": "normal(0.5, 0.2)"},
        outcomes={"end": "final(I)", "log": "log(final(I))"},
        scenarios={"half": {"r": "r/2"}},
        run={"t_end": 1, "dt": 0.02},
    )
    markov, sir = cases.markov_sir().with_study(outcomes={"over": None}), cases.uncertain_sir()
    for seed in range(SEEDS):
        whole, noisy = (
            se.study(markov, paths=2048, seed=seed, t_end=200, dt=0.1),
            se.study(growth, paths=2048, seed=seed, sensitivity=True),
        )
        indices = se.study(sir, paths=2048, seed=seed, sensitivity=True).sensitivity["size"]
        found = {
            "mean, whole people": (whole.outcomes["baseline"]["size"]["mean"], sizes[0]),
            "difference, whole people": (whole.differences["low"]["size"], sizes[1] - sizes[0]),
            "mean, noise and prior": (noisy.outcomes["baseline"]["end"]["mean"], np.exp(0.52)),
            "difference, noise and prior": (
                noisy.differences["half"]["end"],
                np.exp(0.255) - np.exp(0.52),
            ),
            "index, noise and prior": (noisy.sensitivity["log"]["r"]["total"], 4 / 13),
            "first-order index": (indices["beta"]["first"], truth[0, 0]),
            "total index": (indices["gamma"]["total"], truth[2, 1]),
        }
        for name, (estimate, value) in found.items():
            held.setdefault(name, []).append(estimate.low <= value <= estimate.high)
    for name, each in (held | {"pooled": list(held.values())}).items():
        print(f"{name:30}{np.mean(each):7.1%}")


if __name__ == "__main__":
    print_machine()
    warnings.simplefilter("ignore", se.AccuracyWarning)
    for part in (speed, memory, salib, coverage):
        if part.__name__ in sys.argv or not sys.argv[1:]:
            part()
