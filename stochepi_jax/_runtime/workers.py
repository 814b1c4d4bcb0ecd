"""Share jobs among cores, devices and hosts.

Threads feed the work to JAX. That needs no setting before JAX starts, so it works in a notebook.
"""

import itertools
import os
import queue
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import jax

from .._base.errors import InputError
from .._base.numbers import whole
from .._base.types import Device, PyTree
from . import hosts

Job = TypeVar("Job")
Result = TypeVar("Result")
_MOST_THREADS = 1024
_WRAP = 2**32
_last: list[Device] = []


def choose_devices(count: int | None) -> tuple[Device, ...]:
    """One entry a worker: a CPU device for each core, or else each accelerator."""
    devices = jax.local_devices()
    on_cpu = devices[0].platform == "cpu"
    if count is None:
        count = _usable_cores() if on_cpu else len(devices)
    count = whole(count, "devices", 1, _MOST_THREADS)
    if count > len(devices) and not on_cpu:
        raise InputError(f"devices is {count}, but JAX sees only {len(devices)}; ask for fewer")
    _last[:] = chosen = tuple(itertools.islice(itertools.cycle(devices), count))
    return chosen


def described(devices: Sequence[Device]) -> str:
    kind = "CPU core" if devices[0].platform == "cpu" else f"{devices[0].device_kind} device"
    processes = f" in each of {hosts.count()} processes" * (hosts.count() > 1)
    return f"{len(devices)} {kind}{'s' * (len(devices) > 1)}{processes}"


def last_used() -> str:
    return described(_last) if _last else ""


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def batches(paths: int, size: int, first: int = 0) -> Iterator[range]:
    """The paths in ranges of at most `size`, none of which straddles a multiple of 2^32."""
    while first < paths:
        end = min(first + size, paths, (first // _WRAP + 1) * _WRAP)
        yield range(first, end)
        first = end


def map_in_order(
    work: Callable[[Job], Result], jobs: Iterable[Job], devices: tuple[Device, ...]
) -> Iterator[Result]:
    """Do the jobs on all devices at once. Few results wait at any time, so memory stays flat."""
    free: queue.SimpleQueue[Device] = queue.SimpleQueue()
    for device in devices:
        free.put(device)
    mine = threading.local()

    def claim_device() -> None:
        mine.device = free.get()

    def run(job: Job) -> Result:
        with jax.default_device(mine.device):
            return work(job)

    pool = ThreadPoolExecutor(len(devices), "stochepi", claim_device)
    waiting: deque[Future[Result]] = deque()
    try:
        for job in jobs:
            waiting.append(pool.submit(run, job))
            if len(waiting) >= 4 * len(devices):
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def map_over_hosts(
    work: Callable[[Job], Result],
    jobs: Iterable[Job],
    devices: tuple[Device, ...],
    like: PyTree = None,
) -> Iterator[Result]:
    """Each process does its share, and gets all the results, which are pytrees of arrays.

    Without `like` to show their structure, a process that has no share repeats the first job.
    """
    if hosts.count() == 1:
        yield from map_in_order(work, jobs, devices)
        return
    jobs, count = list(jobs), hosts.count()
    share = jobs[hosts.index() :: count] or jobs[: like is None]
    results = list(map_in_order(work, share, devices))
    structure = jax.tree.structure(results[0] if results else like)
    found, size = hosts.gather_leaves(jax.tree.leaves(results), "jobs"), structure.num_leaves
    for place in range(len(jobs)):
        turn, process = divmod(place, count)
        yield jax.tree.unflatten(structure, found[process][turn * size : (turn + 1) * size])
