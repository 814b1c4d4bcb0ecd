"""Exact and independently computed answers, shared by the tests and the benchmarks."""

import numpy as np
from scipy import special, stats

import stochepi_jax as se

COUNTEREXAMPLE = {
    **{"A": 0.1, "mu_S": 0.1, "mu_I": 0.3, "mu_R": 0.5, "alpha": 0.2, "gamma": 0.1, "alpha1": 4},
    **{"alpha2": 1, "beta": 20, "amplitude": 0},
    **{"sigma1": 0.05, "sigma2": 10, "sigma3": 1, "sigma4": 1},
}
# Of `slow_sis` reaching 1 by t = 50, from the backward equation: the probability, and its slope.
SIS_EXTINCTION = {
    0.007: (0.17556, 208.4),
    0.005: (1.5481e-3, 6.491),
    0.004: (3.549e-6, 3.055e-2),
    0.003: (4.37e-12, 9.15e-8),
}


def slow_sis(sigma):
    return se.models.sis(beta=0.008, mu=0.1, gamma=0.3, sigma=sigma).with_initial(I=50)


def siqs_terms(p):
    n = p.A / p.mu
    return n / (1 + p.b * n + (1 + 2 * p.b * n) ** 0.5), p.mu + p.mu1 + p.delta + p.gamma


def r0(model):
    p = model.parameters
    match model.name:
        case "siqs":
            x, k = siqs_terms(p)
            return p.beta * x / k
        case "sir_saturated":
            return p.beta * p.A / ((p.mu_S + p.alpha1 * p.A) * (p.mu_I + p.alpha + p.gamma))
        case "sir_mutation":
            first = p.beta1 / (p.mu + p.gamma1 + p.epsilon)
            return p.A / p.mu * max(first, p.beta2 / (p.mu + p.gamma2))
        case "sir_proportional":
            return p.beta / (p.mu + p.gamma)
        case "siri":
            return p.lam * p.b * (p.alpha + p.mu) / ((p.alpha + p.gamma + p.mu) * p.mu**2)
        case "sis":
            return p.beta * p.N / (p.mu + p.gamma)
    return p.beta / p.gamma


def exponent(model):
    p = model.parameters
    match model.name:
        case "siqs":
            x, k = siqs_terms(p)
            return p.beta * x - k - (p.sigma * x) ** 2 / 2
        case "sis":
            return p.beta * p.N - p.mu - p.gamma - (p.sigma * p.N) ** 2 / 2
        case "sir_proportional":
            return p.beta - p.mu - p.gamma - p.sigma2**2 / 2
        case "sir_mutation":
            first = p.beta1 * p.A / p.mu - p.gamma1 - p.epsilon - p.sigma1**2 / 2
            return max(first, p.beta2 * p.A / p.mu - p.gamma2 - p.sigma2**2 / 2) - p.mu
        case "sir_saturated":
            law = stats.invgamma(2 * p.mu_S / p.sigma1**2 + 1, scale=2 * p.A / p.sigma1**2)
            s = law.ppf((np.arange(20_000) + 0.5) / 20_000)
            x = s / (1 + p.alpha1 * s)
            gain = np.mean(p.beta * x - (p.sigma2 * x) ** 2 / 2)
            return gain - p.mu_I - p.alpha - p.gamma - p.sigma3**2 / 2
    a, v = p.lam * p.b / p.mu - p.mu - p.gamma, (p.sigma * p.b / p.mu) ** 2
    q, root = 1 - 2 * (a + p.alpha + p.mu) / v, (p.alpha * p.gamma) ** 0.5
    return a - v / 2 + root * special.kve(q + 1, 4 * root / v) / special.kve(q, 4 * root / v)


def gbm_reaches(r, s, start, level, t):
    m, d, root = r - s * s / 2, np.log(start / level), s * np.sqrt(t)
    late = np.exp(-2 * m * d / s**2) * stats.norm.cdf((m * t - d) / root)
    return stats.norm.cdf((-d - m * t) / root) + late


def sis_stationary(p):
    """The mean and the variance."""
    a = p.mu + p.gamma
    mean = p.beta * (2 * (p.beta * p.N - a) - (p.sigma * p.N) ** 2)
    mean /= 2 * p.beta**2 - p.sigma**2 * (p.beta * p.N + a)
    return mean, mean * (p.beta * p.N - a) / p.beta - mean**2


def sis_given_survival(size, beta, start):
    """From the master equation, with a recovery rate of 1: the quasi-stationary mean and sd, the
    rate of extinction, and the mean time from `start` cases."""
    cases = np.arange(1.0, size + 1)
    up = beta * cases * (size - cases) / size
    rates = np.diag(up[:-1], 1) + np.diag(cases[1:], -1) - np.diag(up + cases)
    values, vectors = np.linalg.eig(rates.T)
    law = abs(vectors[:, values.real.argmax()])
    law /= law.sum()
    mean, time = law @ cases, np.linalg.solve(-rates, np.ones(size))[start - 1]
    return mean, np.sqrt(law @ (cases - mean) ** 2), -values.real.max(), time
