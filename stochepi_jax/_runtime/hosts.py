"""Several processes that run one command together, through `jax.distributed`."""

import contextlib
import os
import re
import sys
import zlib
from collections.abc import Iterator

import jax
import numpy as np

from .._base.errors import ClusterError, InputError
from .._base.graphs import eagerly, is_traced
from .._base.numbers import whole
from .._base.types import PyTree
from .packing import pack, unpack

SILENT_SECONDS = 30
# What srun and mpirun call the number of processes and each one's own, and its number on its host.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_LOCAL_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID", "SLURM_LOCALID"),
)
_HOW = "give --coordinator HOST:PORT, --processes N and --process-id K"
_place = {"count": 1, "index": 0}


def count() -> int:
    return _place["count"]


def index() -> int:
    return _place["index"]


def connect(
    coordinator: str | None = None, processes: int | None = None, process_id: int | None = None
) -> int:
    """Share all later runs among several processes, and return this one's number.

    Call it before anything else uses JAX. Every process must then make the same calls, and each
    gets the whole result. Under Slurm's `srun` or Open MPI's `mpirun` it needs no arguments.

    Args:
        coordinator: HOST:PORT of process 0, on a trusted network.
        processes, process_id: how many there are, and which this is, from 0.
    """
    size, rank, local = _launched()
    processes = size if processes is None else processes
    if processes is None and coordinator is None and process_id is None:
        return index()
    if processes is None:
        raise InputError(f"the number of processes is missing; {_HOW}")
    if whole(processes, "processes", 1) == 1 or count() > 1:
        return index()
    process_id = rank if process_id is None else process_id
    if process_id is None or (coordinator is None and size is None):
        raise InputError(f"{processes} processes must find each other; {_HOW}")
    process_id = whole(process_id, "the process id", 0, processes - 1)
    found = re.fullmatch(r"\S+:(\d{1,5})", coordinator or "")
    if coordinator is not None and not (found and 0 < int(found[1]) < 2**16):
        raise InputError(f"the coordinator is '{coordinator}'; write HOST:PORT, as in node1:7777")
    if not jax.distributed.is_initialized():
        _initialize(coordinator, processes, process_id, local)
    _place.update(count=processes, index=process_id)
    with _output_to_stderr():
        gather(0, "connect")
    return process_id


def _launched() -> tuple[int | None, ...]:
    for names in _LAUNCHERS:
        values = [os.environ.get(name, "") for name in names]
        if all(map(str.isdecimal, values)) and int(values[0]) > 1:
            return tuple(map(int, values))
    return None, None, None


def _initialize(
    coordinator: str | None, processes: int, process_id: int, local: int | None
) -> None:
    # That service would swallow SIGTERM, which must reach the checkpoint.
    jax.config.update("jax_enable_preemption_service", False)
    # Where the launcher has given each process one GPU, that GPU is number 0 to it.
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    local = 0 if local is not None and visible and "," not in visible else local
    private = (coordinator or "").startswith(("127.", "localhost:", "[::1]"))
    try:
        jax.distributed.initialize(
            *(coordinator, processes, process_id),
            local_device_ids=None if "JAX_LOCAL_DEVICE_IDS" in os.environ else local,
            heartbeat_timeout_seconds=SILENT_SECONDS,
            coordinator_bind_address=coordinator if private else None,
        )
    except ValueError as error:
        raise InputError(f"the launcher does not say where process 0 is; {_HOW}") from error
    except RuntimeError as error:
        raise ClusterError(f"cannot join the other processes: {error!s:.300}") from error


@contextlib.contextmanager
def _output_to_stderr() -> Iterator[None]:
    """Gloo greets on standard output, which may be meant for JSON."""
    sys.stdout.flush()
    kept = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(kept, 1)
        os.close(kept)


def gather_leaves(leaves: list[PyTree], topic: str) -> list[list[PyTree]]:
    """Each process's arrays. All must be at the same `topic`."""
    if count() == 1:
        return [leaves]
    content, mark = pack({"": leaves}), zlib.crc32(topic.encode())
    headers = _all_gather(np.array([mark, *divmod(len(content), 2**32)], np.uint32)).tolist()
    if any(header[0] != mark for header in headers):
        raise ClusterError(
            "the processes are not doing the same work; give each the same command, files and "
            "kind of device, or --processes 1 if they are meant to run apart"
        )
    lengths = [(high << 32) + low for _, high, low in headers]
    # Few sizes mean few compilations.
    padded = content.ljust(max(1 << max(lengths).bit_length(), 2**14), b"\0")
    rows = zip(_all_gather(np.frombuffer(padded, np.uint8)), lengths, strict=True)
    return [unpack(row[:length].tobytes()).get("", []) for row, length in rows]


def gather(tree: PyTree, topic: str) -> list[PyTree]:
    """Each process's pytree of arrays, all of one structure."""
    leaves, structure = jax.tree.flatten(tree)
    return [jax.tree.unflatten(structure, each) for each in gather_leaves(leaves, topic)]


def check_alike(*settings: PyTree) -> None:
    if count() > 1 and not is_traced(settings):
        gather(0, repr(settings))


def _all_gather(array: np.ndarray) -> np.ndarray:
    from jax.experimental import multihost_utils

    try:
        with eagerly(float64=False):
            return np.asarray(multihost_utils.process_allgather(array))
    except (RuntimeError, ValueError) as error:
        raise ClusterError(
            "another process has stopped, or cannot be reached; start them all again, and with "
            "--checkpoint the run resumes"
        ) from error
