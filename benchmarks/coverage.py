"""How often each 95% interval holds the truth, over 200 seeds. The runs are small, which is the
harder case."""

import warnings

import stochepi_jax as se
from tests import references
from tests.support import gbm

SEEDS = 200
SIRI, SIS = se.models.siri(), references.slow_sis(0.004)
SEASONAL = se.models.sir_saturated()
COMMON = {"t_end": 20, "dt": 0.05, "paths": 2048}


def cases(seed):
    yield (
        "exponent, siri",
        se.lyapunov(SIRI, paths=256, dt=0.05, seed=seed),
        references.exponent(SIRI),
    )
    found = se.lyapunov(SEASONAL, paths=256, dt=0.05, seed=seed)
    yield "exponent, sir_saturated", found, references.exponent(SEASONAL)
    found = se.extinction_probability(gbm(start=10), 1, gradient=["s"], seed=seed, **COMMON)
    yield "extinction, plain", found, references.gbm_reaches(0.1, 0.5, 10, 1, 20)
    yield "its derivative", found.gradient["s"], 2.41400
    found = se.extinction_probability(gbm(0.4, 0.3, 5), 1, seed=seed, **COMMON)
    yield "extinction, splitting", found, references.gbm_reaches(0.4, 0.3, 5, 1, 20)
    law = se.stationary(SIS, paths=256, dt=0.02, seed=seed)
    mean, variance = references.sis_stationary(SIS.parameters)
    yield "stationary mean", law.mean.I, mean
    yield "stationary variance", law.variance.I, variance


def main():
    covered = {}
    warnings.simplefilter("ignore", se.AccuracyWarning)
    for seed in range(SEEDS):
        for name, estimate, truth in cases(seed):
            covered[name] = covered.get(name, 0) + (estimate.low <= truth <= estimate.high)
    for name, count in covered.items():
        print(f"{name:28}{count / SEEDS:7.1%}")


if __name__ == "__main__":
    main()
