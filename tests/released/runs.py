"""The runs behind the files in `stored`, through public names alone.

With a release's package on the path, `python -m tests.released.runs N [NAME...]` stores its files
as edition N. Edition 1 is from f2ee224, and 2 has fingerprints. No stored file is ever replaced.
"""

import contextlib
import json
import signal
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np

import stochepi_jax as se

STORED = Path(__file__).with_name("stored")
DAILY, WEEKLY = STORED / "daily.csv", STORED / "weekly.csv"
ENSEMBLE = {"t_end": 1, "solver": "euler", "paths": 20_000, "tile": 1024, "saves": 3}
FILTER = {"particles": 64, "solver": "euler", "starts": 1}


def outbreak(**parameters):
    return se.load_model(STORED / "model.toml").with_parameters(parameters)


def switching(rate=0.1):
    regimes = se.Regimes([[0, rate], [1, 0]], {"b": [0.0, 1.0]})
    return se.Model(lambda t, y, p: {"X": p.b + 0 * y.X}, initial={"X": 0.0}, regimes=regimes)


def fit_with_a_law(share=1.0, **more):
    law = se.Law("negbin", lambda t, y, p: share * y.infection, lambda t, y, p: 20.0)
    return se.fit(outbreak(sigma=0), DAILY, ["beta"], starts=1, observe={"cases": law}, **more)


def smooth_fit(data, **more):
    return se.fit(outbreak(sigma=0), data, ["beta"], starts=1, **more)


RESULTS = {
    "ensemble": lambda: se.simulate(outbreak(), paths=20, saves=3, keep=2, per_path=True),
    "threshold": lambda: se.threshold(se.models.sis(), paths=64, t_end=1),
    "extinction": lambda: se.extinction_probability(outbreak(), 9.9, paths=256, gradient=["beta"]),
    "stationary": lambda: se.stationary(se.models.sis(), paths=64, t_end=1),
    "sweep": lambda: se.sweep("r0", se.models.siqs(), {"beta": [0.3, 0.5]}),
    "check": lambda: se.check_claims(se.models.siqs(), paths=64, t_end=1),
    "likelihood": lambda: se.log_likelihood(outbreak(sigma=0), DAILY),
    "fit": lambda: smooth_fit(DAILY, profile=["beta"]).with_forecast(2),
    "fit-dated": lambda: smooth_fit(DAILY, t_start="2021-02-27").with_forecast(2),
    "fit-weekly": lambda: smooth_fit(WEEKLY).with_forecast(2),
}
# Each with the call of `progress` at which it was stopped.
CHECKPOINTS = {
    "simulate-file": (lambda **x: se.simulate(outbreak(), **ENSEMBLE, **x), 2),
    "simulate-built-in": (lambda **x: se.simulate(se.models.siqs(), **ENSEMBLE, **x), 2),
    "simulate-python": (lambda **x: se.simulate(switching(), **ENSEMBLE, **x), 2),
    "extinction": (lambda **x: se.extinction_probability(outbreak(), 9.9, paths=40_000, **x), 1),
    "sweep": (
        lambda **x: se.sweep(
            "lyapunov", se.models.sis(), {"sigma": np.linspace(0, 0.03, 30)}, t_end=0.5, **x
        ),
        1,
    ),
    "fit-smooth": (lambda **x: smooth_fit(DAILY, **x), 0),
    "fit-weekly": (lambda **x: smooth_fit(WEEKLY, t_start="2020-12-28", **x), 0),
    "fit-python": (fit_with_a_law, 0),
    "fit-filter": (lambda **x: se.fit(outbreak(), DAILY, ["beta"], **FILTER, **x), 20),
    "fit-counts": (
        lambda **x: se.fit(se.load_model(STORED / "counts.toml"), DAILY, ["a"], **FILTER, **x),
        3,
    ),
}


def answer(result):
    """The numbers that a run is made for."""
    if isinstance(result, se.Ensemble):
        return np.ravel([result.arrays["mean"], result.arrays["sd"]]).tolist()
    found = next(iter(result.parameters.values())) if isinstance(result, se.Fit) else result
    return np.ravel([found.value, found.stderr]).tolist()


def store_checkpoint(name, edition):
    run, last = CHECKPOINTS[name]
    calls = iter(range(10**6))
    with contextlib.suppress(KeyboardInterrupt):
        run(
            checkpoint=STORED / f"{name}-{edition}.checkpoint",
            progress=lambda *_: next(calls) == last and signal.raise_signal(signal.SIGTERM),
            devices=1,
        )
    (STORED / f"{name}-{edition}.answer.json").write_text(json.dumps(answer(run())) + "\n")


def store_result(name, edition):
    stem = STORED / f"{name}-{edition}"
    if name == "bench":
        line = "-m stochepi_jax bench sis --solver euler --seconds 0.01 --devices 1 --out"
        subprocess.run([sys.executable, *line.split(), f"{stem}.nc"], check=True)
        result = se.load_result(f"{stem}.nc")
    else:
        (result := RESULTS[name]()).save(f"{stem}.nc")
    result.save(f"{stem}.json")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    edition = sys.argv[1]
    chosen = set(sys.argv[2:]) or {*RESULTS, *CHECKPOINTS, "bench"}
    for name in chosen & {*RESULTS, "bench"}:
        if not (STORED / f"{name}-{edition}.nc").exists():
            store_result(name, edition)
    for name in chosen & CHECKPOINTS.keys():
        if not (STORED / f"{name}-{edition}.checkpoint").exists():
            store_checkpoint(name, edition)
