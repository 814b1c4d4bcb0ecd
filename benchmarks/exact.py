"""Exact simulation beside numba, rebop and GillesPy2, and the cost of events."""

import contextlib
import multiprocessing
import os
import sys
import time

import numba
import numpy as np

import stochepi_jax as se
from benchmarks.timing import Contender, print_machine, race
from tests.studies.cases import sir

T_END, SAVES = 200, 101


@numba.njit(parallel=True, fastmath=True)
def by_numba(size, first, paths, saves):
    saved = np.empty((paths, saves, 2), np.float32)
    for path in numba.prange(paths):
        s, i, t, slot = float(size - first), float(first), 0.0, 0
        while slot < saves:
            infection = 0.4 / size * s * i
            total = infection + 0.2 * i
            t = t - np.log(np.random.random()) / total if i else np.inf
            while slot < saves and slot * (T_END / (saves - 1)) < t:
                saved[path, slot, 0], saved[path, slot, 1], slot = s, i, slot + 1
            infects = np.random.random() * total < infection
            s, i = s - infects, i + 2 * infects - 1
    return saved


def by_rebop(size, first, paths, saves):
    import rebop

    model = rebop.Gillespie()
    model.add_reaction(0.4 / size, ["S", "I"], ["I", "I"])
    model.add_reaction(0.2, ["I"], ["R"])
    # Its public method wraps each path in an xarray, which takes longer than the path.
    model.gillespie.set_init({"S": size - first, "I": first})
    for seed in range(paths):
        model.gillespie.run(T_END, saves - 1, params={}, seed=seed)


def by_gillespy(size, first, paths, saves, solvers={}):  # noqa: B006
    import gillespy2 as gp

    if (size, first, saves) not in solvers:
        model, start = gp.Model(), {"S": size - first, "I": first, "R": 0}
        model.add_species([gp.Species(name, x, mode="discrete") for name, x in start.items()])
        model.add_parameter([gp.Parameter("b", 0.4 / size), gp.Parameter("g", 0.2)])
        model.add_reaction(gp.Reaction("infection", {"S": 1, "I": 1}, {"I": 2}, rate="b"))
        model.add_reaction(gp.Reaction("recovery", {"I": 1}, {"R": 1}, rate="g"))
        model.timespan(np.linspace(0, T_END, saves))
        solvers[size, first, saves] = gp.SSACSolver(model=model)
    solvers[size, first, saves].run(number_of_trajectories=paths)


def compare(pool, size, first, saves):
    model, paths = sir(size, first, demographic="counts"), 2**17 * 1000 // size // 2
    paths = max(paths, 2**15)
    last = by_numba(size, first, 20_000, 2)[:, -1].mean(axis=0)
    events = 2 * (size - first - last[0]) + first - last[1]
    own = {"t_end": T_END, "saves": saves, "paths": paths, "solver": "exact"}
    contenders = [
        Contender("ours", lambda: se.simulate(model, **own), events * paths),
        Contender("numba", lambda: by_numba(size, first, paths // 2, saves), events * (paths // 2)),
    ]
    for name, peer in (("rebop", by_rebop), ("GillesPy2", by_gillespy)):
        share = [(size, first, paths // 32, saves)] * 2
        with contextlib.suppress(ImportError):
            pool.starmap(peer, share)
            run = lambda peer=peer, share=share: pool.starmap(peer, share, 1)  # noqa: E731
            contenders.append(Contender(name, run, 2 * events * (paths // 32)))
    speeds = race(contenders, 3)[0]
    listed = ", ".join(f"{name} {x:.0f}" for name, x in speeds.items())
    print(
        f"N {size}, {first} first, {saves} saves: {listed}; {speeds['ours'] / speeds['numba']:.2f}"
    )


def first_run(count):
    events = [se.Event(at=100 * (k + 1) / (count + 1), change={"I": 1 + k}) for k in range(count)]
    started = time.perf_counter()
    se.simulate(sir(noise={"beta": 0.05}, events=events), t_end=100, dt=0.05, paths=256)
    return time.perf_counter() - started


if __name__ == "__main__":
    print_machine()
    # GillesPy2 builds its solver with the scons that it finds on the path.
    os.environ["PATH"] = os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"]
    spawning = multiprocessing.get_context("spawn")
    print("Millions of events a second, and ours over numba's")
    with spawning.Pool(2) as pool:
        for size in (1000, 10_000):
            for first, saves in ((10, 2), (1, 2), (10, SAVES), (1, SAVES)):
                compare(pool, size, first, saves)
    with spawning.Pool(1, maxtasksperchild=1) as pool:
        for count in (0, 1, 1000) * ("speed" not in sys.argv):
            print(f"first run with {count} timed events: {pool.apply(first_run, [count]):.1f} s")
