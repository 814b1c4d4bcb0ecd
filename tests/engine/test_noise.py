import jax
import numpy as np
import pytest
from jax.extend.random import threefry2x32_p
from scipy import stats

from stochepi_jax._solve.random.normals import box_muller, threefry
from tests.support import normals


@pytest.fixture(scope="module")
def z():
    return normals(seed=0, paths=8192, steps=256, channels=4, dtype=np.float32).astype(float)


def words(count):
    return np.random.default_rng(0).integers(0, 2**32, (4, count), dtype=np.uint32)


def test_threefry_is_the_one_in_jax():
    k0, k1, a, b = words(1000)
    np.testing.assert_array_equal(threefry((k0, k1), (a, b)), threefry2x32_p.bind(k0, k1, a, b))


def test_box_muller_matches_the_exact_functions():
    a, b, *_ = words(100_000)
    a[:3], b[:3] = [0, 1, 2**32 - 1], [0, 2**30, 2**32 - 1]
    uniform = ((a >> 1).astype(np.float32) + np.float32(0.5)).astype(float) / 2**31
    radius = np.sqrt(-2 * np.log(uniform)) * np.where(b >> 31, -1, 1)
    angle = (b << 1).view(np.int32) * (np.pi / 2**32)
    with jax.enable_x64():
        found = box_muller(jax.numpy.asarray(a), jax.numpy.asarray(b))
    np.testing.assert_allclose(found, radius * [np.sin(angle), np.cos(angle)], atol=3e-6)


@pytest.mark.parametrize("power", range(1, 7))
def test_moments(z, power):
    mean, square = stats.norm.moment(power), stats.norm.moment(2 * power)
    assert abs((z**power).mean() - mean) < 4 * np.sqrt((square - mean**2) / z.size)


@pytest.mark.parametrize("edge", [1, 2, 3, 4, 4.5])
@pytest.mark.parametrize("side", [1, -1])
def test_tails(z, edge, side):
    assert stats.binomtest(int((side * z > edge).sum()), z.size, stats.norm.sf(edge)).pvalue > 1e-4


def assert_independent(a, b):
    a, b = a.ravel(), b.ravel()
    assert abs((a * b).mean()) < 4 / np.sqrt(a.size)
    assert abs(((a * a - 1) * (b * b - 1)).mean()) < 8 / np.sqrt(a.size)
    edges = stats.norm.ppf(np.linspace(0, 1, 9)[1:-1])
    cells = 8 * np.searchsorted(edges, a) + np.searchsorted(edges, b)
    assert stats.chisquare(np.bincount(cells)).pvalue > 1e-4


@pytest.mark.parametrize("axis", [0, 1, 2], ids=["steps", "noises", "paths"])
@pytest.mark.parametrize("lag", [1, 2])
def test_neighbours_are_independent(z, axis, lag):
    along = np.moveaxis(z, axis, 0)
    assert_independent(along[: -lag : lag + 1], along[lag :: lag + 1])


@pytest.mark.parametrize("other", [{"seed": 1}, {"seed": 2**32}, {"first_path": 2**32}])
def test_neighbouring_seeds_and_far_paths_are_independent(other):
    size = {"seed": 0, "paths": 4096, "steps": 64, "channels": 2}
    one, two = normals(**size), normals(**{**size, **other})
    assert_independent(one, two)
    assert_independent(one[:, 1], two[:, 0])
    assert_independent(one[..., 1:], two[..., :-1])


def test_halved_steps_split_the_same_brownian_path():
    whole, halves = normals(3, 4096, 32), normals(3, 4096, 64, halved=True)
    np.testing.assert_allclose((halves[::2] + halves[1::2]) / np.sqrt(2), whole, atol=1e-12)
    assert_independent(halves[::2], halves[1::2])
