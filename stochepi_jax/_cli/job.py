"""The steps that commands on a model share, with the flags that steer them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from cyclopts import Parameter

from .cluster import ClusterFlags
from .flags import ModelFlags, RunFlags
from .output import OutputFlags, progress_bar, reserve

if TYPE_CHECKING:
    from .._model.model import Model
    from .._results.stored import Stored


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class Job:
    changes: ModelFlags = field(default_factory=ModelFlags)
    output: OutputFlags = field(default_factory=OutputFlags)
    cluster: ClusterFlags = field(default_factory=ClusterFlags)

    def begin(self, model: str, checkpoint: str | None = None) -> "Model":
        """Join any other processes, check where the result will go, and load the model."""
        source = self.changes.read(model)
        self.cluster.join()
        self.output.check()
        reserve(checkpoint, "--checkpoint")
        return self.changes.load(source)


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class Analysis(Job):
    run: RunFlags = field(default_factory=RunFlags)

    def deliver(
        self,
        label: str,
        analysis: Callable[..., "Stored"],
        *given: object,
        figure: str = "plot",
        **own: object,
    ) -> None:
        """Run an analysis under a progress bar, with the run's options, and deliver its result."""
        with progress_bar(label) as progress:
            result = analysis(*given, **own, **self.run.options(progress))
        self.output.deliver(result, figure)


# For a command that is given none of these flags.
JOB, ANALYSIS = Job(), Analysis()
