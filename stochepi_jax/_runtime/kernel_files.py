"""Compiled kernels as files. This imports little, so that some load while the rest is imported."""

import contextlib
import functools
import hashlib
import os
import pickle
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import serialize_executable

from .._base.errors import InputError
from .._base.files import replacing
from .._base.types import PyTree
from .._base.xla import compiler_target

_PACKAGE = Path(__file__).parent.parent
_MOST_LOADED_AHEAD = 16


class Stored(NamedTuple):
    """A kernel from leaves to leaves. The `structure` of its result is still pickled."""

    run: Callable[..., list[PyTree]]
    structure: bytes
    needs_lapack: bool


class KernelFiles:
    """A folder of kernels, each under a key. A damaged file counts as a missing one.

    Args:
        occasion: names what the process is to do. The kernels that the last such process used start
            to load at once, in a thread. It decides only when a kernel loads, and never which runs.
    """

    def __init__(self, folder: Path, occasion: str | None = None) -> None:
        self._folder, self._lock = folder, threading.Lock()
        self._used: list[str] = []
        self._ahead: dict[str, Future[Stored | None]] = {}
        self._list = occasion and f"used-{_digest(repr((occasion, versions())).encode()).hex()}"
        if self._list and (listed := self._content_of(self._list)):
            loader = ThreadPoolExecutor(1, "stochepi-kernels")
            self._ahead = {key: loader.submit(self._load, key) for key in listed.decode().split()}
            loader.shutdown(wait=False)

    def read(self, key: str) -> Stored | None:
        self._note_use(key)
        ahead = self._ahead.get(key)
        return ahead.result() if ahead and not ahead.cancel() else self._load(key)

    def write(
        self, key: str, compiled: jax.stages.Compiled, structure: PyTree, needs_lapack: bool
    ) -> None:
        """Not every kernel or result can be stored, and it is then compiled each time."""
        with contextlib.suppress(pickle.PicklingError, NotImplementedError, TypeError):
            parts = serialize_executable.serialize(compiled), pickle.dumps(structure), needs_lapack
            self._put(f"kernel-{key}", pickle.dumps(parts))

    def _load(self, key: str) -> Stored | None:
        if not (content := self._content_of(f"kernel-{key}")):
            return None
        code, *rest = pickle.loads(content)
        return Stored(serialize_executable.deserialize_and_load(*code), *rest)

    def _note_use(self, key: str) -> None:
        with self._lock:
            if self._list and key not in self._used and len(self._used) < _MOST_LOADED_AHEAD:
                self._used.append(key)
                if self._used != list(self._ahead)[: len(self._used)]:
                    self._put(self._list, " ".join(self._used).encode())

    def _content_of(self, name: str) -> bytes | None:
        try:
            content = (self._folder / name).read_bytes()
        except OSError:
            return None
        return content[32:] if _digest(content[32:]) == content[:32] else None

    def _put(self, name: str, content: bytes) -> None:
        with contextlib.suppress(InputError), replacing(self._folder / name) as temporary:
            temporary.write_bytes(_digest(content) + content)


def _digest(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()


@functools.cache
def versions() -> tuple[str, ...]:
    """All that compiled code depends on, beside the kernel and its arguments."""
    source = _digest(b"".join(map(Path.read_bytes, sorted(_PACKAGE.rglob("*.py")))))
    settings = sorted(x for x in os.environ.items() if x[0].startswith(("JAX_", "XLA_")))
    libraries = version("diffrax"), version("equinox"), jax.__version__, np.__version__
    return source.hex(), repr(settings), compiler_target(), *libraries
