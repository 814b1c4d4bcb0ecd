"""How the engine is tuned for a kind of device. The paths are the same on each."""

from dataclasses import dataclass

from .._base.types import Device


@dataclass(frozen=True)
class Tuning:
    """The sizes that suit a kind of device.

    Attributes:
        unroll: pairs of steps that are written out, with their noise, to make one kernel. With 0,
            each step is a kernel, and the state stays in cache between them.
        largest_batch: the most paths that run at once on a device.
        most_paths: the most paths, over all its points, in one batch of an estimate.
        filter_paths: the most particles, over all its filters, in one launch of several.
        rows_at_once: whether to count all the histograms of a saved time in one scatter.
        fewest_redone: the fewest values in a block of paths that is gathered for the guards.
    """

    unroll: int
    largest_batch: int
    most_paths: int
    filter_paths: int
    rows_at_once: bool
    fewest_redone: int

    def unroll_for(self, channels: int) -> int:
        """XLA splits a kernel that draws more than about 16 pairs of normals."""
        return min(self.unroll, max(16 // max(channels, 1), 1))


CPU = Tuning(
    unroll=0,
    largest_batch=8192,
    most_paths=4096,
    filter_paths=1,
    rows_at_once=False,
    fewest_redone=256,
)
GPU = Tuning(
    unroll=5,
    largest_batch=2**20,
    most_paths=2**18,
    filter_paths=2**18,
    rows_at_once=True,
    fewest_redone=2**17,
)


def tuning_for(device: Device) -> Tuning:
    return CPU if device.platform == "cpu" else GPU


def free_memory(device: Device) -> int | None:
    """In bytes, if the device has memory of its own."""
    stats = device.memory_stats() or {}
    return stats["bytes_limit"] - stats.get("bytes_in_use", 0) if "bytes_limit" in stats else None
