"""Backtests of the `respiratory` example: `python -m benchmarks.forecasts FOLDER [LOCATION...]`.

FOLDER holds FluSight's admissions as first reported, and its baseline for 2023-24.
"""

import sys
import time
from importlib import resources
from pathlib import Path

import numpy as np

import stochepi_jax as se

folder, locations = Path(sys.argv[1]), sys.argv[2:] or ["06", "50", "US", "25", "48"]
model = se.load_model(str(resources.files("stochepi_jax") / "examples" / "respiratory.toml"))
truth, totals = folder / "admissions_2024-04-27.csv", []
hub = se.score(folder / "baseline_2023-24.csv", truth, log=True).record["by_location"]
print("location, score, our baseline, the hub's, relative, in 95%, seconds")
for location in locations:
    started, own = time.perf_counter(), {"where": {"location": location}}
    file = folder / "admissions_as_first_reported.csv"
    found = se.backtest(model, file, as_of="file_date", reading=own, log=True)
    totals.append((found.wis, found.record["baseline_wis"], found.coverage["95"]))
    theirs = hub.get(location, {}).get("wis", np.nan)
    row = *totals[-1][:2], theirs, found.relative_wis, totals[-1][2], time.perf_counter() - started
    print(location, *(f"{x:.4g}" for x in row), flush=True)
score, flat, covered = np.mean(totals, axis=0)
print(f"all: relative {score / flat:.3f}, with {covered:.1%} in the 95% intervals")
