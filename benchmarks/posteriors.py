"""Posteriors: calibration by simulation, and the boarding school beside NumPyro with diffrax."""

import sys
import time
import warnings
from importlib import resources

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import stochepi_jax as se
from stochepi_jax._inference.posterior.diagnostics import summary_of
from tests.forecasts.cases import SCHOOL

TIMES = np.arange(1.0, 7)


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


def by_numpyro(cases):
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
        nuts, num_warmup=500, num_samples=2000, num_chains=2, progress_bar=False
    )
    with jax.enable_x64():
        chains.run(jax.random.key(0))
        return jax.device_get(chains.get_samples(group_by_chain=True))


def speed():
    data = se.read_data(str(resources.files("stochepi_jax") / "examples" / "boarding_school.csv"))
    model = se.models.sir(sigma=0, k=0.2)
    runs = {
        "ours": lambda: se.fit(model, data, **SCHOOL).draws,
        "ours at dt 0.1": lambda: se.fit(model, data, dt=0.1, **SCHOOL).draws,
        "NumPyro": lambda: by_numpyro(data.values["in_bed"]),
    }
    for name, run in runs.items():
        started = time.perf_counter()
        least = min(summary_of(each)["ess"] for each in run().values())
        seconds = time.perf_counter() - started
        print(
            f"{name}: {least:.0f} effective in {seconds:.1f} s, or {least / seconds:.0f} a second"
        )


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 2)
    for part in (speed, calibration):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
