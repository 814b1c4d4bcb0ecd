"""Models with groups: speed beside numba and epydemix, the first answer, and many cells.

`python -m benchmarks.groups` runs all three parts, and `speed`, `first` or `cells` one of them.
"""

import json
import resource
import subprocess
import sys
import time
import warnings

import stochepi_jax as se

from .group_models import NOISES, by_epydemix, in_numba, seir, tables
from .timing import Contender, print_machine, race

AGES, DT, DAYS = 16, 0.25, 100
STEPS = round(DAYS / DT)
PATHS = {"one noise": 2**17, "diffusion": 2**15, "counts": 2**15}


def simulated(model, **options):
    with warnings.catch_warnings(action="ignore"):
        return se.simulate(model, **{"t_end": DAYS, "dt": DT} | options)


def speed():
    print("Million path-steps a second, with the mean of R at the end\n")
    print("| Noise | numba | Euler | Euler / numba | Default / Euler | The same without groups |")
    print("|---|---|---|---|---|---|")
    for noise in NOISES:
        speeds, found = race(_contenders(noise), rounds=2)
        shown = [f"{speeds[name]:.3g} ({found[name]:,.0f})" for name in ("numba", "euler")]
        pairs = ("euler", "numba"), ("auto", "euler"), ("plain auto", "plain euler")
        shown += [f"{speeds[a] / speeds[b]:.2f}" for a, b in pairs]
        print("|", " | ".join([noise, *shown]), "|", flush=True)
    print(
        f"\nepydemix, counts on one core: {speeds['epydemix']:.2g} ({found['epydemix']:,.0f}); "
        f"Euler is {speeds['euler'] / speeds['epydemix']:.0f} times as fast on all cores\n"
    )


def _contenders(noise):
    """Euler's runs summarise the end alone, as the peers do. The default run has as many paths
    as Euler's, and a run without groups has as many cells in all."""
    paths, by_numba = PATHS[noise], in_numba(noise, AGES, DT)

    def ours(name, ages, paths, **options):
        model, paths = seir(noise, ages), paths * (1 if ages else AGES)

        def run():
            result = simulated(model, paths=paths, **options)
            # The default run may shorten its step.
            contender.path_steps = paths * DAYS / result.dt
            return result.mean.R[-1]

        return (contender := Contender(name, run, 0))

    few, own = paths // (8 if NOISES[noise] else 1), tables(AGES)
    found = [Contender("numba", lambda: by_numba(few, STEPS), few * STEPS)]
    for prefix, ages in (("", AGES), ("plain ", 0)):
        found.append(ours(f"{prefix}euler", ages, paths, solver="euler", saves=2))
        found.append(ours(f"{prefix}auto", ages, paths))
    epydemix = Contender("epydemix", lambda: by_epydemix(*own, 16, DAYS, DT), 16 * STEPS)
    return found + [epydemix] * (noise == "counts")


def first():
    print("Seconds to 64 paths of 50 steps in a new process with a cold cache, best of 2\n")
    print("| Noise | No groups | 16 groups | 1,000 groups |\n|---|---|---|---|")
    options = {"paths": 64, "t_end": 50 * DT}
    for noise in NOISES:
        rounds = [
            [_apart(noise, n, 0, options)["whole"] for n in (0, AGES, 1000)] for _ in range(2)
        ]
        plain, *others = map(min, zip(*rounds, strict=True))
        shown = (f"{x:.1f} ({x / plain:.2f} times)" for x in others)
        print(f"| {noise} | {plain:.1f} |", " | ".join(shown), "|", flush=True)
    print()


def cells():
    print("Whole people for a year, by Euler's steps of 0.25\n")
    print("| Cells | Paths | Million cell-steps a second | Peak memory, GB |\n|---|---|---|---|")
    for places, paths in ((0, 51_000), (51, 1000), (510, 1000)):
        options = {"paths": paths, "t_end": 365, "saves": 74, "solver": "euler"}
        found, count = _apart("counts", AGES, places, options), AGES * max(places, 1)
        rate = count * paths * 365 / DT / found["run"] / 1e6
        print(f"| {count:,} | {paths:,} | {rate:.1f} | {found['memory']:.2f} |", flush=True)


def _apart(*arguments):
    """Run `_measure` in a process of its own. Only the command line keeps compiled code."""
    started = time.perf_counter()
    shown = subprocess.check_output([sys.executable, "-m", __spec__.name, json.dumps(arguments)])
    return json.loads(shown) | {"whole": time.perf_counter() - started}


def _measure(noise, ages, places, options):
    model, started = seir(noise, ages, places), time.perf_counter()
    simulated(model, **options)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(json.dumps({"run": time.perf_counter() - started, "memory": memory}))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, first, cells)}
    if sys.argv[1:] and sys.argv[1] not in parts:
        _measure(*json.loads(sys.argv[1]))
    else:
        print_machine()
        for name in sys.argv[1:] or parts:
            parts[name]()
