"""Are noise intensities recovered from simulated paths, without bias and with honest intervals?"""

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


if __name__ == "__main__":
    warnings.simplefilter("ignore", se.AccuracyWarning)
    each_paper()
    bias_and_coverage()
