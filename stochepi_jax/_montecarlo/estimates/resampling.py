"""Choose which paths go on, and how many copies of each."""

import jax.numpy as jnp
from jax import Array, lax

_BINS = 32


def ancestors(expected: Array, uniform: Array) -> Array:
    """Systematic resampling: path i gets `expected[i]` copies on average, and they sum to all."""
    count = len(expected)
    running = jnp.cumsum(expected)
    ends = jnp.ceil(running * (count / running[-1]) - uniform).astype(jnp.int32)
    # A running sum of marks is cheaper than a search for each place.
    marks = jnp.zeros(count, jnp.int32).at[ends].add(1, mode="drop")
    return jnp.minimum(jnp.cumsum(marks), jnp.where(expected > 0, jnp.arange(count), 0).max())


def spread_evenly(height: Array, weight: Array, uniform: Array) -> tuple[Array, Array]:
    """A weighted ensemble (Huber and Kim 1996): equally many paths in each band of height.

    Returns each new path's ancestor and weight. Each band keeps its total weight, and each path's
    is kept on average, so every expectation is unchanged. Paths of weight zero are dropped.
    """
    count, alive = len(weight), weight > 0
    total = jnp.maximum(weight.sum(), jnp.finfo(weight.dtype).tiny)
    height = jnp.where(alive, height, 0)
    mean = (weight * height).sum() / total
    spread = jnp.sqrt((weight * (height - mean) ** 2).sum() / total)
    low, high = jnp.where(alive, height, jnp.inf).min(), mean + 2 * spread
    share = jnp.clip(jnp.nan_to_num((height - low) / (high - low)), 0, 1)

    # One integer key sorts far faster than a pair of arrays.
    fine = 2**30 // count // _BINS
    rank = jnp.minimum((share * (_BINS * fine)).astype(jnp.int32), _BINS * fine - 1)
    keys = lax.sort(rank * count + jnp.arange(count, dtype=jnp.int32), is_stable=False)
    order, band = keys % count, keys // (count * fine)
    weight = weight[order]

    masses = jnp.zeros(_BINS, weight.dtype).at[band].add(weight, indices_are_sorted=True)
    filled = masses > 0
    bands = jnp.maximum(filled.sum(), 1)
    places = count // bands + (jnp.cumsum(filled) <= count % bands)
    new_weight = (masses / places)[band]
    expected = jnp.where(weight > 0, weight / jnp.where(weight > 0, new_weight, 1), 0)
    chosen = ancestors(jnp.where(filled.any(), expected, 1), uniform)
    return order[chosen], new_weight[chosen]
