"""Counter-based noise: each normal is a function of (seed, path, step, channel) and nothing else.

One call of Threefry-2x32-20 (Salmon et al. 2011) gives two words, and Box-Muller turns them into
the normals of two successive steps. Both precisions use the same normals, and so the same paths.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from ..._base.elementary import LOG1P_OVER_X, fitted, horner, in_octaves
from ..._base.types import Numeric, PyTree
from ..._base.xla import either

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)
# Channels from here on refine those below: they say how a step's increment splits in two.
_BRIDGE = np.uint32(1 << 31)
_SHARED = np.uint32(0xFFFFFFFF)


class Stream(NamedTuple):
    """Which noise a batch gets. With `halved`, it is the same Brownian path at half the step."""

    seed: Numeric
    first_path: Numeric
    halved: Numeric

    @staticmethod
    def of(seed: Numeric, first_path: int = 0, halved: bool = False) -> "Stream":
        return Stream(_words(seed), _words(first_path), np.bool_(halved))


def _words(number: Numeric) -> Numeric:
    """The low and high 32 bits, unless it is such a pair already."""
    if isinstance(number, int):
        return np.array([number & 0xFFFFFFFF, number >> 32], np.uint32)
    if number.shape:
        return number
    high = number >> 32 if number.dtype.itemsize == 8 else jnp.zeros_like(number)
    return jnp.stack([number, high]).astype(jnp.uint32)


def threefry(key: tuple[Array, Array], counter: tuple[Array, Array]) -> tuple[Array, Array]:
    """Written as elementwise operations, which XLA fuses with what follows; JAX's own is a loop."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    a, b = counter[0] + key[0], counter[1] + key[1]
    for group in range(1, 6):
        for rotation in _ROTATIONS[:4] if group % 2 else _ROTATIONS[4:]:
            a = a + b
            b = ((b << rotation) | (b >> (32 - rotation))) ^ a
        a, b = a + schedule[group % 3], b + (schedule[(group + 1) % 3] + np.uint32(group))
    return a, b


# Polynomials good to 1e-7, in x². XLA's sine is not vectorised on the CPU, and it
# would split the kernel in two at a logarithm or a division.
_SINC = fitted(lambda x2: np.sinc(np.sqrt(x2) / np.pi), 0, (np.pi / 2) ** 2, 4)
_COSINE = fitted(lambda x2: np.cos(np.sqrt(x2)), 0, (np.pi / 2) ** 2, 4)


def box_muller(a: Array, b: Array) -> tuple[Array, Array]:
    """Two independent standard normals from two words. Neither can exceed 6.67 in size."""
    uniform = (a >> 1).astype(jnp.int32).astype(jnp.float32) + np.float32(0.5)
    exponent, x = in_octaves(uniform)
    squared = (31 - exponent).astype(jnp.float32) * math.log(4) - 2 * x * horner(LOG1P_OVER_X, x)
    radius = jnp.sqrt(squared)
    # One bit picks the half plane, and the rest the angle within it.
    radius = jnp.where(lax.bitcast_convert_type(b, jnp.int32) < 0, -radius, radius)
    angle = lax.bitcast_convert_type(b << 1, jnp.int32).astype(jnp.float32) * (math.pi / 2**32)
    return radius * angle * horner(_SINC, angle * angle), radius * horner(_COSINE, angle * angle)


@jax.jit
def _normal_pair(key: Array, counter: tuple[Array, Array]) -> Array:
    # One complex output keeps this one kernel: XLA would compute Threefry once for each of two.
    return lax.complex(*box_muller(*threefry((key[0], key[1]), counter)))


def shared_uniform(stream: Stream, index: Numeric, dtype: DTypeLike) -> Array:
    """One number in (0, 1) for a whole batch, independent of all its normals."""
    key = threefry((stream.seed[0], stream.seed[1]), (jnp.uint32(_SHARED), stream.first_path[1]))
    word, _ = threefry(key, (stream.first_path[0], jnp.asarray(index).astype(jnp.uint32)))
    return ((word >> 9).astype(dtype) + 0.5) / 2**23


class Normals(NamedTuple):
    """The normals of one batch, which may not straddle a multiple of 2^32 paths."""

    keys: Array
    bridge_keys: Array
    paths: Array
    halved: Array
    first_path: Array
    antithetic: bool = False

    @staticmethod
    def of(stream: Stream, channels: int, paths: int, first: int = 0) -> "Normals":
        plain = np.arange(first, first + channels, dtype=np.uint32)[:, None]
        counter = (jnp.asarray(np.stack([plain, plain + _BRIDGE])), stream.first_path[1])
        keys = jnp.stack(threefry((stream.seed[0], stream.seed[1]), counter))
        numbers = stream.first_path[0] + jnp.arange(paths, dtype=jnp.uint32)
        return Normals(keys[:, 0], keys[:, 1], numbers, stream.halved, stream.first_path[0])

    def apart(self, index: Array, dtype: DTypeLike) -> tuple[Numeric, Numeric]:
        """The same as `pair`, as an array for each channel, which a GPU keeps in registers."""
        index = jnp.asarray(index).astype(jnp.uint32)
        # XLA splits a unrolled block whose draws share an array, or have each key's schedule worked
        # out in advance. It cannot tell that x >> 31 >> 1 is zero, but the compiler after it can.
        paths = self.first_path + (index >> 31 >> 1) + lax.iota(jnp.uint32, len(self.paths))
        paths, zero = self._sources(paths), paths >> 31 >> 1

        def drawn(keys: Array, channel: int, counter: Array) -> tuple[Array, Array]:
            key = keys[0, channel, 0] ^ zero, keys[1, channel, 0] ^ zero
            even, odd = box_muller(*threefry(key, (paths, counter)))
            return even.astype(dtype), odd.astype(dtype)

        def halves(channel: int) -> tuple[Array, Array]:
            even, odd = drawn(self.keys, channel, index >> 1)
            return _halves(
                jnp.where(index & 1, odd, even), drawn(self.bridge_keys, channel, index)[0]
            )

        channels = range(self.keys.shape[1])
        pairs = either(
            self.halved,
            lambda: list(map(halves, channels)),
            lambda: [drawn(self.keys, channel, index) for channel in channels],
        )
        return self._mirrored(([even for even, _ in pairs], [odd for _, odd in pairs]))

    def pair(self, index: Array, dtype: DTypeLike) -> tuple[Array, Array]:
        """The normals of steps `2 index` and `2 index + 1`, each of shape (channels, paths)."""
        index, paths = jnp.asarray(index).astype(jnp.uint32), self._sources(self.paths)

        def plain() -> Array:
            return _normal_pair(self.keys, (paths, index))

        def bridged() -> Array:
            both = _normal_pair(self.keys, (paths, index >> 1))
            whole = jnp.where(index & 1, both.imag, both.real)
            split = _normal_pair(self.bridge_keys, (paths, index)).real
            return lax.complex(*(_halves(whole, split) if is_single else (whole, split)))

        is_single = np.dtype(dtype) == np.float32
        both = either(self.halved, bridged, plain)
        pair = both.real.astype(dtype), both.imag.astype(dtype)
        if not is_single:
            # The halves must add up to the whole in float64, which would slow the draws.
            pair = tuple(map(functools.partial(jnp.where, self.halved), _halves(*pair), pair))
        return self._mirrored(pair)

    def _sources(self, paths: Array) -> Array:
        return paths >> 1 << 1 if self.antithetic else paths

    def _mirrored(self, normals: PyTree) -> Numeric:
        if not self.antithetic:
            return normals
        return jax.tree.map(lambda z: jnp.where(self.paths & 1, -z, z), normals)


def _halves(whole: Array, split: Array) -> tuple[Array, Array]:
    return (whole + split) * math.sqrt(0.5), (whole - split) * math.sqrt(0.5)
