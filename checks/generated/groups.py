"""Seeded model files with groups, each beside a twin without any. Nothing here knows the package.

The twin is the same model written out cell by cell or, if all labels are alike, one cell of it.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from .models import NOISES, typed

QUESTIONS = ("simulate", "simulate", "simulate", "threshold", "extinction")
_PEOPLE = ("counts", "diffusion")


@dataclass
class Grouped:
    """An SIR or SEIR model over `sizes`, whose first group is age.

    Attributes:
        mixing: a matrix for each group. None is symmetric.
        by_age: whether the noise is drawn for each age.
    """

    seed: int
    question: str
    noise: str
    traits: list
    sizes: dict
    mixing: dict
    moving: np.ndarray
    people: np.ndarray
    first: np.ndarray
    beta: float
    by_age: bool

    @property
    def cells(self):
        return list(np.ndindex(*self.sizes.values()))

    @property
    def infected(self):
        return ["E", "I"] if "latent" in self.traits else ["I"]

    @property
    def compartments(self):
        return ["S", *self.infected, "R"]


def generate_grouped(seed):
    rng = np.random.default_rng(seed)
    question, noise = str(rng.choice(QUESTIONS)), NOISES[seed % len(NOISES)]
    if question == "extinction" and noise in ("none", "diffusion"):
        question = "simulate"
    alike = noise not in _PEOPLE and question != "extinction" and rng.random() < 0.3
    sizes = {"age": 3} if rng.random() < 0.5 else {"age": 2, "place": 2 + alike}
    chances = {"latent": 0.4 * (noise not in ("white", "equations")), "waning": 0.4}
    if noise != "equations":
        chances |= {"ageing": 0.4 * (not alike and question != "threshold"), "migration": 0.4}
        chances |= {"deaths": 0.3, "doses": 0.25 * (question == "simulate")}
    traits = [name for name, chance in chances.items() if rng.random() < chance]
    shape, last = tuple(sizes.values()), list(sizes.values())[-1]

    def matrix(n):
        if not alike:
            return rng.uniform(0.1, 1, (n, n)).round(2) * np.linspace(1.4, 0.6, n).round(1) * 2 / n
        # Each row sums to 1. For two labels, only unlike rows are not symmetric.
        rows = rng.integers(1, 9, (n, n)) + 8 * np.tri(n, k=-1)
        return rows / rows.sum(axis=1, keepdims=True)

    size = {"counts": 60, "diffusion": 1e4}.get(noise, float(rng.choice([1, 1e3, 1e6])))
    people = size * (np.ones(shape) if alike else rng.integers(2, 9, shape))
    first = people / 20 * (1 if alike else rng.integers(1, 3, shape))
    # Turning one way round the labels takes from each as many as it brings.
    moving = 0.2 * np.roll(np.eye(last), 1, 1) if alike else rng.uniform(0, 0.3, (last, last))
    by_age = not alike and noise not in ("none", "regimes", *_PEOPLE) and rng.random() < 0.6
    return Grouped(
        *(seed, question, noise, traits + ["alike"] * alike + ["by age"] * by_age, sizes),
        *({name: matrix(n) for name, n in sizes.items()}, moving.round(2), people, first),
        *(typed(rng.uniform(1.2, 2.5)), by_age),
    )


def text_with_groups(spec):
    last = list(spec.sizes)[-1]
    arrays = {f"C_{k}": ([k, k], x) for k, x in spec.mixing.items()}
    arrays |= {"N": (list(spec.sizes), spec.people), "I0": (list(spec.sizes), spec.first)}
    arrays |= {"M": ([last, last], spec.moving)} if "migration" in spec.traits else {}
    force = "I/N"
    for group in spec.sizes:
        force = f"(C_{group} @ ({force}))"
    flows = {name: _toml(flow) for name, flow in _local_flows(spec, "", "beta", force).items()}
    for name in spec.compartments:
        if "ageing" in spec.traits:
            flows[f"age_{name}"] = f'{{ flow = "{name} -> {name}: 0.15*{name}", next = "age" }}'
        if "migration" in spec.traits:
            flows[f"move_{name}"] = f'{{ flow = "{name} -> {name}: {name}", along = "M" }}'
    start = {"S": '"N - I0"', "E": 0, "I": '"I0"', "R": 0}
    own = 'over = "age"' * spec.by_age
    return _file(
        spec,
        spec.infected,
        [f"{k} = {{ over = {_toml(x)}, value = {y.tolist()} }}" for k, (x, y) in arrays.items()],
        {k: start[k] for k in spec.compartments} | _dead(spec, "{ over = [], value = 0 }"),
        flows,
        {"beta": (own, [""])},
        {"": f"dB{'[age]' * spec.by_age}"},
    ) + "\n".join(["[groups]", *(f"{k} = {n}" for k, n in spec.sizes.items()), ""])


def suffix(cell):
    return "_" + "_".join(str(k + 1) for k in cell)


def text_of_twin(spec):
    alike = "alike" in spec.traits
    cells, flows, start, noises, differentials = (
        spec.cells[:1] if alike else spec.cells,
        {},
        {},
        {},
        {},
    )
    for cell in cells:
        here, beta = suffix(cell), f"beta_{cell[0]}" if spec.by_age else "beta"
        terms = []
        for other in cells:
            weights = [x[cell[k], other[k]] for k, x in enumerate(spec.mixing.values())]
            terms.append(
                f"{1 if alike else np.prod(weights)}*I{suffix(other)}/{spec.people[other]}"
            )
        flows |= _local_flows(spec, here, beta, f"({' + '.join(terms)})", spec.people[cell])
        values = {"S": spec.people[cell] - spec.first[cell], "I": spec.first[cell]}
        start |= {name + here: values.get(name, 0) for name in spec.compartments}
        noises.setdefault(beta, ("", []))[1].append(here)
        differentials[here] = f"dB{cell[0] if spec.by_age else ''}"
        for name, other in itertools.product(spec.compartments, cells):
            older = "ageing" in spec.traits and other == (cell[0] + 1, *cell[1:])
            moves = "migration" in spec.traits and other[:-1] == cell[:-1] and other != cell
            if rate := 0.15 * older + spec.moving[cell[-1], other[-1]] * moves:
                ends = f"{name}{here} -> {name}{suffix(other)}"
                flows[f"to{name}{here}{suffix(other)}"] = f"{ends}: {rate}*{name}{here}"
    infected = [name + suffix(cell) for name in spec.infected for cell in cells]
    flows = {name: _toml(flow) for name, flow in flows.items()}
    return _file(spec, infected, [], start | _dead(spec, 0), flows, noises, differentials)


def _toml(value):
    return repr(value).replace("'", '"')


def _dead(spec, start):
    """The dead have no groups."""
    return {"D": start} if "deaths" in spec.traits else {}


def _local_flows(spec, here, beta, force, people="N"):
    """Those within a cell. Its compartments' names end in `here`."""
    S, E, I, R = (name + here for name in "SEIR")
    latent = "latent" in spec.traits
    flows = {
        "infection": f"{S} -> {E if latent else I}: {beta}*{S}*{force}",
        "onset": latent and f"{E} -> {I}: 1.5*{E}",
        "recovery": f"{I} -> {R}: {I}",
        "waning": "waning" in spec.traits and f"{R} -> {S}: 0.3*{R}",
        "death": "deaths" in spec.traits and f"{I} -> D: 0.1*{I}",
        "doses": "doses" in spec.traits and f"{S} -> {R}: 0.1*{people}",
    }
    return {name + here: flow for name, flow in flows.items() if flow}


def _file(spec, infected, arrays, start, flows, noises, differentials):
    """`noises` maps each noisy parameter to its key `over`, and to the cells that it acts in."""
    lines = [f"infected = {_toml(infected)}"]
    lines += [f'demographic = "{spec.noise}"'] * (spec.noise in _PEOPLE)
    lines += ["[parameters]", *arrays, *(f"{x} = {spec.beta}" for x in noises)]
    lines += ["[initial]", *(f"{name} = {x}" for name, x in start.items())]
    if spec.noise == "equations":
        lines += ["[equations]", *(_equation(name, flows, differentials) for name in start)]
    else:
        lines += ["[flows]", *(f"{name} = {flow}" for name, flow in flows.items())]
    keys = {"white": "sigma = 0.25", "gamma": 'kind = "gamma", sigma = 0.2'}
    keys |= {x: f'kind = "{x}", sigma = 0.4, reversion = 2' for x in ("ou", "log-ou")}
    if spec.noise in keys:
        lines += ["[noise]"]
        lines += [f"{k} = {{ {keys[spec.noise]}{x and ', '}{x} }}" for k, (x, _) in noises.items()]
    if spec.noise == "regimes":
        lines += ["[regimes]", "switching = [[0, 0.7], [1.2, 0]]"]
        lines += [f"parameters = {{ beta = [{spec.beta}, 0.6] }}"]
    for over, cells in noises.values() if spec.noise == "jumps" else ():
        change = ", ".join(f'I{x} = "-0.4*I{x}", R{x} = "0.4*I{x}"' for x in cells)
        lines += ["[[jump]]", "rate = 0.6", over, f"change = {{ {change} }}"]
    return "\n".join([*lines, "[run]", "t_end = 6", "dt = 0.03", "paths = 3000", ""])


def _equation(name, flows, differentials):
    drift, noise = "", ""
    for key, flow in flows.items():
        ends, rate = flow.strip('"').split(": ")
        if name in ends.split(" -> "):
            sign = "-" if ends.startswith(name + " ") else "+"
            drift += f" {sign} {rate}"
            if key.startswith("infection"):
                noise += f" {sign} 0.15*{rate} {differentials[name[1:]]}"
    return f'd{name} = "({drift}) dt{noise}"'
