"""SIR with a virus that mutates from one strain into another."""

from .._base.namespace import Namespace
from .._base.types import Numeric
from .._model.about import TITLES, About
from .._model.claim import Claim
from .._model.equations import Values
from .._model.model import Model

ABOUT = About(
    title=TITLES["sir_mutation"],
    equations="""\
dS = (A - mu*S - (beta1*I1 + beta2*I2)*S) dt
dI1 = (beta1*S - (mu + gamma1 + epsilon))*I1 dt - sigma1*I1 dB1
dI2 = ((beta2*S - (mu + gamma2))*I2 + epsilon*I1) dt - sigma2*I2 dB2
dR = (gamma1*I1 + gamma2*I2 - mu*R) dt + sigma1*I1 dB1 + sigma2*I2 dB2""",
    meanings={
        "S": "susceptible",
        "I1": "infected with the original strain",
        "I2": "infected with the mutant strain",
        "R": "recovered",
        "A": "recruitment",
        "mu": "death rate",
        "beta1": "transmission of the original strain",
        "beta2": "transmission of the mutant strain",
        "gamma1": "recovery rate from the original strain",
        "gamma2": "recovery rate from the mutant strain",
        "epsilon": "mutation rate",
        "sigma1": "noise intensity on gamma1",
        "sigma2": "noise intensity on gamma2",
    },
    source="A paper in Chinese on a stochastic SIR model with virus mutation",
)
_STRAINS = {"R1": "beta1*A/(mu*(mu + gamma1 + epsilon))", "R2": "beta2*A/(mu*(mu + gamma2))"}
CLAIMS = (
    Claim(
        "Theorem 3.1: the disease-free state is stable",
        ["R1 < 1", "R2 < 1", "beta1 < beta2 < mu*(mu + gamma1)/A"],
        "lyapunov <= 0",
        _STRAINS,
        note="The exponent stands in for stochastic stability.",
    ),
    Claim(
        "Theorem 4.1: near the endemic state",
        ["R1 > 1", "R1 > R2", "gamma2 <= gamma1", "mu > p*max(sigma1^2, sigma2^2)"],
        "average((S - Sc)^2 + (I1 - I1c)^2 + (I2 - I2c)^2 + (R - Rc)^2) <= a9/M",
        {
            **_STRAINS,
            "p": "2*mu/gamma1",
            "Sc": "2*endemic(S)",
            "I1c": "2*mu*endemic(I1)/(mu - p*sigma1^2)",
            "I2c": "2*mu*endemic(I2)/(mu - p*sigma2^2)",
            "Rc": "2*(p + 1)*endemic(R)/(1 + 2*p)",
            "M": "min(mu, mu - p*sigma1^2, mu - p*sigma2^2, mu + 2*p*mu)/2",
            "a9": "unknown",
        },
        note="The constant a9 is not legible in our copy of the paper, so the distance is "
        "measured but cannot be judged. The paper leaves the last condition unstated.",
    ),
)


def drift(t: Numeric, y: Namespace, p: Namespace) -> Values:
    return {
        "S": p.A - p.mu * y.S - (p.beta1 * y.I1 + p.beta2 * y.I2) * y.S,
        "I1": (p.beta1 * y.S - (p.mu + p.gamma1 + p.epsilon)) * y.I1,
        "I2": (p.beta2 * y.S - (p.mu + p.gamma2)) * y.I2 + p.epsilon * y.I1,
        "R": p.gamma1 * y.I1 + p.gamma2 * y.I2 - p.mu * y.R,
    }


def diffusion(t: Numeric, y: Namespace, p: Namespace) -> dict[str, Values]:
    g1, g2 = p.sigma1 * y.I1, p.sigma2 * y.I2
    return {"B1": {"I1": -g1, "R": g1}, "B2": {"I2": -g2, "R": g2}}


def sir_mutation(**parameters: Numeric) -> Model:
    """Build SIR with two strains, at the paper's Figure 4. Its noise can take R below zero.

    Args:
        parameters: changes to the defaults, such as `epsilon=0.2`.
    """
    return Model(
        drift,
        diffusion,
        parameters={
            "A": 0.2,
            "mu": 0.2,
            "beta1": 0.8,
            "beta2": 0.7,
            "gamma1": 0.4,
            "gamma2": 0.3,
            "epsilon": 0.1,
            "sigma1": 0.05,
            "sigma2": 0.1,
        },
        initial={"S": 0.4, "I1": 0.3, "I2": 0.2, "R": 0.2},
        infected=["I1", "I2"],
        signed=["R"],
        name="sir_mutation",
        claims=CLAIMS,
        about=ABOUT,
    ).with_parameters(parameters)
