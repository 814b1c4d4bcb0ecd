"""The estimators at their default settings: how near the truth, and how long they take."""

import sys
import time

import jax
import numpy as np

import stochepi_jax as se
from tests import references
from tests.support import gbm

from . import default_runs
from .group_models import seir
from .timing import print_machine

SIS_RUN = {"level": 1, "t_end": 50, "dt": 0.01}
FIGURE_3 = {"A": 0.9, "beta1": 0.7, "beta2": 0.8, "gamma1": 0.5, "gamma2": 0.6, "mu": 0.9}
EXAMPLE_6_1 = {"rho": 0.2, "mu1": 0.2, "delta": 0.15, "mu2": 0.15}
EXPONENTS = [
    ("siqs", {}),
    ("siqs", {**EXAMPLE_6_1, "mu": 0.09, "sigma": 0.3}),
    ("siqs", {**EXAMPLE_6_1, "sigma": 0.7}),
    ("sis", {}),
    ("sis", {"sigma": 0.035}),
    ("sir_proportional", {}),
    ("sir_mutation", {}),
    ("sir_mutation", {**FIGURE_3, "epsilon": 0.02, "sigma2": 0.2}),
    ("sir_saturated", {}),
    ("sir_saturated", references.COUNTEREXAMPLE),
    ("siri", {}),
    ("siri", {"sigma": 0.15}),
]


def timed(function, *arguments, **options):
    start = time.perf_counter()
    return jax.block_until_ready(function(*arguments, **options)), time.perf_counter() - start


def show(name, estimate, truth, seconds):
    error = estimate.value / truth - 1
    print(
        f"{name:34}{estimate.value:13.6g}{estimate.stderr:9.1g}{truth:13.6g}{error:+9.2%}"
        f"{seconds:7.1f}",
        flush=True,
    )


def accuracy():
    print(f"{'with compilation':34}{'value':>13}{'stderr':>9}{'truth':>13}{'error':>9}{'s':>7}")
    for name, changes in EXPONENTS:
        model = se.load_model(name).with_parameters(changes)
        found, seconds = timed(se.lyapunov, model)
        show(f"exponent, {name}", found, references.exponent(model), seconds)
    for name, truth in {"siqs": 0.537248, "siri": 0.091923}.items():
        found, seconds = timed(se.threshold, se.load_model(name), critical={"sigma": (0, 1)})
        show(f"critical sigma, {name}", found.critical, truth, seconds)
    found, seconds = timed(se.spectrum, se.models.sir_proportional(beta=0.5))
    for each, truth in zip(found, (-0.305, -0.605, -0.605), strict=True):
        show("spectrum, sir_proportional", each, truth, seconds)
    for sigma, (truth, _) in references.SIS_EXTINCTION.items():
        found, seconds = timed(se.extinction_probability, references.slow_sis(sigma), **SIS_RUN)
        show(f"extinction, sigma {sigma}", found, truth, seconds)
    for sigma in (0.007, 0.005):
        model = references.slow_sis(sigma)
        found, seconds = timed(se.extinction_probability, model, gradient=["sigma"], **SIS_RUN)
        truth = references.SIS_EXTINCTION[sigma][1]
        show(f"its derivative, sigma {sigma}", found.gradient["sigma"], truth, seconds)
    found, seconds = timed(se.extinction_probability, gbm(start=10), 1, t_end=20, gradient=["s"])
    show("its derivative, geometric", found.gradient["s"], 2.41400, seconds)
    law, seconds = timed(se.stationary, se.models.sis())
    mean, variance = references.sis_stationary(se.models.sis().parameters)
    show("stationary mean, sis", law.mean.I, mean, seconds)
    show("stationary variance, sis", law.variance.I, variance, seconds)


def saving():
    model, truth = references.slow_sis(0.004), references.SIS_EXTINCTION[0.004][0]
    split, seconds = timed(se.extinction_probability, model, **SIS_RUN)
    _, plain = timed(se.extinction_probability, model, method="plain", paths=2**16, **SIS_RUN)
    needed = truth / split.stderr**2 * plain / 2**16
    print(f"\nAt {truth:g}, plain sampling takes {needed / seconds:,.0f} times as long.")


def phase_diagram():
    grid = {"beta": jax.numpy.linspace(0.1, 1, 50), "sigma": jax.numpy.linspace(0, 1, 50)}
    print(f"50 by 50 points: {timed(se.sweep, se.lyapunov, se.models.siqs(), grid)[1]:.0f} s.")


def gradients():
    siqs, ages = se.models.siqs(), seir("one noise", 16)
    rare = siqs.with_parameters(sigma=0.5)
    powered = default_runs.seir(1000, hill=True).with_initial(E=1000)

    def ended(model):
        return se.expectation(model, lambda y: y.R.sum(), t_end=50, dt=0.25, paths=2**15)

    def infected(model):
        return se.expectation(model, lambda y: y.I, t_end=10, paths=2**18)

    def dies(model):
        return se.extinction_probability(model, 200, t_end=140, dt=0.5, paths=2**12)

    estimates = [
        ("lyapunov", se.models.siri(), lambda m: se.lyapunov(m, paths=4096)),
        ("extinction", rare, lambda m: se.extinction_probability(m, 0.1, t_end=20, paths=2**15)),
        ("expectation", siqs, infected),
        ("expectation, seasons", se.models.sir_saturated(), infected),
        ("expectation, a power", powered, infected),
        ("lyapunov, siqs", siqs, lambda m: se.lyapunov(m, paths=4096)),
        ("lyapunov, ages", ages, lambda m: se.lyapunov(m, t_end=100, paths=2048)),
        ("extinction, ages", ages, dies),
        ("expectation, ages", ages, ended),
    ]
    print(f"\n{'cost of a gradient in all parameters':40}{'runs':>6}")
    for name, model, estimate in estimates:

        def value(changes, model=model, estimate=estimate):
            return estimate(model.with_parameters(changes)).value

        every = {"C": model.parameters.C} if model.groups else dict(model.parameters)
        # The first round compiles.
        rounds = [[timed(f, every)[1] for f in (value, jax.grad(value))] for _ in range(4)]
        run, cost = np.min(rounds, axis=0)
        count = sum(map(np.size, every.values()))
        print(f"{name:40}{cost / run:6.1f} ({count} numbers, a run {run:.2f} s)", flush=True)


if __name__ == "__main__":
    print_machine()
    for part in (accuracy, saving, phase_diagram, gradients):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
