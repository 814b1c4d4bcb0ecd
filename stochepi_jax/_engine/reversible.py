"""The time loop in reverse mode. Only the state at the start of each short segment is kept."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from .._core.equations import Values
from .grid import Segments
from .loop import Loop, Tile
from .noise import Stream

# From parameters and a stream.
LoopMaker = Callable[[Values, Stream], Loop]


@functools.partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def advance(
    make: LoopMaker,
    pairs: int,
    tile: Tile,
    moving: Any,
    fixed: Values,
    segment: Segments,
    stream: Stream,
) -> Tile:
    """`Loop.advance` over at most `pairs` pairs of steps.

    `moving` holds the parameters, and the segment's fields, that the derivative is wanted for.
    """
    return make({**fixed, **moving[0]}, stream).advance(tile, segment._replace(**moving[1]))


def _forward(make: LoopMaker, pairs: int, *arguments: Any) -> tuple[Tile, Any]:
    return advance(make, pairs, *arguments), arguments


def _backward(make: LoopMaker, pairs: int, arguments: Any, cotangent: Tile) -> tuple[Any, ...]:
    tile, moving, fixed, segment, stream = arguments
    loop = make({**fixed, **moving[0]}, stream)

    def retraced(solver: Any, start: Tile) -> tuple[Any, Tile]:
        def run(y: Values, moving: Any) -> tuple[Values, Tile]:
            own, part = make({**fixed, **moving[0]}, stream), segment._replace(**moving[1])
            end = own.unrolled(solver, start._replace(y=y), part, pairs)
            return end.y, end

        return jax.vjp(run, tile.y, moving, has_aux=True)[1:]

    def by_solver() -> Any:
        return retraced(loop.scheme.solver, tile)[0](cotangent.y)

    if loop.scheme.shortcut is None:
        by_state, by_moving = by_solver()
    else:
        fresh = tile._replace(solver_state=jnp.zeros_like(tile.least_room))
        pull, trial = retraced(loop.scheme.shortcut, fresh)
        by_state, by_moving = lax.cond(loop.is_safe(trial), lambda: pull(cotangent.y), by_solver)
    return Tile._make((by_state, *[None] * (len(tile) - 1))), by_moving, None, None, None


advance.defvjp(_forward, _backward)
