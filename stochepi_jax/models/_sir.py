"""The plain outbreak model, in people and days, for fitting to case counts."""

from typing import Any

from .._core.about import About
from .._core.flows import Flow
from .._core.model import Model

ABOUT = About(
    title="SIR in a closed population, for fitting outbreaks",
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


def sir(**parameters: Any) -> Model:
    """SIR with white noise on beta. Its flows are `infection` and `recovery`."""
    return Model.from_flows(
        FLOWS,
        parameters={"N": 763, "I0": 1, "beta": 1.7, "gamma": 0.5, "sigma": 0.1, "rho": 1, "k": 10},
        initial=INITIAL,
        noise={"beta": "sigma"},
        infected=["I"],
        run={"t_end": 30.0, "time_unit": "day"},
        name="sir",
        about=ABOUT,
    ).with_parameters(parameters)
