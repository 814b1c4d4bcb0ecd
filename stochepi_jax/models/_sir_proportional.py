"""Wu and Liao 2016: SIR with noise in proportion to each compartment."""

from .._base.namespace import Namespace
from .._base.types import Numeric
from .._model.about import TITLES, About
from .._model.claim import Claim
from .._model.equations import Values
from .._model.model import Model

ABOUT = About(
    title=TITLES["sir_proportional"],
    equations="""\
dS = (mu - beta*S*I - mu*S) dt + sigma1*S dB1
dI = (beta*S*I - (mu + gamma)*I) dt + sigma2*I dB2
dR = (gamma*I - mu*R) dt + sigma3*R dB3""",
    meanings={
        "S": "susceptible",
        "I": "infected",
        "R": "recovered",
        "beta": "transmission coefficient",
        "mu": "birth and death rate",
        "gamma": "recovery rate",
        "sigma1": "noise intensity on S",
        "sigma2": "noise intensity on I",
        "sigma3": "noise intensity on R",
    },
    source="Wu and Liao 2016, Journal of University of South China "
    "(Science and Technology) 2016(1):39-42",
)
CLAIMS = (
    Claim(
        "Theorem 2: near the disease-free state",
        [
            "r0 <= 1",
            "2*sigma1^2 < mu",
            "sigma2^2 < 2*mu + gamma",
            "sigma3^2 < 4*mu^2/(2*mu + gamma)",
        ],
        "average((S - 1)^2 + I^2 + R^2) <= 2*sigma1^2/k",
        {
            "k": "min(mu - 2*sigma1^2, 2*mu + gamma - sigma2^2,"
            " 2*mu^2/gamma - (2*mu + gamma)*sigma3^2/(2*gamma))"
        },
    ),
)


def drift(t: Numeric, y: Namespace, p: Namespace) -> Values:
    infection = p.beta * y.S * y.I
    return {
        "S": p.mu - infection - p.mu * y.S,
        "I": infection - (p.mu + p.gamma) * y.I,
        "R": p.gamma * y.I - p.mu * y.R,
    }


def diffusion(t: Numeric, y: Namespace, p: Namespace) -> dict[str, Values]:
    return {"B1": {"S": p.sigma1 * y.S}, "B2": {"I": p.sigma2 * y.I}, "B3": {"R": p.sigma3 * y.R}}


def sir_proportional(**parameters: Numeric) -> Model:
    """Build Wu and Liao's SIR with proportional noise, at their Figure 1. The start is ours.

    Args:
        parameters: changes to the defaults, such as `sigma2=0.3`.
    """
    return Model(
        drift,
        diffusion,
        parameters={
            "beta": 2.0,
            "mu": 0.6,
            "gamma": 0.2,
            "sigma1": 0.1,
            "sigma2": 0.1,
            "sigma3": 0.1,
        },
        initial={"S": 0.7, "I": 0.2, "R": 0.1},
        infected=["I"],
        name="sir_proportional",
        claims=CLAIMS,
        about=ABOUT,
    ).with_parameters(parameters)
