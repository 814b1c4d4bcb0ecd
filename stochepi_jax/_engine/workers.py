"""Share tiles among cores or devices.

Threads feed the work to JAX. That needs no setting before JAX starts, so it works in a notebook.
"""

import itertools
import os
import queue
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from .._core.errors import InputError
from .._core.numbers import whole

Job = TypeVar("Job")
Result = TypeVar("Result")
_MOST_THREADS = 1024
_WRAP = 2**32


def choose_devices(count: int | None) -> tuple[Any, ...]:
    """One entry a worker: a CPU device for each core, or else each accelerator."""
    devices = jax.local_devices()
    on_cpu = devices[0].platform == "cpu"
    if count is None:
        count = _usable_cores() if on_cpu else len(devices)
    count = whole(count, "devices", 1, _MOST_THREADS)
    if count > len(devices) and not on_cpu:
        raise InputError(f"devices is {count}, but JAX sees only {len(devices)}; ask for fewer")
    return tuple(itertools.islice(itertools.cycle(devices), count))


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def tiles(paths: int, size: int, first: int = 0) -> Iterator[range]:
    """The paths in ranges of at most `size`, none of which straddles a multiple of 2^32."""
    while first < paths:
        end = min(first + size, paths, (first // _WRAP + 1) * _WRAP)
        yield range(first, end)
        first = end


def map_in_order(
    work: Callable[[Job], Result], jobs: Iterable[Job], devices: tuple[Any, ...]
) -> Iterator[Result]:
    """Do the jobs on all devices at once. Few results wait at any time, so memory stays flat."""
    free: queue.SimpleQueue[Any] = queue.SimpleQueue()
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
