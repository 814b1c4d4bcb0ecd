import math

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stochepi_jax._base.numbers import hypot
from stochepi_jax._montecarlo.reducers.moments import Moments
from stochepi_jax._montecarlo.reducers.sketch import BINS, Bins, histogram_quantiles, levels_for
from stochepi_jax._runtime.workers import batches
from stochepi_jax._solve.grid import Grid

LAWS = {
    "normal": lambda z, u: z,
    "narrow and far": lambda z, u: 1e5 + 30 * z,
    "negative": lambda z, u: -np.exp(z),
    "ten orders": lambda z, u: 10 ** (-10 * u),
    "lognormal": lambda z, u: np.exp(4 * z),
    "narrow, with an extinct tail": lambda z, u: np.where(u < 0.03, np.exp(-2000 * u), 1 + z / 200),
    "half extinct": lambda z, u: np.where(u < 0.4, 0, np.exp(z)),
    "two peaks": lambda z, u: np.where(u < 0.3, 1, 100) + z / 10,
}


def sketched(samples, dtype):
    with jax.enable_x64():
        bins = Bins.fitted(samples[:256].astype(float), dtype)
        index = np.asarray(jax.jit(Bins.locate)(bins, samples))
    levels, counts = levels_for(samples.size), np.bincount(index, minlength=BINS)
    assert len(counts) == BINS
    ends = float(samples.min()), float(samples.max())
    return levels, histogram_quantiles(counts, bins, *ends, levels)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("count", [17_000, 400_000])
@pytest.mark.parametrize("law", LAWS)
def test_quantiles_are_within_half_a_percent_of_the_central_range(law, count, dtype):
    random = np.random.default_rng(1)
    samples = LAWS[law](random.normal(size=count), random.uniform(size=count)).astype(dtype)
    levels, found = sketched(samples, dtype)
    exact = np.quantile(samples.astype(float), levels)
    low, high = np.quantile(samples, [0.05, 0.95])
    # Far out in a heavy tail the central range is no yardstick, and the value itself is.
    far = (exact > high + (high - low)) | (exact < low - (high - low))
    assert abs(found - exact)[~far].max() <= 0.005 * (high - low)
    np.testing.assert_allclose(found[far & (exact > high)], exact[far & (exact > high)], rtol=0.06)


@pytest.mark.parametrize(("orders", "dtype"), [(10, np.float32), (60, np.float64)])
def test_small_quantiles_keep_their_relative_accuracy(orders, dtype):
    samples = (10 ** (-orders * np.random.default_rng(2).uniform(size=400_000))).astype(dtype)
    levels, found = sketched(samples, dtype)
    np.testing.assert_allclose(found, np.quantile(samples, levels), rtol=orders / 1500)


@given(st.lists(st.integers(0, 40), min_size=1, max_size=6), st.sampled_from([1e-200, 1, 1e200]))
def test_merged_moments_are_those_of_the_whole(sizes, scale):
    parts = [1e6 + np.random.default_rng(k).normal(size=n) for k, n in enumerate([2, *sizes])]
    merged = Moments.of(np.empty(0))
    for part in parts:
        merged = merged.merge(Moments.of(part * scale))
    whole = np.concatenate(parts)
    assert merged.samples == whole.size
    found = np.array([merged.mean, merged.sd, merged.min, merged.max]) / scale
    np.testing.assert_allclose(
        found, [whole.mean(), whole.std(ddof=1), min(whole), max(whole)], 1e-7
    )


@given(st.floats(-2000, 2000), st.floats(0.01, 500), st.floats(1e-4, 1), st.integers(2, 300))
def test_steps_meet_every_saved_time_and_never_exceed_dt(start, span, share, saves):
    grid = Grid.of(start, start + span, span * share, saves)
    segments = grid.segments()
    assert grid.dt <= span * share * (1 + 2e-4)
    ends = segments.t_start + segments.steps * segments.dt
    np.testing.assert_allclose(ends, np.linspace(start, start + span, saves), atol=1e-9)


def test_no_tile_straddles_the_wrap_of_the_path_counter():
    found = list(batches(2**32 + 5, 4, first=2**32 - 6))
    assert [(tile.start - 2**32, len(tile)) for tile in found] == [(-6, 4), (-2, 2), (0, 4), (4, 1)]


def test_margins_combine_at_every_size():
    sizes = [0, 5e-324, 1e-200, 3e-162, 1e-150, 0.3, -4, 1e150, 2e154, 1e300, np.inf, np.nan]
    wanted = [[math.hypot(a, b) for b in sizes] for a in sizes]
    np.testing.assert_allclose(hypot(np.c_[sizes], np.array(sizes)), wanted, rtol=1e-15)
    assert hypot(np.float32(3e-30), np.float32(4e-30)) == pytest.approx(5e-30, rel=1e-6, abs=0)
    assert jax.jit(hypot)(3.0, 4.0) == pytest.approx(5)


@pytest.mark.parametrize("share", [0, 0.3, 1])
def test_moments_under_a_mask_are_the_same_on_the_host_and_in_a_kernel(share):
    rng = np.random.default_rng(0)
    counted = rng.random(500) < share
    values = np.where(counted, rng.lognormal(size=(2, 500)), np.nan).astype(np.float32)
    on_host, compiled = Moments.of(values, counted), jax.jit(Moments.of)(values, counted)
    for ours, theirs in zip(on_host, compiled, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5)
    if share:
        np.testing.assert_allclose(on_host.mean, np.nanmean(values, axis=1), rtol=1e-6)
