"""Where a command runs."""

import os
import sys
from dataclasses import dataclass
from pathlib import Path

from cyclopts import Parameter

from .._base.errors import warn

_NVIDIA_CARDS = Path("/proc/driver/nvidia/gpus")


@Parameter(name="*", group="Several hosts")
@dataclass(kw_only=True)
class ClusterFlags:
    coordinator: str | None = None
    "HOST:PORT of process 0, on a trusted network. Under srun or mpirun all three are found."
    processes: int | None = None
    "How many processes share the run. 1 keeps this one apart from any others."
    process_id: int | None = None
    "This process's number, from 0."

    def join(self) -> None:
        from .._runtime.hosts import connect

        connect(self.coordinator, self.processes, self.process_id)
        _warn_of_unseen_gpu()


def place() -> tuple[int, int]:
    """This process's number, and how many there are."""
    hosts = sys.modules.get("stochepi_jax._runtime.hosts")
    return (hosts.index(), hosts.count()) if hosts else (0, 1)


def say_devices() -> None:
    from .._runtime.workers import last_used

    if last_used():
        print(f"Ran on {last_used()}", file=sys.stderr)


def _warn_of_unseen_gpu() -> None:
    import jax

    chosen = os.environ.get("JAX_PLATFORMS") == "cpu"
    hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    if not (chosen or hidden) and any(_NVIDIA_CARDS.glob("*")) and jax.default_backend() == "cpu":
        warn(
            "this machine has an NVIDIA GPU that JAX cannot see, so the CPU is used; run "
            'pip install "stochepi-jax[cuda]", or set JAX_PLATFORMS=cpu if this is meant',
            UserWarning,
        )
