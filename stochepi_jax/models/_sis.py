"""Gray et al. 2011: the SIS equation, for which much is known exactly."""

from .._base.namespace import Namespace
from .._base.types import Numeric
from .._model.about import TITLES, About
from .._model.equations import Values
from .._model.model import Model

ABOUT = About(
    title=TITLES["sis"],
    equations="""\
dI = I*(beta*(N - I) - mu - gamma) dt + sigma*I*(N - I) dB""",
    meanings={
        "I": "infected",
        "N": "population",
        "beta": "transmission coefficient",
        "mu": "birth and death rate",
        "gamma": "recovery rate",
        "sigma": "noise intensity on beta",
    },
    source="Gray, Greenhalgh, Hu, Mao and Pan 2011, doi:10.1137/10081856X",
)


def drift(t: Numeric, y: Namespace, p: Namespace) -> Values:
    return {"I": y.I * (p.beta * (p.N - y.I) - p.mu - p.gamma)}


def diffusion(t: Numeric, y: Namespace, p: Namespace) -> dict[str, Values]:
    return {"B": {"I": p.sigma * y.I * (p.N - y.I)}}


def population(p: Namespace) -> Numeric:
    return p.N


def sis(**parameters: Numeric) -> Model:
    """Build the SIS equation of Gray et al., whose one compartment stays between 0 and N.

    Args:
        parameters: changes to the defaults, such as `sigma=0.03`.
    """
    return Model(
        drift,
        diffusion,
        parameters={"N": 100.0, "beta": 0.5, "mu": 20.0, "gamma": 25.0, "sigma": 0.02},
        initial={"I": 10.0},
        infected=["I"],
        ceilings={"I": population},
        run={"dt": 0.001},
        name="sis",
        about=ABOUT,
    ).with_parameters(parameters)
