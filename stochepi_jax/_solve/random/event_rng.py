"""The uniforms of one path's events in one step."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base.types import Numeric
from ..._base.xla import either, fuse
from .normals import threefry
from .samplers import gamma, log_gamma

# The channels of events lie apart from those of the normals. Each gives two uniforms.
FIRST_CHANNEL = 1 << 30
GAMMA_CHANNELS = 2


class EventRNG(NamedTuple):
    """With `halved`, two steps share the events that one step has without it.

    The number of each of the `cells` is added to the key, so each has uniforms of its own.
    """

    keys: Array
    bridge_keys: Array
    path: Array
    step: Array
    halved: Numeric
    cells: Numeric = None

    def over(self, shape: tuple[int, ...], block: Numeric = 0) -> "EventRNG":
        """One that draws arrays of this shape. Each `block` of them is independent."""
        if not shape and isinstance(block, int):
            return self
        first = jnp.asarray(block).astype(jnp.uint32) * np.uint32(math.prod(shape))
        cells = first + lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)
        return self._replace(cells=cells)

    def after(self, channels: int) -> "EventRNG":
        return self._replace(
            keys=self.keys[:, channels:], bridge_keys=self.bridge_keys[:, channels:]
        )

    def uniforms(self, count: int) -> list[Array]:
        """Each in (0, 1), and finest near 0. They take `(count + 1) // 2` channels."""

        def split() -> list[Array]:
            # The lesser of the two halves' uniforms is the one that the whole step has, rescaled.
            whole = self._drawn(self.keys, self.step >> 1, count)
            sides, others = (
                self._drawn(self.bridge_keys, (self.step >> 1 << 1) + k, count) for k in (0, 1)
            )
            found = []
            for u, side, other in zip(whole, sides, others, strict=True):
                lesser = u / (1 + jnp.sqrt(1 - u))
                mine = (side < 0.5) == (self.step & 1 == 1)
                found.append(jnp.where(mine, lesser, _below_one(lesser + (1 - lesser) * other)))
            return _by_pairs(found)

        return either(
            self.halved, split, lambda: _by_pairs(self._drawn(self.keys, self.step, count))
        )

    def gamma(self, shape: Array) -> Array:
        """A gamma variable with that shape, and mean 1."""

        def drawn(keys: Array, step: Array) -> list[Array]:
            # One kernel for the words and the variable is slower than two.
            return fuse(self._drawn(keys, step, 2 * GAMMA_CHANNELS))

        def split() -> Array:
            halves = self.step, self.step ^ 1
            mine, other = (log_gamma(drawn(self.bridge_keys, x), shape) for x in halves)
            whole = gamma(drawn(self.keys, self.step >> 1), 2 * shape)
            return 2 * whole * jax.nn.sigmoid(mine - other)

        return either(self.halved, split, lambda: gamma(drawn(self.keys, self.step), shape))

    def _drawn(self, keys: Array, step: Array, count: int) -> list[Array]:
        def uniform(word: Array) -> Array:
            return _below_one(((word >> 1).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-31)

        def key(k: int) -> tuple[Array, Array]:
            first = keys[0, k, 0]
            return first if self.cells is None else first + self.cells, keys[1, k, 0]

        words = (threefry(key(k), (self.path, step)) for k in range((count + 1) // 2))
        return [uniform(word) for pair in words for word in pair][:count]


def _by_pairs(uniforms: list[Array]) -> list[Array]:
    """The identity, so that XLA runs Threefry once for the two of a channel."""
    return [u for k in range(0, len(uniforms), 2) for u in fuse(uniforms[k : k + 2])]


def _below_one(u: Array) -> Array:
    return jnp.minimum(u, np.float32(1 - 2.0**-24))
