"""How often the 95% intervals of `simulate` hold the equation's own mean, sd and quantiles.

Five models whose laws are known, over 200 seeds, with few and many paths, at two steps.
"""

import itertools
import sys
import warnings

import jax.numpy as jnp
import numpy as np
from scipy import stats

import stochepi_jax as se

SEEDS, T_END, LEVELS = 200, 2.0, (0.05, 0.5, 0.95)
PATHS, STEPS = (1000, 100_000), (0.1, 0.025)
LEFT = np.exp(-T_END)


def diffusion(drift, size, start, **options):
    return se.Model(
        lambda t, y, p: {"X": drift(y.X)},
        lambda t, y, p: {"B": {"X": size(y.X)}},
        initial={"X": start},
        **options,
    )


def arrivals_and_deaths():
    flows = {
        "arrival": se.Flow(None, "X", lambda t, y, p: 20_000.0),
        "death": se.Flow("X", None, lambda t, y, p: 0.2 * y.X),
    }
    return se.Model.from_flows(flows, initial={"X": 0}, demographic="counts")


FELLER = 0.2**2 * (1 - LEFT) / 4
MODELS = {
    "geometric": (
        diffusion(lambda x: x, lambda x: 0.2 * x, 1.0),
        stats.lognorm(0.2 * T_END**0.5, scale=np.exp(0.98 * T_END)),
    ),
    "Ornstein-Uhlenbeck": (
        diffusion(lambda x: -2 * x, lambda x: 0.5, 3.0, signed=["X"]),
        stats.norm(3 * LEFT**2, (0.25 * (1 - LEFT**4) / 4) ** 0.5),
    ),
    "Feller": (
        diffusion(lambda x: 1 - x, lambda x: 0.2 * jnp.sqrt(x), 3.0),
        stats.ncx2(4 / 0.2**2, 3 * LEFT / FELLER, scale=FELLER),
    ),
    "Gompertz": (
        diffusion(lambda x: x * (2.02 - jnp.log(x)), lambda x: 0.2 * x, 1.0),
        stats.lognorm(0.2 * ((1 - LEFT**2) / 2) ** 0.5, scale=np.exp(2 * (1 - LEFT))),
    ),
    "whole people": (arrivals_and_deaths(), stats.poisson(1e5 * (1 - LEFT**0.2))),
}


def holds(run, law):
    ends = [(run.low, run.high), (run.sd_low, run.sd_high), *map(run.quantile_interval, LEVELS)]
    truths = law.mean(), law.std(), *law.ppf(LEVELS)
    pairs = zip(ends, truths, strict=True)
    return [low["X"][-1] <= truth <= high["X"][-1] for (low, high), truth in pairs]


def main(seeds=SEEDS):
    warnings.simplefilter("ignore", se.AccuracyWarning)
    print(f"{'':20}{'paths':>8}{'dt':>7}{'mean':>8}{'sd':>8}{'5%':>8}{'50%':>8}{'95%':>8}")
    table = []
    for (name, (model, law)), paths, dt in itertools.product(MODELS.items(), PATHS, STEPS):
        options = {"t_end": T_END, "dt": dt, "paths": paths, "saves": 2}
        found = [holds(se.simulate(model, seed=k, **options), law) for k in range(int(seeds))]
        table.append(np.mean(found, axis=0))
        print(f"{name:20}{paths:8}{dt:7}" + "".join(f"{x:8.1%}" for x in table[-1]), flush=True)
    print(f"{'pooled':35}" + "".join(f"{x:8.1%}" for x in np.mean(table, axis=0)))
    print(f"in all {np.mean(table):.1%}, and at least {np.min(table):.1%}")


if __name__ == "__main__":
    main(*sys.argv[1:])
