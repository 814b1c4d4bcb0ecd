"""Seeded SEIR files with stages, events and jumps of random size, and their plain solutions."""

from dataclasses import dataclass, field

import numpy as np

from .models import typed
from .reference import SAVES, Paths

_STEPS = 4000
_SIZES = {
    "uniform(0.1, 0.5)": (0.3, lambda rng, n: rng.uniform(0.1, 0.5, n)),
    "beta(2, 6)": (0.25, lambda rng, n: rng.beta(2, 6, n)),
}


@dataclass
class Eventful:
    """Times are in units of the mean infectious period, which the file's `unit` scales."""

    seed: int
    noise: str
    population: int
    unit: float
    r0: float
    stages: int
    traits: list
    times: list
    share: float
    size: str
    question: str = "simulate"
    initial: dict = field(default_factory=dict)
    span = 20

    @property
    def t_end(self):
        return self.span / self.unit


def generate_eventful(seed):
    rng = np.random.default_rng([seed, 21])
    noise = str(rng.choice(["none", "counts", "exact", "jumps", "compensated"]))
    population = int(rng.choice([100, 400] if noise in ("counts", "exact") else [1000, 10**6]))
    traits = [x for x in ("rounds", "pulses", "seeding", "closure") if rng.random() < 0.55]
    own = float(rng.choice([0.125, 1, 50])), typed(rng.uniform(1.5, 3.5)), int(rng.integers(1, 5))
    times = (np.sort(rng.choice(160, 3, replace=False) + 5) / 8).tolist()
    more = traits, times, typed(rng.uniform(0.05, 0.3)), str(rng.choice(list(_SIZES)))
    spec = Eventful(seed, noise, population, *own, *more)
    first = population // 50
    spec.initial = {"S": population - first, "E": 0, "I": first, "R": 0}
    return spec


def text_with_events(spec):
    unit, size, whole = spec.unit, spec.population, spec.noise in ("counts", "exact")
    closure = "closure" in spec.traits
    lines = ['infected = ["E", "I"]', *['demographic = "counts"'] * whole, "[initial]"]
    lines += [f"{name} = {x}" for name, x in spec.initial.items()] + ["closed = 0"] * closure
    lines += [
        "[flows]",
        f'infection = "S -> E: {spec.r0}*{unit}{"*(1 - 0.8*closed)" * closure}*S*I/{size}"',
        f'onset = {{ flow = "E -> I: {unit}*E", stages = {spec.stages} }}',
        f'recovery = "I -> R: {unit}*I"',
        f'waning = "R -> S: 0.2*{unit}*R"',
    ]
    vaccination = f'change = {{ S = "-{spec.share}*S", R = "{spec.share}*S" }}'
    events = {
        "rounds": [f"at = {[x / unit for x in spec.times[:2]]}\n{vaccination}"],
        "pulses": [f"every = {3.5 / unit}\n{vaccination}"],
        "seeding": [f"at = {spec.times[2] / unit}\nchange = {{ E = {size // 50} }}"],
        "closure": [
            f'when = "I > {size // 20}"\nset = {{ closed = 1 }}',
            f'when = "I <= {size // 100}"\nset = {{ closed = 0 }}',
        ],
    }
    lines += [f"[[event]]\n{text}" for trait in spec.traits for text in events[trait]]
    if spec.noise in ("jumps", "compensated"):
        lines += ["[[jump]]", f"rate = {unit / 2}", f'size = "{spec.size}"']
        lines += [
            'change = { I = "-size*I" }',
            f"compensated = {str(spec.noise != 'jumps').lower()}",
        ]
    lines += ["[run]", f"t_end = {spec.t_end}", f"dt = {0.02 / unit}"]
    return "\n".join(lines + ['solver = "exact"'] * (spec.noise == "exact")) + "\n"


def solve_with_events(spec, paths):
    """Tiny steps, on which all given times fall. Within each, whole people move one at a time."""
    rng, size, stages = np.random.default_rng(spec.seed), spec.population, spec.stages
    paths, whole = 1 if spec.noise == "none" else paths, spec.noise in ("counts", "exact")
    y, closed = np.zeros((stages + 3, paths)), np.zeros(paths)
    y[0], y[-2], dt = (
        spec.initial["S"],
        spec.initial["I"],
        spec.span / _STEPS / (1 + 9 * (paths == 1)),
    )
    net = np.roll(np.eye(len(y)), 1, 0) - np.eye(len(y))
    mean_size, draw_sizes = _SIZES[spec.size]

    def rates(y, closed):
        infection = spec.r0 * (1 - 0.8 * closed) * y[0] * y[-2] / size
        return np.vstack([infection, stages * y[1:-2], y[-2], 0.2 * y[-1]])

    def drift(y):
        found = net @ rates(y, closed)
        found[-2] += (spec.noise == "compensated") * mean_size / 2 * y[-2]
        return found

    def watch():
        if "closure" in spec.traits:
            closed[:] = np.where(y[-2] > size // 20, 1, np.where(y[-2] <= size // 100, 0, closed))

    def saved():
        return [y[0].copy(), y[1:-2].sum(0), y[-2].copy(), y[-1].copy()]

    found, steps = [saved()], round(spec.span / dt)
    for step in range(1, steps + 1):
        going, left = np.arange(paths * whole), np.full(paths, dt)
        while going.size:
            running = np.cumsum(rates(y[:, going], closed[going]), axis=0)
            with np.errstate(divide="ignore"):
                left[going] -= rng.exponential(size=len(going)) / running[-1]
            flows = (running < rng.random(len(going)) * running[-1]).sum(0)[left[going] > 0]
            going = going[left[going] > 0]
            y[:, going] += net[:, flows]
            watch()
        if not whole:
            y += dt * drift(y + dt / 2 * drift(y))
            if spec.noise != "none":
                hit = np.flatnonzero(rng.random(paths) < dt / 2)
                y[-2, hit] *= 1 - draw_sizes(rng, len(hit))
            watch()
        rounds = "rounds" in spec.traits and step in [round(x / dt) for x in spec.times[:2]]
        for _ in range(rounds + ("pulses" in spec.traits and step % round(3.5 / dt) == 0)):
            moved = rng.binomial(y[0].astype(int), spec.share) if whole else spec.share * y[0]
            y[0], y[-1] = y[0] - moved, y[-1] + moved
        y[1] += size // 50 * ("seeding" in spec.traits and step == round(spec.times[2] / dt))
        found += [saved()] if step % (steps // SAVES) == 0 else []
    return Paths(np.array(found), np.empty(0))
