"""Time and peak memory of the default `siqs` run, each in a process of its own."""

import json
import os
import resource
import subprocess
import sys
import time

CASES = [(1e6, 1000), (1e7, 1000), (1e8, 100), (1e5, 1000), (1e5, 10_000), (1, 1_000_000)]
COMMAND = "simulate siqs --paths 1e4 --t-end 10"


def measure(paths, steps, cores):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(cores)])
    import stochepi_jax as se

    model, options = se.models.siqs(), {"dt": 0.01, "t_end": steps * 0.01, "paths": paths}
    # The first run compiles, at a size that takes the same kernels.
    se.simulate(model, **{**options, "paths": min(paths, 1e5)})
    start = time.perf_counter()
    se.simulate(model, **options)
    seconds = time.perf_counter() - start
    print(json.dumps([seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024]))


def measured(paths, steps, cores=2):
    command = [sys.executable, "-m", "benchmarks.scaling", *map(str, (paths, steps, cores))]
    return json.loads(subprocess.check_output(command))


def command_seconds():
    start = time.perf_counter()
    command = [sys.executable, "-m", "stochepi_jax", *COMMAND.split()]
    subprocess.run(command, check=True, capture_output=True)
    return time.perf_counter() - start


def main():
    print(f"{'paths':>12}{'steps':>11}{'seconds':>9}{'ns a step':>11}{'peak MiB':>10}")
    for paths, steps in CASES:
        seconds, memory = measured(paths, steps)
        each = seconds / paths / steps * 1e9
        print(f"{paths:12,.0f}{steps:11,}{seconds:9.2f}{each:11.2f}{memory:10.0f}", flush=True)
    rounds = [[measured(1e6, 1000, cores)[0] for cores in (1, 2)] for _ in range(3)]
    one, two = map(min, zip(*rounds, strict=True))
    print(f"\nTwo cores give {one / two:.2f} times one (target 1.7).")
    command_seconds()
    repeated = sorted(command_seconds() for _ in range(5))[2]
    print(f"`stochepi {COMMAND}` again takes {repeated:.1f} s, the median of five (target 3).")


if __name__ == "__main__":
    measure(*map(float, sys.argv[1:])) if sys.argv[1:] else main()
