"""Seeded model files, as strangers write them. Nothing here knows the package."""

import itertools
from dataclasses import dataclass, field

import numpy as np

NOISES = (
    *("none", "white", "equations", "counts", "diffusion"),
    *("ou", "log-ou", "gamma", "regimes", "jumps"),
)
QUESTIONS = ("simulate", "simulate", "extinction", "stationary")


@dataclass
class Spec:
    """A model and a question. Each rate is both Python and the model language.

    Attributes:
        flows: `{name: (source, target, rate)}`, where "" is outside.
        noisy: the parameter that the noise acts on, with the intensity `s`.
        unit: a typical rate.
    """

    seed: int
    question: str
    noise: str
    population: float
    unit: float
    t_end: float
    initial: dict = field(default_factory=dict)
    parameters: dict = field(default_factory=dict)
    flows: dict = field(default_factory=dict)
    infected: list = field(default_factory=list)
    traits: list = field(default_factory=list)
    noisy: str = "beta"
    as_equations: bool = False
    dt: float | None = None

    def flow(self, name, source, target, rate, **parameters):
        """Add a flow, with parameters given in units of the typical rate."""
        self.flows[name] = source, target, rate
        self.parameters |= {k: typed(x * self.unit) for k, x in parameters.items()}
        for end in filter(None, (source, target)):
            self.initial.setdefault(end, 0)


def generate(seed):
    rng = np.random.default_rng(seed)
    question, noise = rng.choice(QUESTIONS), rng.choice(NOISES)
    if noise == "none" and question != "simulate":
        noise = "white"
    sizes = {"counts": [1e5, 300] if question == "stationary" else [5, 40, 300, 1e5]}
    sizes["diffusion"] = [1e4, 1e6]
    population = float(rng.choice(sizes.get(noise, [1, 1, 100, 1e4, 1e6, 1e8])))
    unit = float(rng.choice([1e-3, 0.1, 0.2, 1, 1, 10, 52, 300]))
    span = 40 if question == "stationary" else rng.choice([4, 10, 20])
    spec = Spec(seed, str(question), str(noise), population, unit, typed(span / unit))
    if unit <= 0.2 or question == "stationary" or rng.random() < 0.5:
        spec.dt = typed(rng.choice([0.01, 0.02, 0.1]) / unit)
    (_one_compartment if rng.random() < 0.12 else _epidemic)(spec, rng)
    _add_noise(spec, rng)
    plain = noise in ("none", "equations", "regimes", "jumps") and "fixed" not in spec.traits
    spec.as_equations = noise == "equations" or (plain and rng.random() < 0.5)
    return spec


def typed(number):
    return float(f"{number:.3g}")


def _start(spec, share):
    people = spec.population * share
    return max(round(people), 1) if spec.noise in ("counts", "diffusion") else typed(people)


def _one_compartment(spec, rng):
    spec.parameters["N"], spec.infected = spec.population, ["I"]
    spec.flow("spread", "", "I", "beta*I*max(1 - I/N, 0)", beta=rng.uniform(2.2, 4))
    spec.flow("recovery", "I", "", "gamma*I", gamma=1)
    spec.initial["I"] = _start(spec, rng.choice([0.02, 0.3]))


def _epidemic(spec, rng):
    def has(trait, chance):
        found = rng.random() < chance
        spec.traits += [trait] * found
        return found

    endemic, few = spec.question == "stationary", spec.noise in ("counts", "diffusion")
    spec.parameters["N"] = spec.population
    latent = rng.choice([0, 0, 1, 1, 3])
    # White noise on an inflow takes an empty stage below zero. Some files do have that fault.
    latent *= spec.noise not in ("white", "equations") or rng.random() < 0.1
    stages = [f"E{k + 1}" for k in range(latent)] + ["I"]
    spec.infected, spec.initial["S"] = stages, 0
    force = "I/N"
    if has("saturating", 0.25):
        spec.parameters["a"], force = typed(rng.uniform(1, 5)), "I/(N + a*I)"
    elif spec.noise in ("none", "white") and spec.question == "simulate" and has("delay", 0.25):
        spec.parameters["tau"], force = typed(rng.uniform(0.2, 1) / spec.unit), "delay(I, tau)/N"
    if not endemic and has("seasons", 0.3):
        spec.parameters["period"] = typed(spec.t_end / rng.choice([1.3, 4, 11]))
        force += "*(1 + 0.4*cos(2*pi*t/period))"
    if not endemic and has("intervention", 0.3):
        spec.parameters["onset"] = typed(spec.t_end * rng.uniform(0.1, 0.5))
        force += "*where(t > onset, 0.4, 1)"
    r0 = rng.uniform(2.5, 5) if endemic else rng.uniform(0.8, 4)
    spec.flow("infection", "S", stages[0], f"beta*S*{force}", beta=r0)
    stiff = spec.noise == "none" and "delay" not in spec.traits and has("stiff", 0.4)
    for source, target in itertools.pairwise(stages):
        pace = 200 if stiff else rng.uniform(1, 2) * len(stages)
        spec.flow(f"leave_{source}", source, target, f"k{source}*{source}", **{f"k{source}": pace})
    immune = "R" if has("immunity", 0.8) else "S"
    spec.flow("recovery", "I", immune, "gamma*I", gamma=1)
    if has("hospital", 0.25):
        spec.flow("admission", "I", "H", "h*I", h=0.1)
        spec.flow("discharge", "H", immune, "g*H", g=0.7)
    if has("capacity", 0.2):
        spec.flow("treatment", "I", immune, "min(r*I, beds*N)", r=rng.choice([1, 3]), beds=0.02)
    if not endemic and has("doses", 0.3):
        rate = rng.choice(["where(S > 0, v*N, 0)", "v*N*(S > 0)", "v*N", "v*N*S/(S + 1e-6*N)"])
        # As an equation, a bare rate would take S below zero.
        rate = "where(S > 0, v*N, 0)" if rate == "v*N" and spec.noise == "equations" else rate
        spec.traits += ["fixed"] * (rate == "v*N")
        spec.flow("vaccination", "S", "V", str(rate), v=rng.uniform(0.05, 0.3))
    if immune == "R" and has("waning", 1 if endemic else 0.3):
        spec.flow("waning", "R", "S", "w*R", w=rng.uniform(0.3, 0.6))
    if len(spec.initial) < 6 and not (endemic and few) and has("births", 0.3):
        spec.flow("birth", "", "S", "mu*N", mu=0.3)
        for name in list(spec.initial):
            spec.flow(f"death_{name}", name, "", f"mu*{name}")
    shares = [0.02, 0.1] if few else [1e-5, 1e-3, 0.02, 0.1]
    spec.initial["I"] = _start(spec, 0.1 if endemic else rng.choice(shares))
    spec.initial["S"] = spec.population - spec.initial["I"]


def _add_noise(spec, rng):
    p, large = spec.parameters, rng.random() < 0.35
    on_recovery = spec.noise == "gamma" or (spec.noise == "white" and "R" not in spec.initial)
    spec.noisy = "gamma" if on_recovery and rng.random() < 0.3 else "beta"
    # The standard deviation that the noise gives ln I over a typical stay.
    size = rng.uniform(0.4, 0.8) if large else rng.uniform(0.05, 0.3)
    spec.traits += ["large"] * large
    root, base = spec.unit**0.5, p[spec.noisy]
    match spec.noise:
        case "white" | "equations":
            p["s"] = typed(size * root)
        case "gamma":
            p["s"] = typed(size * root / base)
        case "ou":
            p["s"], p["theta"] = typed(min(size, 0.25) * base * root), 2 * spec.unit
        case "log-ou":
            p["s"], p["theta"] = typed(size * root), 2 * spec.unit
        case "regimes":
            p["other"] = typed(base * (1 - size))
            p["up"], p["down"] = (typed(rng.uniform(0.3, 2) * spec.unit) for _ in range(2))
        case "jumps":
            p["nu"], p["cull"] = typed(rng.uniform(0.2, 1) * spec.unit), typed(size * 0.7)


def text_of(spec):
    """The model file."""
    parameters, more = dict(spec.parameters), []
    top = [f"infected = {spec.infected}".replace("'", '"')]
    match spec.noise:
        case "counts" | "diffusion":
            top += [f'demographic = "{spec.noise}"']
        case "white":
            more = ["[noise]", f'{spec.noisy} = "s"']
        case "gamma":
            more = ["[noise]", f'{spec.noisy} = {{ kind = "gamma", sigma = "s" }}']
        case "ou" | "log-ou":
            kind = f'kind = "{spec.noise}", sigma = "s", reversion = "theta"'
            more = ["[noise]", f"beta = {{ {kind} }}"]
        case "regimes":
            values = [parameters.pop("beta"), parameters.pop("other")]
            more = ["[regimes]", 'switching = [[0, "up"], ["down", 0]]']
            more += [f"parameters = {{ beta = {values} }}"]
        case "jumps":
            cured = ', S = "cull*I"' * ("S" in spec.initial)
            more = ["[[jump]]", 'rate = "nu"', f'change = {{ I = "-cull*I"{cured} }}']
    lines = [*top, "[parameters]", *(f"{k} = {x}" for k, x in parameters.items()), "[initial]"]
    lines += [f"{k} = {x}" for k, x in spec.initial.items()]
    if spec.as_equations:
        lines += ["[equations]", *(_equation(spec, name) for name in spec.initial)]
    else:
        lines += ["[flows]", *(f'{k} = "{a} -> {b}: {x}"' for k, (a, b, x) in spec.flows.items())]
    lines += [*more, "[run]", f"t_end = {spec.t_end}", *[f"dt = {spec.dt}"] * bool(spec.dt)]
    return "\n".join(lines) + "\n"


def _equation(spec, name):
    signed = [
        ("-" if source == name else "+", rate)
        for source, target, rate in spec.flows.values()
        if name in (source, target)
    ]
    drift = " ".join(f"{sign} {rate}" for sign, rate in signed).removeprefix("+ ")
    noisy = [(sign, x) for sign, x in signed if x.startswith("beta*") and spec.noise == "equations"]
    noise = "".join(f" {sign} s*{rate.removeprefix('beta*')} dB" for sign, rate in noisy)
    return f'd{name} = "({drift}) dt{noise}"'
