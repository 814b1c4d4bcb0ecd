"""Does a fit find the top unattended? SEIR models whose contact rate is a random walk.

`python -m benchmarks.unattended [FIRST:END]` fits simulated series, 0 to 40 by default, each from a
start that is three times off in every free parameter. The series have a simulator of their own.
"""

import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import stochepi_jax as se

MODEL = """
infected = ["E", "I"]
[parameters]
R0 = 1.3
s = 0.05
k = 30
I0 = 300
rho = {{ value = 0.1, min = 0, max = 1 }}
gamma = {gamma}
N = 1e6
[initial]
S = "N - 1.6*I0"
E = "0.6*I0"
I = "I0"
R = 0
[define]
beta = "R0*gamma"
[flows]
infection = "S -> E: beta*S*I/N"
onset = "E -> I: {kappa}*E"
recovery = "I -> R: gamma*I"
[noise]
beta = {{ kind = "log-ou", sigma = "s", reversion = 0 }}
[observe]
cases = "negbin(rho*onset, k)"
[run]
dt = 0.25
"""
FREE = ("R0", "s", "I0", "k", "rho", "gamma")
# The rates of onset and of recovery for each unit of time, and the lengths of the series.
CLOCKS = {"daily": (0.5, 1 / 3, (40, 70, 100, 150)), "weekly": (3.5, 7 / 3, (20, 26, 35, 52))}
SUBSTEPS = 50


def load(clock):
    kappa, gamma, _ = CLOCKS[clock]
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder) / "walk.toml").write_text(MODEL.format(kappa=kappa, gamma=gamma))
        return se.load_model(file)


def simulate(p, kappa, rows, random):
    """The counts, and the true Rt at the end of each row."""
    state, walk, dt = (
        np.array([p["N"] - 1.6 * p["I0"], 0.6 * p["I0"], p["I0"], 0]),
        0.0,
        1 / SUBSTEPS,
    )

    def rates(x, beta):
        infection, onset = beta * x[0] * x[2] / p["N"], kappa * x[1]
        return np.array([-infection, infection - onset, onset - p["gamma"] * x[2], onset])

    cases, rt = [], []
    for _ in range(rows):
        for step in p["s"] * dt**0.5 * random.normal(size=SUBSTEPS):
            beta = p["R0"] * p["gamma"] * np.exp(walk + step / 2)
            state, walk = state + dt * rates(state + dt / 2 * rates(state, beta), beta), walk + step
        cases.append(random.poisson(random.gamma(p["k"], p["rho"] * state[3] / p["k"])))
        rt.append(p["R0"] * np.exp(walk) * state[0] / p["N"])
        state[3] = 0
    return np.array(cases, float), np.array(rt)


def series(number):
    """The true model, its data and Rt, and the start of a fit."""
    random, clock = np.random.default_rng(number), list(CLOCKS)[number % 2]
    kappa, _, lengths = CLOCKS[clock]
    rows, daily = lengths[number // 2 % 4], clock == "daily"
    while True:
        truth = load(clock).with_parameters(
            R0=random.uniform(1.1, 1.6) if daily else random.uniform(1.05, 1.3),
            s=random.uniform(0.02, 0.06) if daily else random.uniform(0.04, 0.1),
            k=np.exp(random.uniform(np.log(8), np.log(150))),
            I0=np.exp(random.uniform(np.log(100), np.log(2000))),
            rho=random.uniform(0.05, 0.25),
        )
        cases, rt = simulate(truth.parameters, kappa, rows, random)
        # No one fits a series that is mostly zeros.
        if np.mean(cases > 0) > 0.8:
            break
    free = FREE[: 4 + number % 3]
    start = {name: truth.parameters[name] * 3.0 ** random.choice([-1, 1]) for name in free}
    return truth, se.Data(np.arange(1.0, rows + 1), {"cases": cases}), rt, start, clock


def trial(number):
    truth, data, rt, start, clock = series(number)
    began = time.perf_counter()
    fit = se.fit(truth.with_parameters(start), data, list(start))
    seconds = time.perf_counter() - began
    at_truth = se.log_likelihood(truth, data, particles=fit.record["paths"], seed=1)

    def holds(states):
        return (states.smoothed(0.05).Rt <= rt) & (rt <= states.smoothed(0.95).Rt)

    found = {
        "excess": fit.loglik.value - at_truth.value,
        "gain": fit.loglik.value - fit.loglik_start.value,
        "converged": fit.converged,
        "seconds": seconds,
        "fitted": holds(fit.states).mean(),
        "known": holds(at_truth.states).mean(),
    }
    print(
        f"{number:3} {clock:7}{len(rt):4} rows, {len(start)} free: {found['excess']:+8.2f} on the "
        f"truth, {fit.record['paths']:6,} particles, {seconds:4.0f} s, Rt held "
        f"{found['fitted']:.0%}, {fit.failure['cause'] if fit.failure else 'converged'}",
        flush=True,
    )
    return found


def main(numbers):
    found = [trial(number) for number in numbers]
    excess, gain, converged, seconds, fitted, known = np.array([list(x.values()) for x in found]).T
    print(
        f"{(excess >= -1).sum()} of {len(found)} end no lower than 1 below the truth, and "
        f"{(gain < 0).sum()} below their start. {converged.sum():.0f} converged, of which "
        f"{converged[excess < -1].sum():.0f} fall short. The median takes {np.median(seconds):.0f} "
        f"s, and the longest {seconds.max():.0f} s.\nThe 90% band of Rt holds the truth at "
        f"{fitted.mean():.1%} of the times, and at {known.mean():.1%} with the true parameters."
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", se.AccuracyWarning)
    main(range(*map(int, (sys.argv[1:] or ["0:40"])[0].split(":"))))
