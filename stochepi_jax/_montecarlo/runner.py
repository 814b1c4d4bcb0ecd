"""The one runner. It shares batches among devices and hosts, merges them in order, and saves."""

import dataclasses
import itertools
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.types import Device, Numeric, PyTree
from .._runtime import hosts
from .._runtime.checkpoint import Checkpoint
from .._runtime.workers import map_over_hosts
from .measurement import Health

Summary = TypeVar("Summary")
Job = TypeVar("Job")
Progress = Callable[[int, int], None]
# Hosts meet about this often, to merge their results and to learn of a signal.
_ROUND_SECONDS = 2.0
_MOST_BATCHES_A_WORKER = 256


class Outcome(NamedTuple, Generic[Summary]):
    """What one batch gives, or many merged. The summary is a pytree of arrays."""

    summary: Summary
    health: Health


class Float32TooCoarseError(Exception):
    """Stops a run that `in_enough_precision` will do again in float64."""


class GuardsNeededError(Exception):
    """Stops a run that `with_guards_if_needed` will do again."""


class Task(ABC, Generic[Summary]):
    """Work that comes in batches, each a range of the positions from 0 to `end`.

    Attributes:
        key: tells this work from any other in the same checkpoint.
        groups: how many outcomes are kept apart, as those of a sweep's points are.
        tries_float32: whether to stop as soon as float32 proves too coarse.
    """

    key, end, groups, tries_float32 = "", 0, 1, False

    @abstractmethod
    def run(self, batch: range) -> Outcome[Summary]:
        """Do one batch. Any thread may call this."""

    @abstractmethod
    def empty(self) -> Summary:
        """The summary of no batches."""

    @abstractmethod
    def merge(self, summary: Summary, more: Summary, batch: range) -> Summary:
        """Add the next batch's summary."""

    def batches(self, first: int) -> Iterator[range]:
        return (range(k, k + 1) for k in range(first, self.end))

    def group_of(self, batch: range) -> int:
        return 0

    def settle(self, summary: Summary) -> Summary:
        """Move into the summary whatever the devices still hold."""
        return summary


@dataclass(frozen=True)
class Runner:
    """Where work runs, who hears of its progress, and where it is saved."""

    devices: tuple[Device, ...]
    progress: Progress = lambda done, total: None
    checkpoint: Checkpoint = dataclasses.field(default_factory=Checkpoint)

    @property
    def workers(self) -> int:
        """The devices of all hosts, if each has as many as this one."""
        return len(self.devices) * hosts.count()

    def run(self, task: Task[Summary]) -> list[Outcome[Summary]]:
        """Each group's outcome, which is the same for any devices, hosts and interruptions."""
        checkpoint, key = self.checkpoint, task.key
        nothing = [Outcome(task.empty(), Health()) for _ in range(task.groups)]
        # A process without a share learns the structure from this, or else repeats a batch.
        like = nothing[0] if jax.tree.leaves(nothing[0].summary) else None
        done, outcomes = checkpoint.recall(key, (0, nothing))
        workers = size = sum(hosts.gather(len(self.devices), key))
        with checkpoint.deferring_signals():
            while done < task.end:
                started = time.monotonic()
                batches, again = itertools.tee(self._round(task.batches(done), size))
                for more in map_over_hosts(task.run, batches, self.devices, like):
                    if task.tries_float32 and more.health.needs_float64:
                        raise Float32TooCoarseError
                    group = task.group_of(batch := next(again))
                    summary, health = outcomes[group]
                    summary = task.merge(summary, more.summary, batch)
                    outcomes[group], done = Outcome(summary, health.merge(more.health)), batch.stop
                    self.progress(done, task.end)
                own = np.array([time.monotonic() - started, checkpoint.is_due(), checkpoint.signal])
                seconds, due, signal = np.max(hosts.gather(own, key), axis=0)
                each = size / workers * min(_ROUND_SECONDS / max(seconds, 1e-3), 4)
                size = workers * int(np.clip(each, 1, _MOST_BATCHES_A_WORKER))
                if due or done == task.end:
                    outcomes = [Outcome(task.settle(x.summary), x.health) for x in outcomes]
                    checkpoint.keep(key, (done, outcomes))
                if due:
                    checkpoint.save()
                if signal:
                    checkpoint.signal = int(signal)
                    checkpoint.stop_if_asked()
        checkpoint.stop_if_asked()
        return outcomes

    def collect(
        self,
        work: Callable[[Job], Outcome[Summary]],
        jobs: Iterable[Job],
        tries_float32: bool = False,
    ) -> Outcome[list[Summary]]:
        """Run jobs whose summaries are kept apart, in order. They are not checkpointed."""
        task = _Listing(work, list(jobs), tries_float32)
        return Runner(self.devices, self.progress).run(task)[0]

    def map(self, work: Callable[[Job], PyTree], jobs: Iterable[Job]) -> list[PyTree]:
        """The results of jobs that have no health or progress of their own to report."""
        return self.quietly().collect(lambda job: Outcome(work(job), Health()), jobs).summary

    def quietly(self) -> "Runner":
        return Runner(self.devices, checkpoint=self.checkpoint)

    def _round(self, batches: Iterator[range], size: int) -> Iterator[range]:
        """Those to do before the hosts next meet or, on one host, before the next save."""
        if hosts.count() > 1:
            return itertools.islice(batches, size)
        more = itertools.takewhile(lambda _: not self.checkpoint.is_due(), batches)
        return itertools.chain([next(batches)], more)


def run_traced(run: Callable[[Array], Outcome[PyTree]], batches: Numeric) -> Outcome[PyTree]:
    """The runner's loop inside JAX, for numbers that are traced. Summaries need a `merge`."""

    def add(index: Array, so_far: Outcome[PyTree]) -> Outcome[PyTree]:
        more = run(index)
        return Outcome(so_far.summary.merge(more.summary), so_far.health.merge(more.health))

    nothing = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(run, 0))
    return lax.fori_loop(jnp.int32(0), jnp.asarray(batches, jnp.int32), add, nothing)


class _Listing(Task[PyTree]):
    def __init__(
        self, work: Callable[[Job], Outcome[PyTree]], jobs: Sequence[Job], tries_float32: bool
    ) -> None:
        self._work = lambda place: work(jobs[place])
        self.end, self.tries_float32 = len(jobs), tries_float32

    def run(self, batch: range) -> Outcome[PyTree]:
        return self._work(batch.start)

    def empty(self) -> PyTree:
        return []

    def merge(self, summary: PyTree, more: PyTree, batch: range) -> PyTree:
        return [*summary, more]
