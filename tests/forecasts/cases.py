"""Models whose posteriors and forecasts are known."""

import numpy as np

WALK = """
signed = ["X"]
parameters = { r = { value = 0.3, min = -20, max = 20 }, s = 0.5 }
initial = { X = 0 }
equations = { dX = "r dt + s dB" }
observe = { x = "normal(X, 1)" }
priors = { r = "normal(0, 1)" }
run = { dt = 0.5, solver = "euler" }
"""
EYAM_MODEL = """
demographic = "counts"
parameters = { alpha = 3, beta = 0.02 }
initial = { S = 254, I = 7 }
flows = { infection = "S -> I: beta*S*I", removal = "I -> : alpha*I" }
observe = { S = "exact(S)", I = "exact(I)" }
priors = { alpha = "loguniform(0.1, 100)", beta = "loguniform(0.001, 1)" }
"""
SCHOOL = {
    "observe": {"in_bed": "negbin(I, 1/k)"},
    "priors": {"beta": "normal(2, 1)", "gamma": "normal(0.4, 0.5)", "k": "exponential(5)"},
    "posterior": True,
}
SCHOOL_TRUTH = {"beta": (1.7349, 0.0528), "gamma": (0.5420, 0.0454), "k": (0.1375, 0.0748)}


def walk_covariance(count):
    """Of the observations at t = 1, 2 and so on, under the prior."""
    t = np.arange(1.0, count + 1)
    return np.outer(t, t) + 0.25 * np.minimum.outer(t, t) + np.eye(count)


def walk_posterior(x):
    t = np.arange(1.0, len(x) + 1)
    weights = np.linalg.solve(walk_covariance(len(x)), t)
    return weights @ x, np.sqrt(1 - weights @ t)


def walk_forecast(x, ahead):
    """The mean and the covariance of the next observations."""
    whole, n = walk_covariance(len(x) + ahead), len(x)
    weights = np.linalg.solve(whole[:n, :n], whole[:n, n:]).T
    return weights @ x, whole[n:, n:] - weights @ whole[:n, n:]
