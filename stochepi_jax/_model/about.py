"""What a model says of itself, and how it likes to be run."""

from collections.abc import Mapping
from dataclasses import dataclass, field

SOLVERS = ("auto", "euler", "milstein", "weak2", "exact")
DEMOGRAPHIC = ("diffusion", "counts")
# Of the built-in models. They stand here so that listing them need not import JAX.
TITLES = {
    "seir": "SEIR in a closed population, with gamma noise on beta",
    "siqs": "SIQS with quarantine and a saturating contact rate",
    "sir": "SIR in a closed population, for fitting outbreaks",
    "sir_mutation": "SIR with a virus that mutates",
    "sir_proportional": "SIR with noise proportional to each compartment",
    "sir_saturated": "SIR with saturated incidence, seasons and four noises",
    "sir_saturated_delay": "SIR with saturated incidence and a latent period",
    "sir_saturated_proportional": "SIR with saturated incidence, seasons and proportional noise",
    "siri": "SIRI with relapse",
    "sis": "SIS in a closed population",
}


@dataclass(frozen=True)
class About:
    """Words for people, which change no result.

    Args:
        title, source: what the model is called, and where it comes from.
        equations: as text, one a line.
        meanings: `{name: what it means}`.
        file: the text of the model file, if there was one.
        fitted_until: for the model of a fit, the time of its last row.
        tables: each parameter that came from a file, with how that was read.
        notes: what was assumed in reading them.
        event_tables: the times and columns of each event that came from a file, as JSON.
    """

    title: str = ""
    equations: str = ""
    meanings: Mapping[str, str] = field(default_factory=dict, hash=False)
    source: str = ""
    file: str = field(default="", repr=False)
    fitted_until: str = field(default="", repr=False)
    tables: tuple[tuple[str, str], ...] = field(default=(), repr=False)
    notes: tuple[str, ...] = field(default=(), repr=False)
    event_tables: tuple[str, ...] = field(default=(), repr=False)


@dataclass(frozen=True)
class RunDefaults:
    """The settings that a run takes unless it is given others.

    `start_date` is the date at `t_start`, in ISO form, if the model has a calendar. With
    `discrete`, the step is part of the model: it is never refined, and has no error.
    """

    t_start: float = 0.0
    t_end: float = 100.0
    dt: float = 0.01
    paths: int = 10_000
    solver: str = "auto"
    time_unit: str | None = None
    start_date: str | None = None
    discrete: bool = False
