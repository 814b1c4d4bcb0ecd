"""The models of the study tests and benchmarks, and their answers by other means."""

import numpy as np
from scipy import optimize

import stochepi_jax as se

# First-order and total indices of `uncertain_sir`'s final size, to 0.001.
SOBOL_INDICES = {
    "beta": (0.317, 0.450),
    "c": (0.154, 0.250),
    "gamma": (0.380, 0.505),
    "I0": (0.003, 0.006),
}
RANGES = {"beta": (0.01, 0.1), "c": (5, 20), "gamma": (0.1, 1), "I0": (1, 50)}


def sir(size=10_000, first=20, contact=lambda t, y, p: p.beta, more=None, **options):
    return se.Model.from_flows(
        {
            "infection": se.Flow("S", "I", lambda t, y, p: contact(t, y, p) * y.S * y.I / size),
            "recovery": se.Flow("I", "R", lambda t, y, p: p.gamma * y.I),
        },
        {"beta": 0.4, "gamma": 0.2, **(more or {})},
        {"S": lambda p: size - first(p), "I": first, "R": 0}
        if callable(first)
        else {"S": size - first, "I": first, "R": 0},
        infected=["I"],
        **options,
    )


def markov_sir():
    return sir(
        200,
        1,
        demographic="counts",
        outcomes={
            "size": "final(infection)",
            "minor": "final(infection) <= 20",
            "over": "ever(I > 45)",
        },
        scenarios={"low": {"beta": 0.3}},
        run={"t_end": 300, "dt": 0.05},
    )


def uncertain_sir():
    return sir(
        1000,
        lambda p: p.I0,
        lambda t, y, p: p.beta * p.c,
        {"c": 10, "I0": 10},
        priors={name: f"uniform{ends}" for name, ends in RANGES.items()},
        outcomes={"size": "final(R)"},
        run={"t_end": 500, "dt": 0.5},
    )


def jump_chain(beta, size=200, gamma=0.2, level=45):
    """The Markov SIR's law of further cases, and its chance of more than `level` at once."""

    def ends(most):
        mass, law = np.zeros(size + 2), np.zeros(size)
        mass[1] = 1
        for cases in range(size):
            rate = beta * (size - 1 - cases) / size
            infects = rate / (rate + gamma)
            mass[most + 1 :] = 0
            for infected in range(min(most, size), 0, -1):
                mass[infected - 1] += (1 - infects) * mass[infected]
            law[cases], mass = mass[0], np.r_[0, 0, infects * mass[1:-1]]
        return law

    return ends(size), 1 - ends(level).sum()


def least_squared_cuts(limit, weeks=52, steps=28):
    """Direct optimal control of `sir`: RK4, with the limit on I at every step, by SLSQP."""

    def infected(cuts):
        def slope(y, beta):
            cases = beta * y[0] * y[1] / 10_000
            return np.array([-cases, cases - 0.2 * y[1]])

        y, dt, path = np.array([9980, 20])[:, None] + 0 * cuts[:, 0], 7 / steps, []
        for beta in np.repeat(0.4 * (1 - cuts.T), steps, axis=0):
            a = slope(y, beta)
            b = slope(y + dt / 2 * a, beta)
            c = slope(y + dt / 2 * b, beta)
            y = y + dt / 6 * (a + 2 * b + 2 * c + slope(y + dt * c, beta))
            path.append(y[1])
        return np.array(path) / limit

    room = {
        "type": "ineq",
        "fun": lambda x: 1 - infected(x[None])[:, 0],
        "jac": lambda x: -infected(x + 1e-20j * np.eye(weeks)).imag / 1e-20,
    }
    start = np.where(np.arange(weeks) < 20, 0.3, 0.0)
    own = {"jac": lambda x: 2 * x, "bounds": [(0, 1)] * weeks, "constraints": [room]}
    found = optimize.minimize(lambda x: x @ x, start, method="SLSQP", tol=1e-9, **own)
    assert found.success
    return found.fun
