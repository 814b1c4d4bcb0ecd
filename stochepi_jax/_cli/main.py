"""The `stochepi` command. Nothing here may import JAX, so that `--help` is quick."""

import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

import cyclopts

from .._base import ledger
from .._base.errors import (
    AccuracyWarning,
    CheckFailedError,
    ClusterError,
    InputError,
    ModelWarning,
    Stopped,
)
from .._version import __version__
from . import process
from .cluster import place
from .commands.bench import bench
from .commands.check import check
from .commands.example import example
from .commands.extinction import extinction
from .commands.fitting.backtest import backtest
from .commands.fitting.data import data
from .commands.fitting.fit import fit
from .commands.fitting.forecast import forecast
from .commands.fitting.likelihood import likelihood
from .commands.fitting.score import score
from .commands.models import models
from .commands.plot import plot
from .commands.report import report
from .commands.reproduce import reproduce
from .commands.simulate import simulate
from .commands.stationary import stationary
from .commands.studies.optimize import optimize
from .commands.studies.study import study
from .commands.sweep import sweep
from .commands.threshold import threshold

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
    study,
    optimize,
    check,
    reproduce,
    data,
    likelihood,
    fit,
    forecast,
    score,
    backtest,
    plot,
    report,
    bench,
)
for order, command in enumerate(_COMMANDS):
    app.command(command, sort_key=order)


def run(arguments: Sequence[str]) -> int:
    """Run one command, and return its exit status."""
    try:
        with warnings.catch_warnings(), ledger.for_one_command():
            warnings.simplefilter("always", AccuracyWarning)
            warnings.simplefilter("always", ModelWarning)
            warnings.showwarning = _show_warning
            app(list(arguments), exit_on_error=False, print_error=False)
    except (InputError, cyclopts.CycloptsError) as error:
        return _fail(f"error: {error}", 2)
    except (CheckFailedError, ClusterError) as error:
        return _fail(f"error: {error}", 1)
    except Stopped as stop:
        return _fail("" if place()[0] else str(stop), 128 + stop.signal)
    return 0


def _fail(message: str, status: int) -> int:
    index, count = place()
    if message:
        print(f"process {index}: " * (count > 1) + message, file=sys.stderr)
    return status


def main() -> NoReturn:
    process.begin(sys.argv[1:])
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
    if status and place()[1] > 1:
        # An orderly exit would wait for the other processes.
        sys.stderr.flush()
        os._exit(status)
    process.end(status)
    sys.exit(status)


def _show_warning(message: Warning | str, *details: object, **named: object) -> None:
    if not process.mends_cache(str(message)) and place()[0] == 0:
        print(f"warning: {message}", file=sys.stderr)
