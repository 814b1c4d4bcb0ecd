from dataclasses import dataclass, field
from typing import TYPE_CHECKING, cast

from cyclopts import Parameter

from ...._base.errors import InputError
from ...flags import Number, Time, split_names
from ...job import JOB, Job
from ...output import progress_bar
from .data import DataFlags

if TYPE_CHECKING:
    from ...._inference.problem import FilterOptions
    from ...._io.observations import Data
    from ...._model.model import Model


@Parameter(name="*", group="Likelihood")
@dataclass(kw_only=True)
class LikelihoodFlags:
    observe: list[str] = field(default_factory=list)
    'How a column is observed: "cases ~ negbin(rho*infection, k)". Repeatable.'
    track: list[str] = field(default_factory=list)
    "Add these flows or names to the hidden states: `a,b`. --out FILE.csv then holds the states."
    by: list[str] = field(default_factory=list)
    "Also split the hidden states by the labels of these groups: `age` or `age,place`."
    particles: Number = None
    "Paths in each filter. Default: 2000, and more where a fit needs them."
    t_start: Time = None
    "When the model starts, as a number or a date. Default: its own, or as the first row does."
    dt: Number = None
    "The largest step. Default: the model's."
    seed: int = 0
    "One seed gives one answer. Default: 0."
    solver: str | None = None
    "auto, euler, milstein or weak2. Default: the model's."
    float64: bool = False
    "Always use double precision."
    devices: int | None = None
    "How many cores or devices to use. Default: all."

    def settings(self) -> "FilterOptions":
        """The flags as the settings of `log_likelihood`."""
        laws = {}
        for text in self.observe:
            column, tilde, law = text.replace("∼", "~").partition("~")
            if not tilde:
                raise InputError(f"--observe needs \"COLUMN ~ LAW\", not '{text}'")
            laws[column.strip()] = law
        settings = vars(self) | {"observe": laws, "float64": self.float64 or None}
        settings["track"] = split_names(self.track) or None
        settings["by"] = split_names(self.by) or None
        return cast("FilterOptions", settings)

    def with_data(
        self, model: "Model", file: str, flags: DataFlags | None
    ) -> tuple["Data", "FilterOptions"]:
        """Read the observed columns. Returns them, and the settings of `log_likelihood`."""
        settings = self.settings()
        from ...._inference.observing import groups_of

        texts = settings.get("observe") or dict(model.observe)
        by, groups = groups_of(model, texts), model.equations.layout.groups
        return (flags or DataFlags()).read(file, list(texts), by, groups), settings


def likelihood(
    model: str,
    file: str,
    /,
    *,
    replicates: int = 8,
    reading: DataFlags | None = None,
    flags: LikelihoodFlags | None = None,
    job: Job = JOB,
) -> None:
    """The log-likelihood of data under a model.

    Args:
        model: A built-in name, a .toml file, a saved fit, or `file.py:name`.
        file: The data; `stochepi data` shows how it is read.
        replicates: Independent runs, which give the error bar. Default: 8.
    """
    loaded = job.begin(model)
    data, settings = (flags or LikelihoodFlags()).with_data(loaded, file, reading)
    from ...._inference.likelihood import log_likelihood

    with progress_bar("Filtering"):
        result = log_likelihood(loaded, data, replicates=replicates, **settings)
    job.output.deliver(result)
