"""Tan and Guo 2014, model (1): saturated incidence with a latent period, and no noise."""

import jax.numpy as jnp

from .._base.namespace import Namespace
from .._base.types import Numeric
from .._model.about import TITLES, About
from .._model.components.delays import Delay
from .._model.equations import Values
from .._model.model import Model
from ._sir_saturated import MEANINGS, RATES, SOURCE, contacts

ABOUT = About(
    title=TITLES["sir_saturated_delay"],
    equations="""\
F = S*I/(1 + alpha1*S + alpha2*I)
dS = (A - mu*S - beta*F) dt
dI = (beta*exp(-mu*tau)*delay(F, tau) - (mu + alpha + gamma)*I) dt
dR = (gamma*I - mu*R) dt""",
    meanings={**MEANINGS, "beta": "contact rate", "mu": "death rate", "tau": "latent period"},
    source=f"{SOURCE}, model (1)",
)
DEFINE = {"earlier_contacts": Delay(lambda t, y, p: contacts(y, p), "tau")}


def drift(t: Numeric, y: Namespace, p: Namespace) -> Values:
    onset = p.beta * jnp.exp(-p.mu * p.tau) * p.earlier_contacts
    return {
        "S": p.A - p.mu * y.S - p.beta * contacts(y, p),
        "I": onset - (p.mu + p.alpha + p.gamma) * y.I,
        "R": p.gamma * y.I - p.mu * y.R,
    }


def sir_saturated_delay(**parameters: Numeric) -> Model:
    """Build SIR in which the infected become infectious after tau, if they live that long.

    Args:
        parameters: changes to the defaults, which are ours, such as `tau=5`.
    """
    shared = {name: RATES[name] for name in ("A", "alpha", "gamma", "alpha1", "alpha2", "beta")}
    return Model(
        drift,
        parameters={**shared, "mu": 0.1, "tau": 2.0},
        initial={"S": 8.0, "I": 1.0, "R": 0.0},
        define=DEFINE,
        infected=["I"],
        name="sir_saturated_delay",
        about=ABOUT,
    ).with_parameters(parameters)
