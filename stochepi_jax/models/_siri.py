"""Lei and Yang 2016: SIR with relapse."""

from .._base.namespace import Namespace
from .._base.types import Numeric
from .._model.about import TITLES, About
from .._model.claim import Claim
from .._model.equations import Values
from .._model.model import Model

ABOUT = About(
    title=TITLES["siri"],
    equations="""\
dS = (b - lam*S*I - mu*S) dt - sigma*S*I dB
dI = (lam*S*I - (mu + gamma)*I + alpha*R) dt + sigma*S*I dB
dR = (gamma*I - (alpha + mu)*R) dt""",
    meanings={
        "S": "susceptible",
        "I": "infected",
        "R": "recovered, and liable to relapse",
        "b": "recruitment",
        "mu": "death rate",
        "lam": "transmission coefficient",
        "gamma": "recovery rate",
        "alpha": "relapse rate",
        "sigma": "noise intensity on lam",
    },
    source="Lei and Yang 2016, Journal of Chongqing Normal University "
    "(Natural Science) 2016(1):81-85",
)
CLAIMS = (
    Claim(
        "Theorem 2: the disease-free state is stable",
        "r0 <= 1",
        "lyapunov <= 0",
        note="The exponent stands in for stochastic stability.",
    ),
    Claim(
        "Theorem 3: near the endemic state",
        "r0 > 1",
        "average((S - endemic(S))^2 + (I - endemic(I))^2 + (R - endemic(R))^2) <= bound",
        {
            "most": "max(b/mu, initial(S + I + R))",
            "bound": "sigma^2*(alpha + 2*gamma + 2*mu)*most^2*endemic(I)/(lam*alpha)",
        },
    ),
)


def drift(t: Numeric, y: Namespace, p: Namespace) -> Values:
    infection = p.lam * y.S * y.I
    return {
        "S": p.b - infection - p.mu * y.S,
        "I": infection - (p.mu + p.gamma) * y.I + p.alpha * y.R,
        "R": p.gamma * y.I - (p.alpha + p.mu) * y.R,
    }


def diffusion(t: Numeric, y: Namespace, p: Namespace) -> dict[str, Values]:
    g = p.sigma * y.S * y.I
    return {"B": {"S": -g, "I": g}}


def siri(**parameters: Numeric) -> Model:
    """Build Lei and Yang's SIR with relapse and noisy transmission.

    Args:
        parameters: changes to the defaults, which are ours, such as `alpha=0.2`.
    """
    return Model(
        drift,
        diffusion,
        parameters={"b": 1.0, "mu": 0.2, "lam": 0.12, "gamma": 0.5, "alpha": 0.1, "sigma": 0.05},
        initial={"S": 4.0, "I": 0.5, "R": 0.5},
        infected=["I", "R"],
        name="siri",
        claims=CLAIMS,
        about=ABOUT,
    ).with_parameters(parameters)
