"""Are noise intensities and susceptibilities recovered without bias, and with honest intervals?

`python -m benchmarks.recovery ages` runs the age groups alone.
"""

import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np

import stochepi_jax as se

from .models import PAPERS

DATA_SETS = 200


def simulated(model, gap, intervals, count):
    """By another solver than the fit's, at a small step."""
    options = {"t_end": gap * intervals, "saves": intervals + 1, "paths": count, "keep": count}
    run = se.simulate(model, **options, dt=0.002, solver="milstein", seed=1, float64=True)
    return [se.Data(run.t, {name: run.kept[name][k] for name in run.names}) for k in range(count)]


def each_paper():
    for paper in PAPERS:
        model = se.load_model(paper)
        truth = {k: v for k, v in model.parameters.items() if k.startswith("sigma")}
        (data,) = simulated(model, 0.1, 300, 1)
        for factor in (3, 1 / 3):
            start = model.with_parameters({k: factor * v for k, v in truth.items()})
            found = se.fit(start, data, list(truth), starts=1, dt=0.05).parameters
            shares = [
                f"{x.value / truth[k]:.2f} ± {x.stderr / truth[k]:.2f}" for k, x in found.items()
            ]
            print(f"{paper:18}from {factor:.2g}x: {', '.join(shares)} of the truth", flush=True)


def bias_and_coverage():
    model = se.models.siqs()

    def fitted(job):
        settings = {"starts": 1, "dt": 0.05, "particles": 128, "devices": 1, "seed": job[0]}
        return se.fit(
            model.with_parameters(sigma=0.13), job[1], ["sigma"], **settings
        ).parameters.sigma

    for gap, intervals in ((0.1, 100), (1, 50)):
        with ThreadPoolExecutor(2) as pool:
            found = list(pool.map(fitted, enumerate(simulated(model, gap, intervals, DATA_SETS))))
        shares = np.array([each.value for each in found]) / 0.1
        covered = np.mean([each.low <= 0.1 <= each.high for each in found])
        print(
            f"siqs every {gap}: bias {shares.mean() - 1:+.1%} ± "
            f"{shares.std() / DATA_SETS**0.5:.1%}, coverage {covered:.1%}",
            flush=True,
        )


def by_age(data_sets=60):
    """Weekly counts of an SEIR in four age groups, with invented contacts."""
    ages, truth = ["0-14", "15-39", "40-64", "65+"], np.array([0.6, 1.0, 1.2, 1.6])
    people = np.array([18_000, 33_000, 31_000, 18_000])
    contacts = np.array([[7, 3, 2, 0.5], [1.6, 6, 3, 0.6], [1.2, 3.2, 4, 1], [0.5, 1.1, 1.7, 2]])
    flows = {
        "infection": se.Flow(
            "S", "E", lambda t, y, p: 0.045 * p.u * y.S * (contacts @ (y.I / people))
        ),
        "onset": se.Flow("E", "I", lambda t, y, p: 0.5 * y.E),
        "recovery": se.Flow("I", None, lambda t, y, p: 0.25 * y.I),
    }
    start, law = {"S": people - 20, "E": 10, "I": 10}, {"cases": "negbin(0.3*onset, 50)"}
    model = se.Model.from_flows(flows, {"u": truth}, start, groups={"age": ages}, observe=law)
    run = se.simulate(model, t_end=98, saves=15, paths=1, dt=0.05, track=["onset"], by="age")
    means = 0.3 * np.diff([run.mean[f"onset[{age}]"] for age in ages])
    random, found = np.random.default_rng(1), []
    for _ in range(data_sets):
        counts = random.negative_binomial(50, 50 / (50 + means))
        data = se.Data(run.t[1:], {f"cases[{k}]": x for k, x in zip(ages, counts, strict=True)})
        fit = se.fit(model.with_parameters(u=1), data, ["u"], starts=1, dt=0.5)
        found.append([(x.value, x.low, x.high) for x in fit.parameters.values()])
    values, low, high = np.moveaxis(found, -1, 0) / truth
    for age, shares, covered in zip(ages, values.T, ((low <= 1) & (high >= 1)).T, strict=True):
        print(
            f"u[{age}]: bias {shares.mean() - 1:+.1%} ± {shares.std() / data_sets**0.5:.1%}, "
            f"sd {shares.std():.1%}, coverage {covered.mean():.1%}",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", se.AccuracyWarning)
    if sys.argv[1:] != ["ages"]:
        each_paper()
        bias_and_coverage()
    by_age()
