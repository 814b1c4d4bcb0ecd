"""Seeded model files for `threshold`: many kinds of host, and of infection that invades them."""

import numpy as np

from .models import Spec, typed

HOSTS = ("births", "births", "closed", "logistic", "allee", "predator", "resident", "resident")
COURSES = ("direct", "direct", "direct", "latent", "vector", "fixed latent", "fixed period", "both")


def generate_invasion(seed):
    rng = np.random.default_rng([16, seed])
    host, course = str(rng.choice(HOSTS)), str(rng.choice(COURSES))
    if host == "predator" and course not in ("direct", "latent", "vector"):
        course = "latent"
    population, unit = float(rng.choice([1, 1, 1000, 1e8])), float(rng.choice([0.01, 0.2, 1, 52]))
    spec = Spec(seed, "threshold", "none", population, unit, typed(rng.choice([20, 100]) / unit))
    spec.traits, spec.parameters["N"] = [host, course], population
    if rng.random() < 0.5:
        spec.dt = typed(rng.choice([0.01, 0.1]) / unit)
    spec.initial["S"] = typed(population * rng.uniform(0.3, 1))
    level = _host(spec, rng, host)
    season = _seasons(spec, rng, host)
    _infection(spec, rng, course, typed(rng.uniform(0.4, 2.2) / level), season)
    spec.initial["I"] = typed(population * rng.choice([1e-6, 1e-3, 0.02]))
    if course == "direct":
        _add_noise(spec, rng, host)
    spec.as_equations = spec.noise in ("none", "regimes", "jumps") and rng.random() < 0.5
    names = list(spec.initial)
    spec.initial = {str(name): spec.initial[name] for name in rng.permutation(names)}
    return spec


def _host(spec, rng, host):
    """Add its flows, and return about what share of N it leaves susceptible."""
    mu = 0 if host == "closed" else rng.choice([0.02, 0.1, 0.3])
    spec.flow("death", "S", "", "mu*S", mu=0.3 if host == "predator" else mu)
    match host:
        case "births" | "resident":
            spec.flow("birth", "", "S", "mu*N")
        case "logistic":
            spec.flow("birth", "", "S", "b*S*(1 - S/N)", b=mu * rng.uniform(2, 6))
            spec.initial["S"] = typed(spec.population * rng.choice([1e-4, 0.3, 2]))
            return 0.7
        case "allee":
            # The hosts settle near 0.77 N, or else at the few that immigrate.
            spec.flow("birth", "", "S", "b*S*S/N*(1 - S/N) + 0.01*mu*N", b=5.6 * mu)
            spec.initial["S"] = typed(spec.population * rng.choice([0.15, 0.3, 1]))
            return 0.77
        case "predator":
            spec.parameters["h"] = typed(rng.choice([0.25, 0.35, 0.8]))
            spec.flow("growth", "", "X", "r*X*(1 - X/N)", r=1)
            spec.flow("predation", "X", "S", "c*X*S/(h*N + X)", c=1)
            spec.initial["X"] = typed(0.5 * spec.population)
            return 0.4
    if host != "resident":
        return 1
    r0 = rng.uniform(1.5, 5)
    spec.flow("resident", "S", "J", "alpha*S*J/N", alpha=r0 * (1 + mu))
    spec.flow("cleared", "J", "", "(delta + mu)*J", delta=1)
    spec.initial["J"] = typed(spec.population * rng.choice([1e-7, 0.01]))
    return 1 / r0


def _seasons(spec, rng, host):
    """Add any pulses or seasonal births, and return the factor on transmission."""
    p, draw = spec.parameters, rng.random()
    if draw < 0.45 or host == "predator":
        return ""
    p["T"] = typed(rng.uniform(0.4, 2) / (p["mu"] or 0.1 * spec.unit))
    p["day"] = typed(p["T"] * rng.uniform(0.05, 0.8))
    if host == "births" and rng.random() < 0.7:
        shape = str(rng.choice(["pulse", "pulse", "peak"]))
        p["w"] = typed(p["T"] * rng.choice([1e-2, 1e-3, 1e-5 if shape == "pulse" else 2e-4]))
        p["v"] = typed(rng.uniform(0.2, 2) / p["w"] / (1 + (shape == "peak")))
        when = "(day <= mod(t, T))*(mod(t, T) < day + w)"
        when = when if shape == "pulse" else "exp(-((mod(t, T) - day)/w)**2)"
        spec.flow("vaccination", "S", "V", f"v*{when}*S")
        spec.flow("death_V", "V", "", "mu*V")
        spec.traits.append(shape)
    elif host in ("births", "logistic") and rng.random() < 0.6:
        spec.flow("birth", "", "S", f"({spec.flows['birth'][2]})*(1 + 0.8*sin(2*pi*t/T))")
        spec.traits.append("seasonal births")
    if draw < 0.6 and len(spec.traits) > 2:
        return ""
    spec.traits.append("terms" if draw > 0.85 else "seasons")
    return "*where(mod(t, T) < day, 1.4, 0.7)" if draw > 0.85 else "*(1 + 0.6*cos(2*pi*t/T))"


def _infection(spec, rng, course, r0, season):
    p, mu = spec.parameters, spec.parameters["mu"] / spec.unit
    contact, spec.infected = f"beta*S*I/N{season}", ["I"]
    removed = "R" if "closed" in spec.traits or rng.random() < 0.5 else ""
    if course in ("fixed latent", "both"):
        p["tau"] = typed(rng.uniform(0.3, 2) / spec.unit)
    if course in ("fixed period", "both"):
        p["stay"] = typed(rng.uniform(0.7, 1.5) / spec.unit)
    if course == "vector":
        p["M"] = typed(spec.population * rng.choice([0.01, 100]))
        spec.flow("emergence", "", "U", "m*M", m=rng.choice([0.5, 5]))
        spec.flow("death_U", "U", "", "m*U")
        spec.flow("bite", "U", "W", "m*U*I/N")
        spec.flow("death_W", "W", "", "m*W")
        spec.initial["U"], contact, spec.infected = p["M"] / 2, f"beta*S*W/M{season}", ["I", "W"]
    latent = course in ("latent", "fixed latent", "both")
    spec.flow("infection", "S", "E" if latent else "I", contact, beta=r0 * (1 + mu))
    onset = f"exp(-mu*tau)*delay({contact}, tau)"
    if latent:
        spec.infected = ["E", "I"]
        spec.flow("onset", "E", "I", "k*E" if course == "latent" else onset, k=rng.choice([0.5, 9]))
        spec.flow("death_E", "E", "", "mu*E")
    recovery = {
        "fixed period": f"exp(-mu*stay)*delay({contact}, stay)",
        "both": rng.choice(
            [
                f"exp(-mu*(tau + stay))*delay({contact}, tau + stay)",
                f"exp(-mu*stay)*delay({onset}, stay)",
            ]
        ),
    }
    spec.flow("recovery", "I", removed, str(recovery.get(course, "gamma*I")), gamma=1)
    spec.flow("death_I", "I", "", "mu*I")
    if removed:
        spec.flow("death_R", "R", "", "mu*R")


def _add_noise(spec, rng, host):
    p, root = spec.parameters, spec.unit**0.5
    spec.noise = str(rng.choice(["none", "white", "white", "regimes", "jumps"]))
    if spec.noise == "white":
        on_host = host in ("logistic", "resident") and rng.random() < 0.7
        spec.noisy = {"logistic": "b", "resident": "delta"}[host] if on_host else "beta"
        relative = rng.uniform(0.1, 0.3 if on_host else 0.7)
        p["s"] = typed(relative * (p["b"] ** 0.5 if spec.noisy == "b" else p[spec.noisy] / root))
        spec.traits.append(f"on {spec.noisy}")
    if spec.noise == "regimes":
        p["other"] = typed(p["beta"] * rng.uniform(0.2, 0.8))
        p["up"], p["down"] = (typed(rng.uniform(0.3, 2) * spec.unit) for _ in range(2))
    if spec.noise == "jumps":
        p["nu"], p["cull"] = typed(rng.uniform(0.2, 1) * spec.unit), typed(rng.uniform(0.1, 0.6))
