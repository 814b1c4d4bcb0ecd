"""Finished work, kept in a file. A run that starts again skips whatever it finds there."""

import contextlib
import hashlib
import json
import math
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import jax
import numpy as np

from .._base.errors import InputError, Stopped, warn
from .._base.files import check_destination, remove_leftovers, replacing
from .._base.types import Json, PyTree, Record
from . import hosts
from .format_1 import upgrade
from .packing import Entries, pack, unpack

FORMAT_VERSION = 2
_MAGIC = b"stochepi checkpoint"
_SECONDS = 5.0
# Saving takes at most about this share of the time.
_SAVING = 0.05
# Counts that earlier releases did not keep, as they were always 0. Each is shaped like the
# count before it.
_ADDED = ("overdrawn",)
START_AFRESH = "name another file, or delete this one to start afresh"


class Checkpoint:
    """Without a `file` it keeps nothing, and is never due."""

    def __init__(self, file: Path | None = None, entries: Entries | None = None) -> None:
        self.file, self.signal = file, 0
        self._entries, self._lock = entries or {}, threading.RLock()
        self._due_at = time.monotonic() + _interval() if file else math.inf
        self._unsaved = self._deferring = False

    def recall(self, key: str, otherwise: PyTree) -> PyTree:
        """What was kept under that key, in the structure of `otherwise`."""
        if key not in self._entries:
            return otherwise
        places, structure = jax.tree.flatten_with_path(otherwise)
        kept = self._entries[key]
        if len(kept) < len(places):
            earlier, kept = iter(kept), []
            for path, _ in places:
                is_new = getattr(path[-1], "name", "") in _ADDED
                kept.append(0 * kept[-1] if is_new else next(earlier))
        return jax.tree.unflatten(structure, kept)

    def keep(self, key: str, tree: PyTree) -> None:
        if self.file:
            with self._lock:
                self._entries[key], self._unsaved = jax.tree.leaves(tree), True

    def forget(self, key: str) -> None:
        with self._lock:
            self._entries.pop(key, None)

    def remember(self, key: str, like: PyTree, compute: Callable[[], PyTree]) -> PyTree:
        """A result in the structure of `like`, which is computed only if it was not kept."""
        if key not in self._entries:
            self.stop_if_asked()
            like = compute()
            self.keep(key, like)
            if self.is_due():
                self.save()
        return self.recall(key, like)

    def is_due(self) -> bool:
        return bool(self.signal) or time.monotonic() >= self._due_at

    def stop_if_asked(self) -> None:
        if self.signal:
            raise Stopped(self.signal)

    def save(self) -> bool:
        """Whether all is on the disk. If it is not, the run goes on, and tries again later."""
        with self._lock:
            started = time.monotonic()
            if self.file and self._unsaved and hosts.index() == 0:
                try:
                    _write(self.file, self._entries)
                    self._unsaved = False
                except InputError as error:
                    warn(f"the checkpoint was not saved: {error}", UserWarning)
            now = time.monotonic()
            self._due_at = now + max(_interval(), (now - started) / _SAVING)
            return not self._unsaved

    @contextlib.contextmanager
    def deferring_signals(self) -> Iterator[None]:
        """Within this, a first signal only makes the checkpoint due."""
        self._deferring = True
        try:
            yield
        finally:
            self._deferring = False

    def on_signal(self, number: int, frame: object) -> None:
        again, self.signal = self.signal, number
        if again or not self._deferring:
            raise Stopped(number)


def _interval() -> float:
    text = os.environ.get("STOCHEPI_CHECKPOINT_SECONDS", _SECONDS)
    try:
        return float(text)
    except ValueError:
        raise InputError(f"STOCHEPI_CHECKPOINT_SECONDS is '{text}'; make it a number") from None


@contextlib.contextmanager
def open_checkpoint(
    path: str | os.PathLike[str],
    settings: Mapping[str, Json],
    is_of_use: Callable[[Record], bool],
) -> Iterator[Checkpoint]:
    """The checkpoint of a run. It is saved however the run ends.

    Args:
        settings: what identifies the run, as data fit for JSON.
        is_of_use: from the settings in an earlier file, whether to resume its work or to start
            again. It raises to refuse the file, which is then left as it is.
    """
    file, content = Path(path), b""
    if hosts.index() == 0:
        file = check_destination(path)
        content = _read(file, path)
    content = hosts.gather(np.frombuffer(content, np.uint8), "checkpoint")[0].tobytes()
    header, _, content = content.partition(b"\n")
    entries = unpack(content) if content else {}
    entries = upgrade(entries) if _version_in(header) == 1 else entries
    if entries and not is_of_use(json.loads(entries["settings"][0])):
        entries = {}
    entries["settings"] = [json.dumps(settings)]
    remove_leftovers(file)
    checkpoint, earlier = Checkpoint(file, entries), {}
    if threading.current_thread() is threading.main_thread():
        numbers = (signal.SIGINT, signal.SIGTERM)
        earlier = {number: signal.signal(number, checkpoint.on_signal) for number in numbers}
    try:
        yield checkpoint
    except Stopped as stop:
        state = "the work so far is" if checkpoint.save() else "only earlier work is"
        message = f"stopped; {state} in {path}, and the same command resumes it"
        raise Stopped(stop.signal, message) from None
    finally:
        for number, handler in earlier.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        checkpoint.save()


def _write(file: Path, entries: Entries) -> None:
    content = pack(entries)
    with replacing(file) as temporary, temporary.open("wb") as stream:
        stream.write(b"%s %d %s\n" % (_MAGIC, FORMAT_VERSION, _digest(content)))
        stream.write(content)


def _digest(content: bytes) -> bytes:
    return hashlib.sha256(content).hexdigest().encode()


def _read(file: Path, path: object) -> bytes:
    try:
        with file.open("rb") as stream:
            header = stream.readline(200)
            if not header.startswith(_MAGIC):
                raise InputError(f"'{path}' is damaged, or is no checkpoint; {START_AFRESH}")
            content = stream.read()
    except FileNotFoundError:
        return b""
    except OSError as error:
        raise InputError(f"cannot read '{path}': {error.strerror}; name another file") from None
    if (version := _version_in(header)) > FORMAT_VERSION:
        raise InputError(
            f"'{path}' has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}; upgrade stochepi-jax"
        )
    if header != b"%s %d %s\n" % (_MAGIC, max(version, 1), _digest(content)):
        raise InputError(f"the checkpoint '{path}' is damaged; {START_AFRESH}")
    return header + content


def _version_in(header: bytes) -> int:
    version = header.removeprefix(_MAGIC).strip().partition(b" ")[0]
    return int(version) if version.isdigit() else 0
