"""How often a filter's 95% interval holds the equation's own log-likelihood, on fresh data.

It also gives the share that sampling alone would cover, and how many times as wide the interval is.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from scipy import stats

import stochepi_jax as se
from tests.inference import chains

SEEDS = 200
# The chain, its rows, and the filter's settings.
CASES = {
    "small noise": (chains.geometric(0.1, 0.1, 0.2), 20, {"dt": 0.25}),
    "large noise": (chains.geometric(-0.07, 0.3, 0.25), 20, {"dt": 0.05, "particles": 9000}),
    "long series": (chains.geometric(0.02, 0.2, 0.25), 100, {"dt": 0.1}),
    "jumps": (chains.geometric(0.1, 0.1, 0.25, falls=0.2), 20, {"dt": 0.1}),
    "additive noise": (chains.reverting(1, 0.5, 0.3), 12, {"dt": 0.25}),
    "the same by euler": (chains.reverting(1, 0.5, 0.3), 12, {"dt": 0.02, "solver": "euler"}),
    "square-root noise": (chains.square_root(0.3, 10, 1.5), 30, {"dt": 0.1}),
    "people, dt 0.02": (chains.whole_people(200, 0.5, 0.2, 5), 30, {"dt": 0.02}),
    "people, dt 0.1": (chains.whole_people(200, 0.5, 0.2, 5), 30, {"dt": 0.1}),
    "people, dt 0.25": (chains.whole_people(200, 0.5, 0.2, 5), 30, {"dt": 0.25}),
    "people, dt 1": (chains.whole_people(200, 0.5, 0.2, 5), 30, {"dt": 1}),
}


def outcomes(chain, rows, settings):
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder) / "chain.toml").write_text(chain.text)
        model = se.load_model(file)
    for seed in range(SEEDS):
        data, truth = chain.data(rows, seed)
        own = {"observe": {"x": chain.law}, "seed": seed, "states": False}
        found = se.log_likelihood(model, data, **own, **settings)
        sampling = stats.t.ppf(0.975, 7) * found.stderr
        yield (
            found.low <= truth <= found.high,
            abs(found.value - truth) <= sampling,
            (found.high - found.low) / 2 / sampling,
        )


def main():
    warnings.simplefilter("ignore", se.AccuracyWarning)
    print(f"{'':20}{'covered':>8}{'sampling':>10}{'width':>7}")
    for name in sys.argv[1:] or CASES:
        covered, alone, width = np.transpose(list(outcomes(*CASES[name])))
        print(f"{name:20}{covered.mean():8.1%}{alone.mean():10.1%}{np.median(width):7.1f}")


if __name__ == "__main__":
    main()
