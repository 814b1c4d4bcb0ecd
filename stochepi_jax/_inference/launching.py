"""Launch a likelihood's filters on the devices, and their twins at half the step."""

import dataclasses
import itertools
import operator
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Self, TypeVar

import jax
import numpy as np

from .._base.errors import InputError
from .._base.graphs import is_traced
from .._base.numbers import array_module
from .._base.types import Numeric, PyTree
from .._base.xla import untouched
from .._model.components.laws import Law
from .._model.entries import numbers_of, with_numbers
from .._model.equations import Values
from .._model.model import Model
from .._montecarlo.derivatives.obstacles import check_differentiable
from .._montecarlo.settings import Settings
from .._solve.grid import Segments
from .._solve.random.normals import Stream
from .filtering import Guide, Pass, Program, run_filter
from .updates import BootstrapFilter

Result = TypeVar("Result")
# The most rows times paths whose choices are kept for a twin.
_MOST_GUIDED = 2**24


@dataclass(frozen=True)
class Filters(Settings):
    """A program with all that it runs on.

    Attributes:
        values: a row for each slot of the segments, and a column for each series.
        varying: those of `numbers_of(model)` that a fit changes.
        always_wrt: where a run is cheap, a gradient that is not needed costs less than compiling
            a run without it.
        recording: whether a pass gives its genealogy, if the program has room for that.
    """

    values: np.ndarray
    weekdays: np.ndarray | None
    segments: Segments
    program: Program
    varying: tuple[str, ...]
    _: KW_ONLY
    always_wrt: tuple[str, ...] = ()
    halved: bool = False
    recording: bool = False

    def dtype_for(self, model: Model) -> np.dtype:
        """A traced run cannot be wider than JAX's own precision."""
        traced = is_traced((model, self.seed))
        return jax.dtypes.canonicalize_dtype(self.program.dtype) if traced else self.program.dtype

    @property
    def guides_twins(self) -> bool:
        """Whether a twin can follow its filter's resampling. Twins of whole people soon part."""
        has_room = len(self.values) * self.program.paths <= _MOST_GUIDED
        resamples = bool(self.laws) and self.program.paths > 1 and not self.always_wrt
        return resamples and has_room and not (self.is_exact or self.program.original.counts)

    def halved_steps(self) -> Self:
        """For twins of the replicates, on the same Brownian paths and by the same compiled code.

        That code has no room to retrace twice the steps, so their gradients mean nothing.
        """
        return self.but(segments=self.segments.refined(2), halved=True)

    def run(
        self, model: Model, replicate: Numeric, wrt: tuple[str, ...] = (), memory: float = 1.0
    ) -> Pass:
        """Filter once, as `run_filter` does. Each replicate has random numbers of its own."""
        first = array_module(replicate).array([0, replicate], np.uint32)
        return self._launch(self.program, model, first, {}, wrt, memory)

    def run_all(
        self,
        models: Sequence[Model],
        replicates: Sequence[int],
        reduce: Callable[[Pass, int], Result],
        wrt: tuple[str, ...] = (),
        memory: float = 1.0,
        twins: int = 0,
    ) -> list[Result]:
        """Filter each model with its replicate, all as one batch, and `reduce` each pass.

        An accelerator takes as many filters in a launch as it holds, and a core takes one.

        Args:
            reduce: gives arrays from a pass and its replicate.
            twins: how many of the first passes get `twin_densities`. It needs `guides_twins`.
        """
        if not models:
            return []
        # Few sizes, so that batches share their compiled code.
        width = min(self.most_at_once, 8 if len(models) <= 8 else 64 if len(models) <= 64 else 256)
        keeps = self.program.keeps_paths and self.recording
        if width > 8 and not keeps and 0 < twins < len(models):
            twinned = self.run_all(models[:twins], replicates[:twins], reduce, wrt, memory, twins)
            return twinned + self.run_all(models[twins:], replicates[twins:], reduce, wrt, memory)
        width = min(width, 8) if keeps or twins else width
        program = dataclasses.replace(self.program, width=width, keeps_paths=keeps)

        def launch(first: int) -> list[Result]:
            run = self._launch_with_twins if first < twins else self._launch
            if width == 1:
                start = np.array([0, replicates[first]], np.uint32)
                found = run(self.program, models[first], start, {}, wrt, memory)
                return [reduce(found, replicates[first])]
            places = np.minimum(first + np.arange(width), len(models) - 1)
            numbers = [numbers_of(models[k]) for k in places]
            varying = {key: np.array([x[key] for x in numbers]) for key in numbers[0]}
            # Numbers that all share stay single, and so do the steps' times that follow them.
            varying = {k: x for k, x in varying.items() if k in self.varying or (x != x[0]).any()}
            starts = np.array([[0, replicates[k]] for k in places], np.uint32)
            found = run(program, models[first], starts, varying, wrt, memory)
            passes = (jax.tree.map(operator.itemgetter(k), found) for k in range(width))
            return [reduce(each, replicates[k]) for each, k in zip(passes, places, strict=True)]

        launched = self.runner.map(launch, range(0, len(models), width))
        return list(itertools.chain(*launched))[: len(models)]

    def _launch_with_twins(self, *given: PyTree) -> Pass:
        found: PyTree = self._launch(*given, leads=True)
        twin: PyTree = self.halved_steps()._launch(*given, chosen=found.genealogy.chosen)
        return found._replace(twin_densities=twin.genealogy.densities)

    def _launch(
        self,
        program: Program,
        model: Model,
        first_path: Numeric,
        varying: Values,
        wrt: tuple[str, ...],
        memory: float,
        leads: bool = False,
        chosen: Numeric = None,
    ) -> Pass:
        """A pass that `leads` a twin records its choices, which the twin then takes as `chosen`."""
        # Only its numbers count, since this problem's own model has the data's start and calendar.
        model, wrt = with_numbers(self.model, numbers_of(model)), self.always_wrt or wrt
        check_differentiable(model, wrt)
        if wrt and self.has_exact_law:
            raise InputError("there is no gradient here: the law exact(...) is all or nothing")
        stream = Stream.of(self.seed, halved=self.halved)._replace(first_path=first_path)
        paired = leads or chosen is not None
        recording = paired or (self.recording and program.keeps_paths)
        given = model, self.segments, self.rows, stream, memory, varying, recording
        if is_traced((model, stream)):
            dtype = self.dtype_for(model)
            program = dataclasses.replace(program, dtype=dtype, keeps_paths=False)
            return run_filter(program, wrt, *given)
        # Code is compiled for its device, so name the same one that a worker would.
        device = jax.default_device.value or self.runner.devices[0]
        guide = None if chosen is None else Guide(chosen, True)
        # A core compiles one program for filters and twins alike.
        if not guide and self.guides_twins and not wrt and (recording or program.width == 1):
            shape = (*first_path.shape[:-1], len(self.values) + 1, program.paths)
            guide = Guide(untouched(shape, np.int32), False)
        with jax.enable_x64(), jax.default_device(device):
            found = run_filter(program, wrt, *given, guide)
            return jax.device_get(found if recording else found._replace(genealogy=None))

    @property
    def most_at_once(self) -> int:
        """How many filters fill a launch. On a core, one does."""
        size = self.program.paths * self.program.original.cells
        return max(self.scheme.tuning.filter_paths // size, 1)

    @property
    def laws(self) -> tuple[Law, ...]:
        update = self.program.update
        return update.laws if isinstance(update, BootstrapFilter) else ()

    @property
    def has_exact_law(self) -> bool:
        return any(law.kind == "exact" for law in self.laws)

    @property
    def rows(self) -> np.ndarray:
        """The `values`, and then the weekdays if a law uses them."""
        return self.values if self.weekdays is None else np.c_[self.values, self.weekdays]
