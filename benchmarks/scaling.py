"""Peak memory and time of the default `siqs` run, each in a process of its own."""

import json
import resource
import subprocess
import sys
import time

CASES = [(1e6, 1000), (1e7, 1000), (1e5, 1000), (1e5, 10_000), (1, 1_000_000)]


def measure(paths, steps):
    import stochepi_jax as se

    model, options = se.models.siqs(), {"dt": 0.01, "t_end": steps * 0.01, "paths": paths}
    # The first run compiles, at a size that takes the same kernels.
    se.simulate(model, **{**options, "paths": min(paths, 1e5)})
    start = time.perf_counter()
    se.simulate(model, **options)
    seconds = time.perf_counter() - start
    print(json.dumps([seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024]))


def main():
    print(f"{'paths':>12}{'steps':>11}{'seconds':>9}{'ns a step':>11}{'peak MiB':>10}")
    for paths, steps in CASES:
        command = [sys.executable, "-m", "benchmarks.scaling", str(paths), str(steps)]
        seconds, memory = json.loads(subprocess.check_output(command))
        each = seconds / paths / steps * 1e9
        print(f"{paths:12,.0f}{steps:11,}{seconds:9.2f}{each:11.2f}{memory:10.0f}", flush=True)


if __name__ == "__main__":
    measure(*map(float, sys.argv[1:])) if sys.argv[1:] else main()
