"""The `stochepi` command. Nothing here may import JAX, so that `--help` is quick."""

import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import cyclopts

from .._core.errors import AccuracyWarning, InputError, ModelWarning
from .._version import __version__
from .check import check
from .data import data
from .example import example
from .extinction import extinction
from .fit import fit
from .likelihood import likelihood
from .models import models
from .plot import plot
from .reproduce import reproduce
from .simulate import simulate
from .stationary import stationary
from .sweep import sweep
from .threshold import threshold

app = cyclopts.App(
    name="stochepi",
    help="Stochastic epidemic models: fast ensembles with honest error bars.",
    version=__version__,
    default_parameter=cyclopts.Parameter(negative=(), show_default=False),
    result_action="return_value",
)
_COMMANDS = (
    models,
    example,
    simulate,
    threshold,
    extinction,
    stationary,
    sweep,
    check,
    reproduce,
    data,
    likelihood,
    fit,
    plot,
)
for order, command in enumerate(_COMMANDS):
    app.command(command, sort_key=order)


def run(arguments: Sequence[str]) -> int:
    """Run one command, and return its exit status."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", AccuracyWarning)
            warnings.simplefilter("always", ModelWarning)
            warnings.showwarning = _show_warning
            app(list(arguments), exit_on_error=False, print_error=False)
    except (InputError, cyclopts.CycloptsError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    return 0


def main() -> NoReturn:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # What is saved to a file, such as an example, must be UTF-8 in any locale.
        encoding = None if sys.stdout.isatty() else "utf-8"
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
    try:
        status = run(sys.argv[1:])
        sys.stdout.flush()
    except KeyboardInterrupt:
        status = 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        status = 141
    sys.exit(status)


def _show_warning(message: Warning | str, *details: Any, **named: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)
