"""R0 and the exponent of a generated invasion, by methods that share no code with the package.

SciPy follows the hosts from their start. An infection with fixed stays is a renewal equation, and
any other a product of short steps.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

_FUNCTIONS = {name: getattr(np, name) for name in ("where", "exp", "sin", "cos", "pi", "mod")}
_CELLS, _PATHS = 3000, 400


class Truth(NamedTuple):
    """Each is a value and its standard error."""

    r0: tuple[float, float]
    exponent: tuple[float, float]


class _System:
    def __init__(self, spec):
        self.spec, self.p, self.names = spec, dict(spec.parameters), list(spec.initial)
        if spec.noise == "regimes":
            p = self.p
            p["beta"] = (p["beta"] * p["down"] + p["other"] * p["up"]) / (p["up"] + p["down"])
        self.flows = {k: x for k, x in spec.flows.items() if "delay" not in x[2]}
        self.code = compile(f"[{', '.join(x[2] for x in self.flows.values())}]", "rates", "eval")
        ends = [flow[:2] for flow in self.flows.values()]
        self.net = np.array([[(b == x) - (a == x) for a, b in ends] for x in self.names], float)
        self.infected = np.isin(self.names, spec.infected)
        self.start = np.where(self.infected, 0, list(spec.initial.values()))
        if "closed" in spec.traits:
            self.start[self.names.index("S")] += spec.initial["I"]

    def rates(self, t, y, **changes):
        values = {**self.p, **dict(zip(self.names, y, strict=True)), **changes, "t": t}
        return np.array(np.broadcast_arrays(*eval(self.code, _FUNCTIONS, values)))

    def by_infected(self, t, y):
        """The flows for one member of each infected compartment, in which they are linear."""
        units = np.eye(len(y))[self.infected, :, None]
        return np.stack([self.rates(t, y + x * 1.0) - self.rates(t, y) for x in units], axis=1)

    def pieces(self):
        """The ends of the smooth parts of a period."""
        p, traits = self.p, self.spec.traits
        cuts = [p["day"]] * ("terms" in traits or "pulse" in traits)
        cuts += [p["day"] + p["w"]] if "pulse" in traits else []
        cuts += [p["day"] + k * p["w"] for k in (-4.5, 4.5)] if "peak" in traits else []
        return sorted({0, *cuts, p["T"]})

    def follow(self, y, start, end, **options):
        def drift(t, y):
            margin = 1e-9 * (end - start)
            # Rounding in the solver must not start an epidemic.
            y = np.where(self.infected, 0, y)
            return self.net @ self.rates(min(max(t, start + margin), end - margin), y)

        precision = {"rtol": 1e-9, "first_step": 1e-7 * (end - start)}
        precision["atol"] = np.where(y > 0, 1e-30, 1e-12 * self.spec.population)
        found = solve_ivp(drift, (start, end), y, "LSODA", dense_output=True, **precision | options)
        assert found.success
        return np.where(self.infected, 0, found.y[:, -1]), found

    def settled(self):
        """Over one period or cycle: the edges of cells, and the state amid each."""
        y, slowest = self.start, self.p["mu"] or self.spec.unit
        if "T" in self.p:
            for _ in range(int(30 / slowest / self.p["T"]) + 1):
                parts = []
                for start, end in itertools.pairwise(self.pieces()):
                    y, found = self.follow(y, start, end, max_step=(end - start) / 8)
                    parts.append((np.linspace(start, end, _CELLS + 1), found.sol))
            edges = np.r_[0, *(x[1:] for x, _ in parts)]
            return edges, np.concatenate([at((x[1:] + x[:-1]) / 2) for x, at in parts], axis=1)
        y, _ = self.follow(y, 0, (300 if "predator" in self.spec.traits else 60) / slowest)
        edges = np.linspace(0, 1 / self.spec.unit, _CELLS + 1)
        _, found = self.follow(y, 0, 60 / slowest)
        if np.ptp(found.y, axis=1).max() > 1e-3 * y.max():
            row, level = self.names.index("S"), found.y[self.names.index("S")].mean()
            crossings = self.follow(y, 0, 60 / slowest, events=lambda t, y: y[row] - level)[1]
            edges = np.linspace(*crossings.t_events[0][[0, 2]], _CELLS + 1)
        return edges, found.sol((edges[1:] + edges[:-1]) / 2)


def solve_invasion(spec):
    system, p = _System(spec), spec.parameters
    edges, states = system.settled()
    times, lengths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    flows, names = system.by_infected(times, states), list(system.flows)
    if "tau" in p or "stay" in p:
        force = flows[names.index("infection")].sum(axis=0)
        return Truth(*((x, 0) for x in by_renewal(p, edges, force * lengths)))
    net, is_new = system.net[system.infected], np.isin(names, ["infection", "bite"])
    new, rest = (np.einsum("if,fjt->tij", net * x, flows) for x in (is_new, ~is_new))
    culled = p["nu"] * p["cull"] if spec.noise == "jumps" else 0

    def growth(r0):
        return _growth((new / r0 + rest) * lengths[:, None, None]) / lengths.sum() - culled

    r0, exponent = brentq(growth, 1e-3, 50), (growth(1) + culled, 0)
    if spec.noise == "jumps":
        exponent = exponent[0] + p["nu"] * np.log1p(-p["cull"]), 0
    if spec.noise == "white" and spec.noisy == "beta":
        spread = np.square(p["s"] * new[:, 0, 0] / p["beta"]) @ lengths / lengths.sum()
        exponent = exponent[0] - spread / 2, 0
    elif spec.noise == "white":
        exponent = _among_noisy_hosts(system, states[:, 0])
    return Truth((r0, 0), exponent)


def _growth(steps):
    """The logarithm of the spectral radius of the product of these matrices' exponentials."""
    halvings = max(int(np.log2(abs(np.linalg.eigvals(steps[::50])).max() + 1e-9)) + 8, 0)
    x, unit = steps / 2**halvings, np.eye(steps.shape[-1])
    product, logarithm = unit + x @ (unit + x @ (unit + x / 3) / 2), 0
    for _ in range(halvings):
        product = product @ product
    while len(product) > 1:
        product = np.r_[product, [unit]] if len(product) % 2 else product
        product = product[1::2] @ product[::2]
        sizes = abs(product).max(axis=(1, 2), keepdims=True)
        product, logarithm = product / sizes, logarithm + np.log(sizes).sum()
    return logarithm + np.log(abs(np.linalg.eigvals(product[0])).max())


def by_renewal(p, edges, contacts):
    """R0 and the growth rate. New cases are the force, times the earlier cases now infectious."""
    period, unit, first = edges[-1] - edges[0], p["gamma"], p.get("tau", 0)
    each = max(round(50 * period * unit), 100)
    even, h = np.linspace(edges[0], edges[-1], each + 1, retstep=True)
    force = np.diff(np.interp(even, edges, np.r_[0, np.cumsum(contacts)])) / h
    # The time spent infectious at each age, shared between the two cells that it falls among.
    parts = 20_000
    ages = first + p.get("stay", 30 / unit) * (np.arange(parts) + 0.5) / parts
    times = (ages[1] - ages[0]) * np.exp(
        -p["mu"] * ages - ("stay" not in p) * unit * (ages - first)
    )
    cell, share = np.divmod(ages / h, 1)
    kernel = np.bincount(
        np.r_[cell, cell + 1].astype(int), np.r_[times * (1 - share), times * share]
    )
    rounds, older = int(30 / (period * unit)) + 1, kernel[:0:-1].copy()

    def growth(r0):
        cases = np.ones(len(older) + 3 * rounds * each)
        for k in range(3 * rounds * each):
            now = force[k % each] / r0
            cases[len(older) + k] = (
                now * (older @ cases[k : k + len(older)]) / (1 - now * kernel[0])
            )
        logs = np.log(cases[len(older) :]).reshape(3, -1)
        return np.average(logs[2] - logs[1], weights=np.hanning(len(logs[0]))) / (rounds * period)

    guess = force.mean() * kernel.sum()
    return brentq(growth, guess / 2, 1.5 * guess, rtol=1e-6), growth(1)


def _among_noisy_hosts(system, y):
    """The mean of the infection's rate of growth, over Heun's steps with Itô's noise between."""
    spec, p, rng = system.spec, system.p, np.random.default_rng(system.spec.seed)
    y, total = np.tile(y[:, None], _PATHS), 0
    period = p.get("T", 1 / p["mu"])
    each = int(period / min(0.05 / spec.unit if spec.noisy == "delta" else np.inf, period / 200))
    dt, rounds = period / each, int(6 / p["mu"] / period) + 1
    row, at = system.infected.argmax(), np.eye(len(y))[system.infected.argmax(), :, None]
    for step in range(3 * rounds * each):
        t = (step + 0.5) * dt
        first = system.rates(t, y)
        shock = system.net @ (system.rates(t, y, **{spec.noisy: p[spec.noisy] + p["s"]}) - first)
        y = y + system.net @ (first + system.rates(t, y + system.net @ first * dt)) * dt / 2
        relative = shock / np.where(y > 0, y, 1) * dt**0.5
        y = y * np.exp(relative * rng.standard_normal(_PATHS) - relative**2 / 2)
        if step >= rounds * each:
            total += system.net[row] @ (system.rates(t, y + at) - system.rates(t, y))
    rates = total / (2 * rounds * each)
    # The steps' own error is about a thousandth of a typical rate.
    return rates.mean(), np.hypot(rates.std() / _PATHS**0.5, 5e-4 * spec.unit)
