"""Plain solutions of a generated model, which share no code with the package.

Without noise it is SciPy. A few whole people get Gillespie's method, and the rest tiny steps.
"""

from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

SAVES = 20
_STEPS_A_UNIT, _FEWEST_STEPS = 100, 1600
# How far a level moves when it is watched at steps, in standard deviations of a step (Broadie,
# Glasserman and Kou 1997).
_OVERSHOOT = 0.5826
_FUNCTIONS = {"where": np.where, "min": np.minimum, "max": np.maximum, "cos": np.cos, "pi": np.pi}


class Paths(NamedTuple):
    """`saved` has shape (SAVES + 1, compartments, paths). `least` is the lowest infection."""

    saved: np.ndarray
    least: np.ndarray


class _System:
    def __init__(self, spec):
        self.spec, self.names = spec, list(spec.initial)
        texts = [rate.replace("delay(I, tau)", "past") for _, _, rate in spec.flows.values()]
        self.code = compile(f"[{', '.join(texts)}]", "rates", "eval")
        ends = [flow[:2] for flow in spec.flows.values()]
        self.net = np.array([[(b == x) - (a == x) for a, b in ends] for x in self.names], float)
        self.sources = [self.names.index(a) if a else None for a, _ in ends]
        self.noisy = [k for k, text in enumerate(texts) if text.startswith(f"{spec.noisy}*")]
        self.doses = [k for k, name in enumerate(spec.flows) if name == "vaccination"]
        self.infected = np.isin(self.names, spec.infected)
        self.start = np.array(list(spec.initial.values()), float)

    def rates(self, t, y, **changes):
        values = {**self.spec.parameters, **dict(zip(self.names, y, strict=True)), **changes}
        found = np.empty((len(self.sources), *y.shape[1:]))
        for k, rate in enumerate(eval(self.code, _FUNCTIONS, values | {"t": t})):
            found[k] = rate
        return found


def solve(spec, paths):
    system, rng = _System(spec), np.random.default_rng(spec.seed)
    if spec.noise == "none" and "delay" not in spec.traits:
        return _without_noise(system)
    if spec.noise == "counts" and spec.population <= 300:
        return _gillespie(system, paths, rng)
    return _tiny_steps(system, 1 if spec.noise == "none" else paths, rng)


def _without_noise(system):
    spec = system.spec
    size = spec.population

    def drift(t, y):
        # Doses stop within a billionth of the population of zero.
        rates = system.rates(t, np.maximum(y, 1e-300))
        rates[system.doses] *= np.clip(y[0] / (1e-9 * size), -1, 1)
        return system.net @ rates

    times = np.linspace(0, spec.t_end, SAVES + 1)
    precision = {"rtol": 1e-9, "atol": 1e-14 * size, "max_step": spec.t_end / 200}
    found = solve_ivp(drift, times[[0, -1]], system.start, "Radau", times, **precision)
    assert found.success
    return Paths(found.y.T[..., None], np.empty(0))


def _gillespie(system, paths, rng):
    """Rates that follow time are held for at most 1/2000 of the run."""
    spec = system.spec
    y, t, saved = np.tile(system.start[:, None], paths), np.zeros(paths), []
    least, longest = y[system.infected].sum(0), spec.t_end / 2000
    varies = {"seasons", "intervention"} & set(spec.traits)
    for end in np.linspace(0, spec.t_end, SAVES + 1):
        while (going := np.flatnonzero(t < end)).size:
            now, state = t[going], y[:, going]
            rates = system.rates(now + longest / 2 * bool(varies), state)
            rates[system.doses] *= state[0] > 0
            running = np.cumsum(rates, axis=0)
            with np.errstate(divide="ignore"):
                then = now + rng.exponential(size=len(going)) / running[-1]
            limit = np.minimum(now + longest, end) if varies else end
            flow = (running < rng.random(len(going)) * running[-1]).sum(0)
            y[:, going] = state + system.net[:, flow] * (then < limit)
            t[going] = np.minimum(then, limit)
            least = np.minimum(least, y[system.infected].sum(0))
        saved.append(y.copy())
    return Paths(np.array(saved), least)


def _tiny_steps(system, paths, rng):
    """Heun's method for the drift, and Milstein's for white noise. Crowds get their diffusion."""
    spec, p, net = system.spec, system.spec.parameters, system.net
    each = max(round(spec.t_end * spec.unit * _STEPS_A_UNIT), _FEWEST_STEPS) // SAVES
    each *= 10 if paths == 1 else 1
    dt = spec.t_end / each / SAVES
    y, hidden = np.tile(system.start[:, None], paths), np.zeros(paths)
    saved, least, history = [y], y[system.infected].sum(0), []
    column = net[:, system.noisy[0], None]

    def past(t):
        place = max(t - p["tau"], 0) / dt
        low, high = history[int(place)], history[int(place) + (place > 0)]
        return low + place % 1 * (high - low)

    def rates_at(t, y, **changes):
        return system.rates(t, y, **changes, **({"past": past(t)} if "tau" in p else {}))

    def drifted(y, rates):
        """No more doses are given than there are people left for them."""
        moved = y + net @ rates * dt
        for k in system.doses:
            moved += net[:, k, None] * np.maximum(np.minimum(moved[0], 0), -rates[k] * dt)
        return np.maximum(moved, 0)

    def shaken(t, y, h, changes):
        """After the noise of a time `h`, with the standard deviation that it gave the infection."""

        def shock(y):
            return rates_at(t, y, **{spec.noisy: 1.0})[system.noisy[0]]

        if spec.noise in ("white", "equations"):
            size, dw = p["s"] * shock(y), rng.standard_normal(paths) * h**0.5
            slope = (p["s"] * shock(y + column * size * 1e-4 * h**0.5) - size) / (1e-4 * h**0.5)
            y = np.maximum(y + column * (size * dw + slope * (dw**2 - h) / 2), 0)
            return y, abs(size * column[system.infected].sum()) * h**0.5
        if spec.noise in ("counts", "diffusion"):
            sizes = np.sqrt(np.maximum(rates_at(t, y, **changes), 0) * h)
            sizes[system.doses] *= y[0] > 0
            # Cut alike on both sides, since stopping at zero would create people.
            room = np.where(abs(net)[..., None] > 0, y[:, None], np.inf).min(axis=0) / 4
            y = np.maximum(
                y + net @ np.clip(sizes * rng.standard_normal(sizes.shape), -room, room), 0
            )
            return y, np.sqrt(np.square(net[system.infected].sum(0)) @ sizes**2)
        if spec.noise == "gamma":
            # The mean stays in the drift, and the rest is a jump that takes at most what is there.
            jump = rng.gamma(h / p["s"] ** 2, p["s"] ** 2, paths) - h
            source = system.sources[system.noisy[0]]
            there = np.inf if source is None else y[source]
            y = y + column * np.minimum(p[spec.noisy] * shock(y) * jump, there)
        if spec.noise == "jumps":
            cured = p["cull"] * y[system.names.index("I")] * (rng.random(paths) < p["nu"] * h)
            y = y + np.outer([(x == "S") - (x == "I") for x in system.names], cured)
        return y, 0.0

    for step in range(each * SAVES):
        t, changes = step * dt, {}
        history += [y[system.names.index("I")]] if "tau" in p else []
        if spec.noise in ("ou", "log-ou"):
            decay, before = np.exp(-p["theta"] * dt), hidden
            size = p["s"] * np.sqrt((1 - decay**2) / (2 * p["theta"]))
            hidden = decay * hidden + size * rng.standard_normal(paths)
            x = (before + hidden) / 2
            changes["beta"] = p["beta"] + x if spec.noise == "ou" else p["beta"] * np.exp(x)
        if spec.noise == "regimes":
            flips = rng.random(paths) < np.where(hidden, p["down"], p["up"]) * dt
            hidden = np.where(flips, 1 - hidden, hidden)
            changes["beta"] = np.where(hidden, p["other"], p["beta"])
        # Strang's splitting: a saved time has half a step of noise on each side.
        y, spread = shaken(t, y, dt if step % each else dt / 2, changes)
        if spec.noise == "jumps":
            least = np.minimum(least, y[system.infected].sum(0))
        first = rates_at(t + dt / 2, np.maximum(y, 1e-300), **changes)
        for k in system.doses:
            first[k] = p["v"] * p["N"]
        second = rates_at(t + dt / 2, drifted(y, first), **changes)
        second[system.doses] = first[system.doses]
        y = drifted(y, (first + second) / 2)
        least = np.minimum(least, y[system.infected].sum(0) - _OVERSHOOT * spread)
        if (step + 1) % each == 0:
            y = shaken(t + dt, y, dt / 2, changes)[0]
            saved.append(y)
    return Paths(np.array(saved), least)
