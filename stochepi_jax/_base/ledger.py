"""The files that were read, and those that will be written, so that none takes another's place.

Files are compared by what they are on the disk, so any path or link to one is the same file.
"""

import contextlib
import functools
import os
import sys
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field

from .errors import InputError

Place = str | os.PathLike[str]


@dataclass
class _Ledger:
    """The files read and to be written, each with its path as it was given, and its role.

    A command's ledger holds all that it reads. Outside a command, a program may read an earlier
    result and replace it.
    """

    of_command: bool = False
    inputs: dict[Hashable, tuple[str, str]] = field(default_factory=dict)
    outputs: list[tuple[str, str]] = field(default_factory=list)


_ledgers = [_Ledger()]
_opened: list[list[str]] = []


@contextlib.contextmanager
def for_one_command() -> Iterator[None]:
    _ledgers.append(_Ledger(of_command=True))
    try:
        yield
    finally:
        _ledgers.pop()


def note_input(path: Place, role: str, is_result: bool = False) -> None:
    """Keep a file from being overwritten, and refuse if an output is already set to do so."""
    ledger = _ledgers[-1]
    if os.path.isfile(os.path.expanduser(path)) and (ledger.of_command or not is_result):
        ledger.inputs.setdefault(_identity(path), (os.fspath(path), role))
        for output, _ in ledger.outputs:
            check_not_input(output)


def note_output(path: Place, flag: str) -> None:
    """Refuse an output of a command that is one of its inputs, or another of its outputs."""
    check_not_input(path)
    for other, other_flag in _ledgers[-1].outputs:
        if _identity(other) == _identity(path):
            raise InputError(
                f"{other_flag} '{other}' and {flag} '{path}' are one file; rename either"
            )
    _ledgers[-1].outputs.append((os.fspath(path), flag))


def check_not_input(path: Place) -> None:
    if found := _ledgers[-1].inputs.get(_identity(path)):
        given, role = found
        alias = "" if given == os.fspath(path) else f", '{given}'"
        raise InputError(f"writing '{path}' would overwrite {role}{alias}; choose another name")


def _identity(path: Place) -> Hashable:
    """A key for a file. It holds the time of writing, as a deleted file's number may be reused."""
    real = os.path.expanduser(path)
    try:
        status = os.stat(real := os.path.realpath(real))
    except (OSError, ValueError):
        return os.path.normcase(real)
    return status.st_dev, status.st_ino or os.path.normcase(real), status.st_mtime_ns


@contextlib.contextmanager
def noting_reads(role: str) -> Iterator[None]:
    """Take as inputs of the command whatever files a user's own code opens to read."""
    if not _ledgers[-1].of_command:
        yield
        return
    _listen_for_opens()
    _opened.append(paths := [])
    try:
        yield
    finally:
        _opened.pop()
    for path in dict.fromkeys(paths):
        note_input(path, role)


@functools.cache
def _listen_for_opens() -> None:
    def hear(event: str, arguments: tuple[str | bytes | int, str | None, int]) -> None:
        if _opened and event == "open":
            path, _, flags = arguments
            if not isinstance(path, int) and not flags & os.O_WRONLY:
                _opened[-1].append(os.path.abspath(os.fsdecode(path)))

    sys.addaudithook(hear)
