"""What we raise and warn of."""

import contextlib
import difflib
import warnings
from collections.abc import Iterable, Iterator
from inspect import currentframe


class InputError(ValueError):
    """Something the user gave cannot be used. The message names the cause and the fix."""


class ClusterError(RuntimeError):
    """The processes of one run have lost each other, or are not doing the same thing."""


class CheckFailedError(RuntimeError):
    """The hardware did not give a known answer."""


class Stopped(KeyboardInterrupt):
    """A signal ended a run that has a checkpoint."""

    def __init__(self, signal: int, message: str = "") -> None:
        super().__init__(message)
        self.signal = signal


class AccuracyWarning(UserWarning):
    """A result may be less accurate than its error bar says."""


class ModelWarning(UserWarning):
    """A model can be used, but may not say what its author meant."""


def suggest(name: object, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest known ones, or else the choices."""
    choices = list(known)
    by_lower_case = {choice.lower(): choice for choice in choices}
    typed = str(name).lower()[:100]
    if near := difflib.get_close_matches(typed, by_lower_case, n=4):
        likeness = {other: difflib.SequenceMatcher(None, other, typed).ratio() for other in near}
        nearest = sorted(other for other in near if likeness[other] == likeness[near[0]])
        return "did you mean " + " or ".join(f"'{by_lower_case[other]}'" for other in nearest) + "?"
    if not choices:
        return "there are none"
    return "choose from " + ", ".join(choices[:20]) + (", ..." if len(choices) > 20 else "")


def known(names: Iterable[str], choices: Iterable[str], kind: str, where: str) -> tuple[str, ...]:
    """One name or several, without repeats, each of which must be among the choices."""
    names, choices = (names,) if isinstance(names, str) else tuple(names), tuple(choices)
    for name in names:
        if name not in choices:
            raise InputError(f"no {kind} '{name}' in {where}; {suggest(name, choices)}")
    return tuple(dict.fromkeys(names))


@contextlib.contextmanager
def within(place: str) -> Iterator[None]:
    """Start the message of any `InputError` with the place where it arose."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from error.__cause__


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Warn at the line of the user's code that called us."""
    frame, level = currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("stochepi_jax"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
