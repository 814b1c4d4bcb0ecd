"""The options that analyses share, and their values once they are checked."""

import dataclasses
import datetime
import inspect
import re
import typing
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self, TypedDict, TypeVar

import numpy as np

from .._base.errors import InputError
from .._base.graphs import is_traced
from .._base.numbers import whole
from .._base.types import Numeric, PyTree
from .._model.equations import Values
from .._model.model import Model
from .._model.structure import check_can_run
from .._runtime.workers import choose_devices
from .._solve.grid import Grid
from .._solve.schemes import Scheme, scheme_for
from .runner import Progress, Runner

if TYPE_CHECKING:
    import diffrax

Function = TypeVar("Function", bound=Callable[..., object])
Time = float | str | datetime.date | np.datetime64


class SharedOptions(TypedDict, total=False):
    """What every analysis and likelihood takes.

    Attributes:
        t_start: when the model starts. A date sets its calendar. The default is the model's own.
        dt: the largest step. The default is the model's own.
        seed: with a path's number, it fixes that path's noise. The default is 0.
        solver: "auto", "euler", "milstein", "weak2", "exact" or a fixed-step diffrax solver.
        float64: whether to use double precision. By default it is used where it is needed.
        devices: how many cores or devices to use. The default is all, and the paths are the same.
        progress: a function to call with the work done and the total.
    """

    t_start: Time | None
    dt: float | None
    seed: Numeric
    solver: "str | diffrax.AbstractSolver | None"
    float64: bool | None
    devices: int | None
    progress: Progress | None


class Options(SharedOptions, total=False):
    """What every analysis of a model alone takes.

    Attributes:
        t_end: when the run ends, as a number or a date. The default is the model's own.
        paths: how many paths to run.
        track: flows whose running totals, and defined names whose values, to summarise too.
        by: groups by whose labels to split each total too, as "age" adds rows such as I[0-4].
        tile: how many paths run at once on a device. It changes the speed alone.
    """

    t_end: Time | None
    paths: float | None
    track: Sequence[str]
    by: str | Sequence[str]
    tile: int | None


@dataclass(frozen=True)
class Settings:
    """What every run needs. `float64` is None until the precision is chosen, and `given` holds
    the options that the user set."""

    model: Model
    scheme: Scheme
    seed: Numeric
    float64: bool | None
    runner: Runner
    given: Mapping[str, PyTree]

    @staticmethod
    def checked(model: Model, given: Mapping[str, PyTree], dt: float) -> "Settings":
        """Check what `given_among` gave, and fill in the defaults of the model and the machine."""
        check_can_run(model.equations)
        seed, devices = given.get("seed", 0), choose_devices(given.get("devices"))
        return Settings(
            model,
            scheme_for(given.get("solver", model.run.solver), model, dt, devices[0]),
            seed if is_traced(seed) else whole(seed, "seed", 0, 2**63 - 1),
            given.get("float64"),
            Runner(devices, given["progress"]) if "progress" in given else Runner(devices),
            given,
        )

    @property
    def is_exact(self) -> bool:
        """Whether there is no step error: the steps are part of the model, or there are none."""
        return self.model.equations.discrete or self.scheme.name == "exact"

    @property
    def may_refine(self) -> bool:
        """Only `auto` may change the step that it was given, or correct for it."""
        return self.scheme.name == "auto" and not self.is_exact

    @property
    def asked_steps(self) -> Grid:
        """From the run's start to its end, before any refining."""
        return Grid.of(self.model.run.t_start, self.model.run.t_end, self.model.run.dt)

    @property
    def extremes(self) -> list[Values]:
        """The parameters at which the rates may change fastest with time, if all are known."""
        return [] if is_traced((self.model, self.seed)) else [dict(self.model.parameters)]

    @property
    def times_need_float64(self) -> bool:
        """Whether float32 could put a step of this run on the wrong side of a switch."""
        return False

    def require_known(self, function: str) -> None:
        if is_traced((self.model, self.seed)):
            raise InputError(
                f"{function} does not run under jit, vmap or grad; expectation, lyapunov, r0 and "
                "extinction_probability do"
            )

    def but(self, **changes: PyTree) -> Self:
        return dataclasses.replace(self, **changes)


def given_among(options: Mapping[str, PyTree], allowed: Collection[str]) -> dict[str, PyTree]:
    """The options that are not None. One that is not allowed is a `TypeError`, as in any call."""
    for name in options.keys() - allowed:
        raise TypeError(f"unexpected keyword argument '{name}'")
    return {name: value for name, value in options.items() if value is not None}


def lists_options(function: Function) -> Function:
    """Spell out a function's `**options: Unpack[...]` in its signature and its docstring."""
    signature, text = inspect.signature(function), inspect.getdoc(function) or ""
    *own, rest = signature.parameters.values()
    (options,) = typing.get_args(rest.annotation)
    more = [
        inspect.Parameter(name, rest.KEYWORD_ONLY, default=None, annotation=annotation)
        for name, annotation in options.__annotations__.items()
    ]
    vars(function)["__signature__"] = signature.replace(parameters=[*own, *more])
    sources = "\n".join(inspect.getdoc(x) or "" for x in (SharedOptions, Options, options))
    meanings = dict(re.findall(r"^    (\w+): (.*)", sources, re.MULTILINE))
    lines = [f"    {x.name}: {meanings.get(x.name)}\n" for x in more if f" {x.name}: " not in text]
    function.__doc__ = text.replace("\nReturns:", "".join(lines) + "\nReturns:")
    return function
