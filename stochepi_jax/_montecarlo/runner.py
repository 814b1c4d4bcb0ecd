"""Merge the results of many jobs in order, over devices and hosts, with pauses to save."""

import itertools
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._runtime import hosts
from .._runtime.checkpoint import Checkpoint
from .._runtime.workers import map_over_hosts

# Hosts meet about this often, to merge their results and to learn of a signal.
_ROUND_SECONDS = 2.0
_MOST_JOBS_A_WORKER = 256


@dataclass(frozen=True)
class Fold:
    """States and results are pytrees of arrays.

    Attributes:
        key: tells this work from any other of the same command.
        jobs: those from a position on, each the range of positions that it covers, up to `end`.
        like: a result, of which only the structure counts.
        merge: from a state, a job and its result.
        settle: moves into the state whatever the devices still hold.
    """

    key: str
    jobs: Callable[[int], Iterator[range]]
    end: int
    work: Callable[[range], Any]
    like: Any
    merge: Callable[[Any, range, Any], Any]
    settle: Callable[[Any], Any] = lambda state: state

    def run(self, state: Any, devices: tuple[Any, ...], checkpoint: Checkpoint) -> Any:
        done, state = checkpoint.recall(self.key, (0, state))
        workers = size = sum(hosts.gather(len(devices), self.key))
        with checkpoint.deferring_signals():
            while done < self.end:
                started, jobs = time.monotonic(), self.jobs(done)
                if hosts.count() > 1:
                    jobs = itertools.islice(jobs, size)
                else:
                    more = itertools.takewhile(lambda _: not checkpoint.is_due(), jobs)
                    jobs = itertools.chain([next(jobs)], more)
                jobs, again = itertools.tee(jobs)
                for result in map_over_hosts(self.work, jobs, devices, self.like):
                    job = next(again)
                    state, done = self.merge(state, job, result), job.stop
                own = np.array([time.monotonic() - started, checkpoint.is_due(), checkpoint.signal])
                seconds, due, signal = np.max(hosts.gather(own, self.key), axis=0)
                each = size / workers * min(_ROUND_SECONDS / max(seconds, 1e-3), 4)
                size = workers * int(np.clip(each, 1, _MOST_JOBS_A_WORKER))
                if due or done == self.end:
                    state = self.settle(state)
                    checkpoint.keep(self.key, (done, state))
                if due:
                    checkpoint.save()
                if signal:
                    checkpoint.signal = int(signal)
                    checkpoint.stop_if_asked()
        checkpoint.stop_if_asked()
        return state
