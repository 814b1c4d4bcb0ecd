"""Models of one compartment whose transition over a time unit is known.

The forward algorithm on a grid then gives their log-likelihood, with no time step.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, stats

import stochepi_jax as se


class Chain(NamedTuple):
    """Row i of `moves` has the chances of the `states` one time unit after state i."""

    text: str
    states: np.ndarray
    moves: np.ndarray
    start: float
    law: str
    seen: object

    def data(self, rows, seed):
        """A series drawn from the chain, and its log-likelihood."""
        random, place = np.random.default_rng(seed), abs(self.states - self.start).argmin()
        belief, values, total = np.eye(len(self.states))[place], [], 0.0
        law = self.seen(self.states)
        density = getattr(law, "logpmf" if hasattr(law.dist, "pmf") else "logpdf")
        for _ in range(rows):
            place = random.choice(len(self.states), p=self.moves[place] / self.moves[place].sum())
            values.append(self.seen(self.states[place]).rvs(random_state=random))
            belief = belief @ self.moves * np.exp(density(values[-1]))
            total, belief = total + np.log(belief.sum()), belief / belief.sum()
        return se.Data(np.arange(1.0, rows + 1), {"x": np.array(values, float)}), total


def _text(start, equation, head=""):
    return f'{head}\n[initial]\nX = {start}\n[equations]\ndX = "{equation}"\n'


def geometric(r, s, blur, falls=0.0):
    """Geometric Brownian motion, which loses a third of its size at the rate `falls`."""
    logs = np.linspace(-10, 10, 1601) * max(s, falls, 0.15) / 0.3
    rise = logs - logs[:, None] - (r - s * s / 2)
    moves = sum(
        stats.poisson.pmf(k, falls) * stats.norm.pdf(rise, k * np.log(2 / 3), s) for k in range(8)
    )
    text = _text(1, f"{r}*X dt + {s}*X dB")
    text += f'[[jump]]\nrate = "{falls}"\nchange = {{ X = "-X/3" }}\n' * bool(falls)
    law = f"lognormal(X, {blur})", lambda x: stats.lognorm(blur, scale=x)
    return Chain(text, np.exp(logs), moves * (logs[1] - logs[0]), 1, *law)


def reverting(a, s, blur):
    """An Ornstein-Uhlenbeck process, from far above its mean."""
    x = np.linspace(-6, 10, 1601)
    sd = s * np.sqrt(-np.expm1(-2 * a) / (2 * a))
    moves = stats.norm.pdf(x, np.exp(-a) * x[:, None], sd) * (x[1] - x[0])
    text = _text(8, f"-{a}*X dt + {s} dB", 'signed = ["X"]')
    return Chain(text, x, moves, 8, f"normal(X, {blur})", lambda x: stats.norm(x, blur))


def square_root(a, mean, s):
    """Feller's diffusion with immigration, whose transition is a noncentral chi-square."""
    x = np.arange(1, 2001) * mean / 200
    scale = -(s**2) * np.expm1(-a) / (4 * a)
    law = stats.ncx2(4 * a * mean / s**2, np.exp(-a) * x[:, None] / scale, scale=scale)
    moves = np.maximum(np.diff(law.cdf(np.r_[0, x + x[0] / 2])), 0)
    text = _text(mean, f"{a}*({mean} - X) dt + {s}*sqrt(X) dB")
    return Chain(text, x, moves, mean, "poisson(X)", stats.poisson)


def whole_people(size, beta, gamma, start):
    """SIS with imported cases."""
    i = np.arange(size + 1.0)
    rates = np.diag((beta * (i + 1) * (size - i) / size)[:-1], 1) + np.diag(gamma * i[1:], -1)
    moves = np.maximum(linalg.expm(rates - np.diag(rates.sum(axis=1))), 0)
    text = (
        f'demographic = "counts"\n[initial]\nS = {size - start}\nX = {start}\n[flows]\n'
        f'infection = "S -> X: {beta}*S*(X + 1)/{size}"\nrecovery = "X -> S: {gamma}*X"\n'
    )
    return Chain(text, i, moves, start, "poisson(X + 0.5)", lambda x: stats.poisson(x + 0.5))
