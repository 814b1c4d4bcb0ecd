"""Xu and Zhang 2019: quarantine, and a contact rate that saturates with the population."""

import jax.numpy as jnp

from .._base.namespace import Namespace
from .._base.types import Numeric
from .._model.about import TITLES, About
from .._model.claim import Claim
from .._model.equations import Values
from .._model.model import Model

ABOUT = About(
    title=TITLES["siqs"],
    equations="""\
N = S + I + Q
F = S*I/(1 + b*N + sqrt(1 + 2*b*N))
dS = (A - beta*F - mu*S + gamma*I + rho*Q) dt - sigma*F dB
dI = (beta*F - (mu + mu1 + delta + gamma)*I) dt + sigma*F dB
dQ = (delta*I - (mu + mu2 + rho)*Q) dt""",
    meanings={
        "S": "susceptible",
        "I": "infected",
        "Q": "quarantined",
        "A": "recruitment",
        "mu": "natural death rate",
        "beta": "transmission coefficient",
        "b": "saturation of contacts",
        "gamma": "recovery rate of the infected",
        "rho": "recovery rate in quarantine",
        "mu1": "death rate from the disease, infected",
        "delta": "quarantine rate",
        "mu2": "death rate from the disease, in quarantine",
        "sigma": "noise intensity on beta",
    },
    source="Xu and Zhang 2019, Advances in Applied Mathematics, doi:10.12677/aam.2019.811213",
)
_LET = {
    "h": "1 + b*A/mu + sqrt(1 + 2*b*A/mu)",
    "x": "A/mu/h",
    "k": "mu + mu1 + delta + gamma",
    "R0s": "beta*x/(k + sigma^2*x^2/2)",
}
_INSIDE = "A/(mu + mu1 + mu2) <= initial(S + I + Q) <= A/mu"
_CLEARED = ("average(S) == A/mu", "growth(Q) < 0")
CLAIMS = (
    Claim("Invariant set", _INSIDE, "always(A/(mu + mu1 + mu2) <= S + I + Q <= A/mu)"),
    Claim(
        "Theorem 4.1 (I): extinction",
        [_INSIDE, "R0s < 1", "sigma^2 <= beta/x"],
        ["lyapunov <= (k + sigma^2*x^2/2)*(R0s - 1)", *_CLEARED],
        _LET,
    ),
    Claim(
        "Theorem 4.1 (II): extinction by large noise",
        [_INSIDE, "sigma^2 > beta/x", "sigma^2 > beta^2/(2*k)"],
        ["lyapunov <= beta^2/(2*sigma^2) - k", *_CLEARED],
        _LET,
    ),
    Claim(
        "Theorem 4.2: persistence in the mean",
        [_INSIDE, "R0s > 1"],
        [
            "average(I) >= L",
            "average(Q) >= delta*L/q",
            "average(A/mu - S) >= ((mu + mu1)/mu + delta*(mu + mu2)/(mu*q))*L",
        ],
        {
            **_LET,
            "q": "mu + mu2 + rho",
            "L": "mu*q*h*(k + sigma^2*x^2/2)*(R0s - 1)/(beta*((mu + mu1)*q + delta*(mu + mu2)))",
        },
    ),
    Claim("Theorem 5.1: a stationary solution", [_INSIDE, "R0s > 1"], "stationary", _LET),
)


def contacts(y: Namespace, p: Namespace) -> Numeric:
    bN = p.b * (y.S + y.I + y.Q)
    return y.S * y.I / (1 + bN + jnp.sqrt(1 + 2 * bN))


def drift(t: Numeric, y: Namespace, p: Namespace) -> Values:
    infection = p.beta * contacts(y, p)
    return {
        "S": p.A - infection - p.mu * y.S + p.gamma * y.I + p.rho * y.Q,
        "I": infection - (p.mu + p.mu1 + p.delta + p.gamma) * y.I,
        "Q": p.delta * y.I - (p.mu + p.mu2 + p.rho) * y.Q,
    }


def diffusion(t: Numeric, y: Namespace, p: Namespace) -> dict[str, Values]:
    g = p.sigma * contacts(y, p)
    return {"B": {"S": -g, "I": g}}


def siqs(**parameters: Numeric) -> Model:
    """Build Xu and Zhang's SIQS with noisy transmission, at their Example 6.2 with sigma 0.1.

    Args:
        parameters: changes to the defaults, such as `sigma=0.3`.
    """
    return Model(
        drift,
        diffusion,
        parameters={
            "A": 0.9,
            "mu": 0.05,
            "beta": 0.5,
            "b": 0.5,
            "gamma": 0.1,
            "rho": 0.3,
            "mu1": 0.15,
            "delta": 0.1,
            "mu2": 0.1,
            "sigma": 0.1,
        },
        initial={"S": 4.0, "I": 1.0, "Q": 1.0},
        infected=["I"],
        name="siqs",
        claims=CLAIMS,
        about=ABOUT,
    ).with_parameters(parameters)
