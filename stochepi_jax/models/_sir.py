"""The plain outbreak models, in people and days, for fitting to case counts."""

from .._base.types import Numeric
from .._model.about import TITLES, About
from .._model.components.random_rates import Noise
from .._model.flows import Flow
from .._model.model import Model

ABOUT = About(
    title=TITLES["sir"],
    equations="""\
dS = -beta*S*I/N dt - sigma*S*I/N dB_beta
dI = (beta*S*I/N - gamma*I) dt + sigma*S*I/N dB_beta
dR = gamma*I dt""",
    meanings={
        "S": "susceptible",
        "I": "infected",
        "R": "recovered",
        "N": "population",
        "I0": "infected at the start",
        "beta": "transmission rate",
        "gamma": "recovery rate",
        "sigma": "noise intensity on beta",
        "rho": "share of cases that is reported, for observation laws",
        "k": "size of a negative binomial, for observation laws",
    },
    source="Defaults near those of influenza in a boarding school, BMJ 1978, 1:587",
)
FLOWS = {
    "infection": Flow("S", "I", lambda t, y, p: p.beta * y.S * y.I / p.N),
    "recovery": Flow("I", "R", lambda t, y, p: p.gamma * y.I),
}
INITIAL = {"S": lambda p: p.N - p.I0, "I": lambda p: p.I0, "R": 0.0}

PARAMETERS = {"N": 763, "I0": 1, "beta": 1.7, "gamma": 0.5, "sigma": 0.1, "rho": 1, "k": 10}
RUN = {"t_end": 30.0, "time_unit": "day"}

ABOUT_SEIR = About(
    title=TITLES["seir"],
    equations="""\
dS = -beta*S*I/N dt
dE = (beta*S*I/N - kappa*E) dt
dI = (kappa*E - gamma*I) dt
dR = gamma*I dt""",
    meanings={**ABOUT.meanings, "E": "infected, and not yet infectious", "kappa": "onset rate"},
    source=ABOUT.source,
)
SEIR_FLOWS = {
    "infection": FLOWS["infection"]._replace(target="E"),
    "onset": Flow("E", "I", lambda t, y, p: p.kappa * y.E),
    "recovery": FLOWS["recovery"],
}


def sir(**parameters: Numeric) -> Model:
    """Build SIR with white noise on beta. Its flows are `infection` and `recovery`.

    Args:
        parameters: changes to the defaults, such as `beta=2`.
    """
    return Model.from_flows(
        FLOWS,
        parameters=PARAMETERS,
        initial=INITIAL,
        noise={"beta": "sigma"},
        infected=["I"],
        run=RUN,
        name="sir",
        about=ABOUT,
    ).with_parameters(parameters)


def seir(**parameters: Numeric) -> Model:
    """Build SEIR with the flows `infection`, `onset` and `recovery`, and gamma noise on beta.

    Args:
        parameters: changes to the defaults, such as `kappa=1`. Gamma noise keeps E positive.
    """
    return Model.from_flows(
        SEIR_FLOWS,
        parameters={**PARAMETERS, "kappa": 0.5},
        initial={"S": INITIAL["S"], "E": 0.0, **INITIAL},
        noise={"beta": Noise("gamma", "sigma")},
        infected=["E", "I"],
        run=RUN,
        name="seir",
        about=ABOUT_SEIR,
    ).with_parameters(parameters)
