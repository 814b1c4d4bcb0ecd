"""Posteriors: calibration by simulation, and the boarding school beside NumPyro and pypomp."""

import multiprocessing
import sys
import time
import warnings
from functools import partial
from importlib import import_module, resources

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats as densities
from scipy import stats

import stochepi_jax as se
from stochepi_jax._inference.posterior.diagnostics import summary_of
from tests.forecasts.cases import SCHOOL

TIMES = np.arange(1.0, 7)
SIGMA, PARTICLES = 0.2, 256


def calibration(count=100):
    """The rank of the true growth rate and noise among the draws, for data drawn by NumPy."""
    model = se.Model(
        lambda t, y, p: {"X": p.r},
        lambda t, y, p: {"B": {"X": p.s}},
        {"r": 0.3, "s": 0.5},
        {"X": 2.0},
        signed=["X"],
        observe={"x": "poisson(exp(X))"},
        priors={"r": "uniform(-0.3, 0.3)", "s": "gamma(4, 20)"},
        run={"dt": 1, "solver": "euler"},
    )
    random, ranks = np.random.default_rng(0), []
    for seed in range(count):
        truth = {"r": random.uniform(-0.3, 0.3), "s": random.gamma(4, 1 / 20)}
        x = random.poisson(np.exp(2 + random.normal(*truth.values(), len(TIMES)).cumsum()))
        own = {"posterior": True, "draws": 50, "particles": 64, "seed": seed}
        with warnings.catch_warnings(action="ignore"):
            draws = se.fit(model, {"t": TIMES, "x": x}, **own).draws
        ranks.append([(draws[name] < value).mean() for name, value in truth.items()])
    for name, own in zip("rs", np.transpose(ranks), strict=True):
        print(f"{name}: tenths {np.histogram(own, 10, (0, 1))[0]}", end=", ")
        print(f"Kolmogorov-Smirnov p = {stats.kstest(own, 'uniform').pvalue:.2f}")


def by_numpyro(cases, draws):
    import numpyro
    from numpyro import distributions as laws

    def rates(t, y, p):
        infection = p[0] * y[0] * y[1] / 763
        return jnp.array([-infection, infection - p[1] * y[1]])

    def model():
        beta = numpyro.sample("beta", laws.TruncatedNormal(2, 1, low=0))
        gamma = numpyro.sample("gamma", laws.TruncatedNormal(0.4, 0.5, low=0))
        size = 1 / numpyro.sample("k", laws.Exponential(5))
        path = diffrax.diffeqsolve(
            *(diffrax.ODETerm(rates), diffrax.Tsit5(), 0, 14, 0.1, jnp.array([762.0, 1.0])),
            args=(beta, gamma),
            saveat=diffrax.SaveAt(ts=jnp.arange(1.0, 15)),
            stepsize_controller=diffrax.PIDController(1e-5, 1e-5),
            adjoint=diffrax.ForwardMode(),
            throw=False,
        )
        law = laws.NegativeBinomial2(jnp.maximum(path.ys[:, 1], 1e-9), size)
        numpyro.sample("cases", law, obs=cases)

    start = numpyro.infer.init_to_value(values={"beta": 1.7, "gamma": 0.5, "k": 0.2})
    nuts = numpyro.infer.NUTS(model, forward_mode_differentiation=True, init_strategy=start)
    chains = numpyro.infer.MCMC(
        nuts, num_warmup=500, num_samples=draws, num_chains=2, progress_bar=False
    )
    with jax.enable_x64():
        chains.run(jax.random.key(0))
        return jax.device_get(chains.get_samples(group_by_chain=True))


def by_pypomp(cases, draws, like):
    """A random walk that is given the posterior's covariance, and starts from our draws `like`."""
    import pandas
    import pypomp
    from pypomp.proposals import MVNRWFull

    def rinit(theta_, key, covars, t0):
        return {"S": 762.0, "I": 1.0}

    def rproc(X_, theta_, key, covars, t, dt):
        rate = theta_["beta"] * dt + SIGMA * jnp.sqrt(dt) * jax.random.normal(key)
        new = rate * X_["S"] * X_["I"] / 763
        return {"S": X_["S"] - new, "I": X_["I"] + new - theta_["gamma"] * X_["I"] * dt}

    def dmeas(Y_, X_, theta_, covars, t):
        size = 1 / theta_["k"]
        return densities.nbinom.logpmf(Y_["y"], size, size / (size + jnp.maximum(X_["I"], 1e-3)))

    def dprior(theta_):
        beta, gamma, k = (theta_[name] for name in like)
        value = -((beta - 2) ** 2) / 2 - 2 * (gamma - 0.4) ** 2 - 5 * k
        return jnp.where((beta > 0) & (gamma > 0) & (k > 0), value, -jnp.inf)

    points = np.transpose([x.ravel() for x in like.values()])
    theta = pypomp.PompParameters(dict(zip(like, points[0].tolist(), strict=True)))
    rows = pandas.DataFrame({"y": cases}, index=np.arange(1.0, 15))
    own = {"dmeas": dmeas, "dprior": dprior, "nstep": 10}
    struct = pypomp.Pomp(rows, theta, ["S", "I"], 0.0, rinit, rproc, **own).to_struct()
    proposal = MVNRWFull(2.38**2 / 3 * np.cov(points.T), list(like))

    def chain(start, key):
        return pypomp.functional.pmcmc(struct, start[None], proposal, PARTICLES, draws, key[None])

    found = jax.pmap(chain)(points[[0, -1]], jax.random.split(jax.random.key(0), 2))[2]
    return dict(zip(struct.param_names, np.moveaxis(np.asarray(found)[:, 0], -1, 0), strict=True))


def by_us(sigma=0, **own):
    return se.fit(se.models.sir(sigma=sigma, k=0.2), school(), **SCHOOL, **own).draws


def school():
    return se.read_data(str(resources.files("stochepi_jax") / "examples" / "boarding_school.csv"))


def timed(name, run):
    jax.config.update("jax_num_cpu_devices", 2)
    for module in ("numpyro", "blackjax", "pypomp", "stochepi_jax._inference.fit"):
        import_module(module)
    started = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        draws = run()
    least, seconds = (
        min(summary_of(x)["ess"] for x in draws.values()),
        time.perf_counter() - started,
    )
    means = ", ".join(f"{x.mean():.3f}" for x in draws.values())
    print(f"{name}: {least:.0f} in {seconds:.1f} s, or {least / seconds:.0f} a second; {means}")
    return draws


def speed():
    """Effective draws of the worst parameter, each in a new process and with its compiling."""
    cases = school().values["in_bed"]
    runs = {
        "ours": by_us,
        "ours with 32 chains": partial(by_us, chains=32, draws=2900),
        "ours at dt 0.05": partial(by_us, dt=0.05),
        "ours by NUTS": partial(by_us, sampler="nuts"),
        **{f"NumPyro, {2 * n:,} draws": partial(by_numpyro, cases, n) for n in (10_000, 40_000)},
        "our filter": partial(by_us, SIGMA, particles=PARTICLES, dt=0.1, solver="euler"),
    }
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        last = [pool.apply(timed, each) for each in runs.items()][-1]
        pool.apply(timed, ("pypomp", partial(by_pypomp, cases, 10_000, dict(last))))


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 2)
    for part in (speed, calibration):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
