"""The London measles likelihood, beside a plain particle filter that shares no code with ours.

python -m checks.london CASES COVARIATES [PARTICLES] takes tables of `time, cases` and of
`time, pop, birthrate`. It exits with 1 if the two differ by over three standard errors.
"""

import math
import sys
import tomllib
from pathlib import Path

import numba
import numpy as np
from scipy.special import logsumexp

import stochepi_jax as se

MODEL = Path(__file__).parents[1] / "tests/cases/data/london.toml"
FILTERS, DAYS_A_ROW, FLOOR = 16, 7, 1e-18


@numba.njit
def leavers(people, onward_rate, death_rate, dt):
    """How many move on in a step, and how many leave by either way."""
    total = onward_rate + death_rate
    gone = np.random.binomial(people, -math.expm1(-total * dt))
    return np.random.binomial(gone, onward_rate / total), gone


@numba.njit
def chance_of_report(cases, recovered, rho, psi):
    mean = rho * recovered
    width = math.sqrt(2 * mean * (1 - rho + psi**2 * mean)) + FLOOR
    below = math.erfc((mean - cases + 0.5) / width) if cases > 0 else 0.0
    return (math.erfc((mean - cases - 0.5) / width) - below) / 2 + FLOOR


@numba.njit
def bootstrap_filter(seed, particles, start, cases, steps, constants):
    """One log-likelihood. `steps[row, day]` is dt, beta over the population, and the birth rate."""
    sigma, gamma, mu, iota, alpha, noise, rho, psi = constants
    np.random.seed(seed)
    state = np.zeros((particles, 3), np.int64) + start
    weights, total = np.empty(particles), 0.0
    for row in range(len(cases)):
        for k in range(particles):
            S, E, I = state[k]
            recovered = 0
            for day in range(DAYS_A_ROW):
                dt, contact, births = steps[row, day]
                shock = np.random.gamma(dt / noise**2, noise**2) / dt
                infected, from_s = leavers(S, contact * (I + iota) ** alpha * shock, mu, dt)
                onsets, from_e = leavers(E, sigma, mu, dt)
                recoveries, from_i = leavers(I, gamma, mu, dt)
                S += np.random.poisson(births * dt) - from_s
                E += infected - from_e
                I += onsets - from_i
                recovered += recoveries
            state[k] = S, E, I
            weights[k] = chance_of_report(cases[row], recovered, rho, psi)
        total += math.log(weights.mean())
        points = (np.arange(particles) + np.random.random()) / particles * weights.sum()
        state = state[np.minimum(np.searchsorted(np.cumsum(weights), points), particles - 1)]
    return total


@numba.njit(parallel=True)
def bootstrap_filters(particles, start, cases, steps, constants):
    found = np.empty(FILTERS)
    for seed in numba.prange(FILTERS):
        found[seed] = bootstrap_filter(seed, particles, start, cases, steps, constants)
    return found


def plain_likelihood(cases_file, covariates_file, particles):
    """The log of the filters' mean likelihood, and its jackknife standard error."""
    file = tomllib.loads(MODEL.read_text())
    p = {k: v["value"] if isinstance(v, dict) else v for k, v in file["parameters"].items()}
    times, cases = np.loadtxt(cases_file, delimiter=",", skiprows=1).T
    years, *columns = np.loadtxt(covariates_file, delimiter=",", skiprows=1).T
    edges = np.append(file["run"]["t_start"], times)
    dt = np.diff(edges)[:, None] / DAYS_A_ROW + np.zeros(DAYS_A_ROW)
    t = edges[:-1, None] + dt * np.arange(DAYS_A_ROW)
    population, births = (np.interp(t, years, column) for column in columns)

    # Many steps start on a term's first or last day exactly, where rounding would decide.
    day = 365.25 * (t % 1) + 1e-6
    terms = [(7, 100), (115, 199), (252, 300), (308, 356)]
    in_term = np.any([(first <= day) & (day <= last) for first, last in terms], axis=0)
    season = np.where(in_term, 1 + p["a"] * 0.2411 / 0.7589, 1 - p["a"])
    contact = p["R0"] * (p["gamma"] + p["mu"]) * season / population
    admission = abs(t % 1 - 251 / 365) < 0.5 / 365.25
    births = births * (1 - p["c"] + admission * p["c"] * 365.25)

    shares = np.array([p[f"{name}_0"] for name in "SEIR"])
    start = np.round(population[0, 0] * shares[:3] / shares.sum()).astype(np.int64)
    names = "sigma", "gamma", "mu", "iota", "alpha", "sigmaSE", "rho", "psi"
    steps = np.stack([dt, contact, births], axis=-1)
    found = bootstrap_filters(particles, start, cases, steps, tuple(p[name] for name in names))
    without_one = [logsumexp(np.delete(found, k)) for k in range(FILTERS)]
    return logsumexp(found) - math.log(FILTERS), math.sqrt(FILTERS - 1) * np.std(without_one)


def main(cases, covariates, particles="20000"):
    plain, error = plain_likelihood(cases, covariates, int(particles))
    print(f"plain filter  {plain:.2f}, standard error {error:.2f}", flush=True)
    model = se.load_model(MODEL, covariates)
    ours = se.log_likelihood(
        model, cases, particles=int(particles), replicates=FILTERS, states=False
    )
    print(f"ours          {ours.value:.2f}, standard error {ours.stderr:.2f}")
    return abs(ours.value - plain) > 3 * math.hypot(error, ours.stderr)


if __name__ == "__main__":
    sys.exit(int(main(*sys.argv[1:])))
