"""Tan and Guo 2014: saturated incidence and seasonal contact, with two kinds of noise."""

import jax.numpy as jnp

from .._base.namespace import Namespace
from .._base.types import Numeric
from .._model.about import TITLES, About
from .._model.claim import Claim
from .._model.equations import Values
from .._model.model import Model
from ._sir_proportional import diffusion as proportional_noise

SOURCE = "Tan and Guo 2014, Advances in Applied Mathematics 3:127-133, doi:10.12677/aam.2014.33019"
RATES = {
    "A": 1.0,
    "mu_S": 0.1,
    "mu_I": 0.12,
    "mu_R": 0.1,
    "alpha": 0.03,
    "gamma": 0.1,
    "alpha1": 0.2,
    "alpha2": 0.1,
    "beta": 0.15,
    "amplitude": 0.1,
    "omega": 1.0,
}
MEANINGS = {
    "S": "susceptible",
    "I": "infected",
    "R": "recovered",
    "A": "recruitment",
    "mu_S": "death rate of the susceptible",
    "mu_I": "natural death rate of the infected",
    "mu_R": "death rate of the recovered",
    "alpha": "death rate from the disease",
    "gamma": "recovery rate",
    "alpha1": "saturation of incidence in S",
    "alpha2": "saturation of incidence in I",
    "beta": "mean contact rate",
    "amplitude": "seasonal swing of the contact rate",
    "omega": "angular frequency of the seasons",
}
ABOUT = About(
    title=TITLES["sir_saturated"],
    equations="""\
F = S*I/(1 + alpha1*S + alpha2*I)
contact = beta + amplitude*sin(omega*t)
dS = (A - mu_S*S - contact*F) dt - sigma1*S dB1 - sigma2*F dB2
dI = (contact*F - (mu_I + alpha + gamma)*I) dt + sigma2*F dB2 - sigma3*I dB3
dR = (gamma*I - mu_R*R) dt - sigma4*R dB4""",
    meanings={
        **MEANINGS,
        "sigma1": "noise intensity on mu_S",
        "sigma2": "noise intensity on the contact rate",
        "sigma3": "noise intensity on mu_I",
        "sigma4": "noise intensity on mu_R",
    },
    source=f"{SOURCE}, model (3)",
)
ABOUT_PROPORTIONAL = About(
    title=TITLES["sir_saturated_proportional"],
    equations="""\
F = S*I/(1 + alpha1*S + alpha2*I)
contact = beta + amplitude*sin(omega*t)
dS = (A - mu_S*S - contact*F) dt + sigma1*S dB1
dI = (contact*F - (mu_I + alpha + gamma)*I) dt + sigma2*I dB2
dR = (gamma*I - mu_R*R) dt + sigma3*R dB3""",
    meanings={
        **MEANINGS,
        "sigma1": "noise intensity on S",
        "sigma2": "noise intensity on I",
        "sigma3": "noise intensity on R",
    },
    source=f"{SOURCE}, model (2)",
)
_DECAY = {
    "m": "mu_I + alpha",
    "u": "2*m + sigma3^2",
    "v": "2*mu_R + sigma4^2",
    "l": "(u + v)/2 - sqrt((u - v)^2/4 + (m + mu_R)^2)",
    "beta_M": "beta + abs(amplitude)",
}
_DEFINITE = "(m + mu_R)^2 < u*v"
CLAIMS = (
    Claim(
        "Theorem 1, as printed: extinction",
        [_DEFINITE, "bound < 0"],
        "growth(I + R) <= bound",
        {**_DECAY, "bound": "beta_M/(2*sigma2^2) - l/4"},
        note="Our copy reads beta_M where completing the square gives beta_M^2.",
    ),
    Claim(
        "Theorem 1, corrected: extinction",
        [_DEFINITE, "bound < 0"],
        "growth(I + R) <= bound",
        {**_DECAY, "bound": "beta_M^2/(2*sigma2^2) - l/4"},
    ),
    Claim(
        "Theorem 2: a stationary law",
        [
            "R0_L > 1",
            "min(a, b, c) > 0",
            "sigma1^2*Se^2 + sigma3^2*Ie^2 + sigma4^2*Re^2"
            " + (mu_S + k)*Ie*(sigma2^2 + sigma3^2)/(2*beta_L) < min(a*Se^2, b*Ie^2, c*Re^2)",
        ],
        "stationary",
        {
            "beta_L": "beta - abs(amplitude)",
            "k": "mu_I + alpha + gamma",
            "R0_L": "beta_L*A/((mu_S + alpha1*A)*k)",
            # The endemic equilibrium at the least contact rate.
            "Ie": "(mu_S + alpha1*A)*(R0_L - 1)/(beta_L - alpha1*k + alpha2*mu_S)",
            "Se": "(A - k*Ie)/mu_S",
            "Re": "gamma*Ie/mu_R",
            "a": "mu_S - sigma1^2",
            "b": "k - gamma^2/(2*mu_R) - sigma3^2",
            "c": "mu_R/2 - sigma4^2",
        },
        note="A step of the proof needs alpha1 >= 1. With seasons the law can only be periodic.",
    ),
)


def contacts(y: Namespace, p: Namespace) -> Numeric:
    return y.S * y.I / (1 + p.alpha1 * y.S + p.alpha2 * y.I)


def drift(t: Numeric, y: Namespace, p: Namespace) -> Values:
    infection = (p.beta + p.amplitude * jnp.sin(p.omega * t)) * contacts(y, p)
    return {
        "S": p.A - p.mu_S * y.S - infection,
        "I": infection - (p.mu_I + p.alpha + p.gamma) * y.I,
        "R": p.gamma * y.I - p.mu_R * y.R,
    }


def diffusion(t: Numeric, y: Namespace, p: Namespace) -> dict[str, Values]:
    g = p.sigma2 * contacts(y, p)
    return {
        "B1": {"S": -p.sigma1 * y.S},
        "B2": {"S": -g, "I": g},
        "B3": {"I": -p.sigma3 * y.I},
        "B4": {"R": -p.sigma4 * y.R},
    }


def sir_saturated(**parameters: Numeric) -> Model:
    """Build Tan and Guo's SIR with saturated incidence, and noise on contact and death rates.

    Args:
        parameters: changes to the defaults, of which only the seasonal ones are the paper's.
    """
    return Model(
        drift,
        diffusion,
        parameters={**RATES, "sigma1": 0.1, "sigma2": 0.02, "sigma3": 0.05, "sigma4": 0.05},
        initial={"S": 8.0, "I": 1.0, "R": 0.0},
        infected=["I"],
        name="sir_saturated",
        claims=CLAIMS,
        about=ABOUT,
    ).with_parameters(parameters)


def sir_saturated_proportional(**parameters: Numeric) -> Model:
    """Build `sir_saturated` with noise in proportion to each compartment instead.

    Args:
        parameters: changes to the defaults, such as `sigma2=0.3`.
    """
    return Model(
        drift,
        proportional_noise,
        parameters={**RATES, "sigma1": 0.1, "sigma2": 0.05, "sigma3": 0.05},
        initial={"S": 8.0, "I": 1.0, "R": 0.0},
        infected=["I"],
        name="sir_saturated_proportional",
        about=ABOUT_PROPORTIONAL,
    ).with_parameters(parameters)
