"""What a claim can know without paths, at each of some points in the space of parameters."""

import functools
import math
from collections.abc import Callable, Mapping

import jax
import numpy as np

from ..._base.kernels import call_compiled
from ..._base.types import Json, Numeric
from ..._deterministic.equilibria import equilibria
from ..._model.claim import Statement
from ..._model.equations import Values
from ..._model.model import Model
from ..._model.syntax.evaluate import evaluate
from ..._model.syntax.tree import Node
from ..reproduction import r0
from ..sweep import Points, at_points


class Exact:
    """Each value is an array over the points. Without `points` there is one, the model itself."""

    def __init__(self, model: Model, points: Points, t_start: float) -> None:
        self.model, self.points, self.t_start = model, points, t_start
        self.size = len(next(iter(points.values()))) if points else 1

    def model_at(self, place: int) -> Model:
        return self.model.with_parameters({name: x[place] for name, x in self.points.items()})

    def part(self, places: np.ndarray) -> "Exact":
        points = {name: x[places] for name, x in self.points.items()}
        return Exact(self.model, points, self.t_start)

    def evaluator(
        self, statement: Statement, measured: Mapping[str, Json] | None = None
    ) -> Callable[[Node], np.ndarray]:
        """Evaluates the statement's expressions, given values for what is measured."""

        @functools.cache
        def value_of(name: str) -> Numeric:
            if measured and name in measured:
                return measured[name]
            if name in statement.lets:
                return value(statement.lets[name])
            match statement.kind(name):
                case "r0":
                    return self._r0
                case "endemic":
                    return self._endemic[name.removeprefix("endemic(")[:-1]]
                case "initial":
                    return value(statement.quantities[name].arguments[0])
                case "unknown":
                    return np.full(self.size, np.nan)
            return self._at_the_start.get(name, math.pi)

        def value(node: Node) -> np.ndarray:
            return np.broadcast_to(evaluate(node, value_of, np), self.size).astype(float)

        return value

    @functools.cached_property
    def _at_the_start(self) -> dict[str, np.ndarray]:
        def at(point: Values) -> Values:
            model = self.model.with_parameters(point)
            y, p = dict(model.initial), dict(model.parameters)
            return {**y, **model.equations.namespaces(self.t_start, y, p)[1], "t": self.t_start}

        with jax.enable_x64():
            found = call_compiled(jax.vmap(at), dict(self.points)) if self.points else at({})
        return {name: np.broadcast_to(np.asarray(x), self.size) for name, x in found.items()}

    @functools.cached_property
    def _r0(self) -> np.ndarray:
        if not self.points:
            return np.array([r0(self.model, t_start=self.t_start)])
        return at_points("r0", self.model, self.points, {"t_start": self.t_start}).estimate.value

    @functools.cached_property
    def _endemic(self) -> dict[str, np.ndarray]:
        """The stable one if there is one, and NaN where there is none at all."""
        names, rows = self.model.compartments, []
        for place in range(self.size):
            found = equilibria(self.model_at(place), t_start=self.t_start)
            states = [each.state for each in found if not each.disease_free]
            rows.append([states[0][name] if states else np.nan for name in names])
        return dict(zip(names, np.transpose(rows), strict=True))
