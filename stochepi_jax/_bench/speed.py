"""Time `simulate` on the hardware at hand."""

import itertools
import platform
import time
import warnings
from collections.abc import Sequence

import jax

from .._analysis.simulate import simulate
from .._base.errors import AccuracyWarning, InputError
from .._base.numbers import finite
from .._base.types import Record
from .._model.model import Model
from .._montecarlo.ensemble.time_series import MOST_EXACT_PATHS
from .._montecarlo.plan import Plan
from .._montecarlo.runner import Progress
from .._results.bench import Bench
from .._runtime import hosts
from .._runtime.workers import choose_devices, described
from .._version import __version__
from .known_answers import CHECKS
from .verify import outcomes_of

_STEPS, _REPEATS = 1000, 3


def bench(
    models: Sequence[Model],
    solvers: Sequence[str],
    seconds: float,
    devices: int | None,
    progress: Progress,
    verified: bool = False,
) -> Bench:
    """Throughput of each model, solver and precision, and scaling of the first of these.

    Args:
        verified: first run the known-answer checks. A device that fails one is still timed.
    """
    if not 0 < finite(seconds, "seconds") <= 3600:
        raise InputError(f"seconds is {seconds:g}; make it above 0, and at most 3,600")
    chosen = choose_devices(devices)
    runs = [
        _Run(model, solver, float64, len(chosen))
        for model, solver, float64 in itertools.product(models, solvers, (False, True))
    ]
    counts = sorted({*(2**k for k in range(len(chosen).bit_length())), len(chosen)})
    checks, throughput, scaling = [], [], []
    total, done = len(CHECKS) * verified + len(runs) + len(counts), itertools.count(1)
    for name in CHECKS if verified else ():
        checks += outcomes_of(name, len(chosen))
        progress(next(done), total)
    for run in runs:
        throughput.append(run.measured(seconds))
        progress(next(done), total)
    run, paths = runs[0], throughput[0]["paths"]
    for count in counts:
        share = max(paths // len(chosen), run.least) * count
        strong, weak = run.speed(paths, count), run.speed(share, count)
        scaling.append({"devices": count * hosts.count(), "strong": strong, "weak": weak})
        progress(next(done), total)
    record: Record = {
        "devices": described(chosen),
        "machine": platform.machine(),
        "jax_version": jax.__version__,
        "stochepi_version": __version__,
        "steps": _STEPS,
        **({"checks": checks, "runtime": chosen[0].client.platform_version} if verified else {}),
    }
    if notes := [note for model in models for note in model.about.notes]:
        record["notes"] = notes
    return Bench(record | {"throughput": throughput, "scaling": scaling})


class _Run:
    def __init__(self, model: Model, solver: str, float64: bool, devices: int) -> None:
        end = model.run.t_start + _STEPS * model.run.dt
        self.model, self.devices = model, devices
        self.options: Record = {"solver": solver, "float64": float64, "t_end": end}
        # One batch size throughout means one compilation.
        self.options["tile"] = Plan.of(model, self.options | {"paths": 2**40}, None).batch_size
        self.least = max(2 * MOST_EXACT_PATHS // model.equations.cells, self.options["tile"])

    def seconds(self, paths: int, devices: int) -> tuple[float, float]:
        """The time taken, which is the same in every process, and the path-steps done."""
        started = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            run = simulate(self.model, paths=paths, devices=devices, **self.options)
        taken = max(hosts.gather(time.perf_counter() - started, "bench"))
        return taken, paths * round((run.t[-1] - run.t[0]) / run.dt)

    def speed(self, paths: int, devices: int) -> float:
        """In path-steps a second, at best."""
        timings = (self.seconds(paths, devices) for _ in range(_REPEATS))
        return max(steps / taken for taken, steps in timings)

    def measured(self, seconds: float) -> Record:
        size = max(self.least, self.options["tile"] * self.devices * hosts.count())
        first, again = (self.seconds(size, self.devices)[0] for _ in range(2))
        paths = size * max(round(seconds / again), 1)
        return {
            "model": self.model.name,
            **({"cells": self.model.equations.cells} if self.model.groups else {}),
            "solver": self.options["solver"],
            "precision": "float64" if self.options["float64"] else "float32",
            "paths": paths,
            "compile_seconds": max(first - again, 0.0),
            "path_steps_per_second": self.speed(paths, self.devices),
        }
