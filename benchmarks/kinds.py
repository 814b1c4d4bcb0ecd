"""The shipped example of each kind of noise, and whole people beside a numba loop."""

import tempfile
import warnings
from pathlib import Path

import numba
import numpy as np

import stochepi_jax as se
from stochepi_jax._io.examples import example_text

from .timing import STEPS, Contender, print_machine, race

KINDS = ("demographic", "counts", "gamma", "reverting", "telegraph", "jumps", "delay")
DT = 0.05


def example(name):
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "example.toml")
        file.write_text(example_text(name), encoding="utf-8")
        return se.load_model(file)


def ours(name, model, paths, **options):
    def run():
        found = se.simulate(model, t_end=STEPS * DT, dt=DT, paths=paths, **options)
        assert np.isclose(found.dt, DT)
        return found.mean["I"][-1]

    return Contender(name, run, paths * STEPS)


@numba.njit(parallel=True, fastmath=True)
def binomial_loop(size, start, beta, gamma, paths):
    final, recovery = np.empty(paths), -np.expm1(-gamma * DT)
    for path in numba.prange(paths):
        S, I = size - start, start
        for _ in range(STEPS):
            new = np.random.binomial(S, -np.expm1(-beta * I / size * DT))
            S, I = S - new, I + new - np.random.binomial(I, recovery)
        final[path] = I
    return final.mean()


def beside_numba(size, start, paths=2**13):
    model = example("counts").with_parameters(N=size, I0=start)
    p = model.parameters
    peer = Contender(
        "numba", lambda: binomial_loop(size, start, p.beta, p.gamma, paths), paths * STEPS
    )
    speeds, means = race([ours("ours", model, 2**16, saves=2), peer], rounds=3)
    cells = "".join(f"{speeds[name]:9.1f}{means[name]:12.6g}" for name in speeds)
    print(f"{size:14,}{cells}{speeds['ours'] / speeds['numba']:8.2f}x", flush=True)


def main():
    print_machine()
    warnings.simplefilter("ignore", se.AccuracyWarning)
    models = {"siqs": se.models.siqs(), **{name: example(name) for name in KINDS}}
    speeds, _ = race([ours(name, model, 2**16) for name, model in models.items()], rounds=3)
    for name, speed in speeds.items():
        print(f"{name:14}{speed:7.0f} M path-steps/s{speed / speeds['siqs']:7.2f} of siqs")
    print(f"\n{'people':>14}{'ours':>9}{'mean I':>12}{'numba':>9}{'mean I':>12}")
    for size, start in ((100, 5), (1000, 10), (10**5, 1000), (10**7, 10**5)):
        beside_numba(size, start)


if __name__ == "__main__":
    main()
