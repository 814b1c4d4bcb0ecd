"""Paths of models with groups, against matrix exponentials, moment equations and other paths."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm, expm_frechet

import stochepi_jax as se
from stochepi_jax._base.cellwise import map_paths
from stochepi_jax._solve.random.samplers import binomial
from tests.support import assert_estimates, assert_mean, ignore_accuracy

pytestmark = pytest.mark.filterwarnings(ignore_accuracy)
M = np.array([[0, 0.3, 0.05], [0.1, 0, 0.0], [0.4, 0.2, 0]])
START = np.array([[400.0, 0, 90], [0, 250, 60]])
MOVING = f"""
[groups]
age = ["young", "old"]
place = ["a", "b", "c"]
[parameters]
M = {{ over = ["place", "place"], value = {M.tolist()} }}
[initial]
S = {{ over = ["age", "place"], value = {START.tolist()} }}
[flows]
ageing = {{ flow = "S -> S: 0.2*S", next = "age" }}
moving = {{ flow = "S -> S: S", along = "M" }}
"""


@pytest.mark.parametrize(
    "kind", ["", *(pytest.param(x, marks=pytest.mark.slow) for x in ("counts", "diffusion"))]
)
def test_ageing_and_migration_are_a_markov_chain_of_each_person(load, kind):
    model = load(f'demographic = "{kind}"\n' * bool(kind) + MOVING)
    paths = 2000 if kind else 1
    run = se.simulate(model, t_end=3, dt=0.005, saves=2, paths=paths, by=["age", "place"])
    ageing = np.array([[-0.2, 0.2], [0, 0]])
    chances = np.kron(expm(3 * ageing), expm(3 * (M - np.diag(M.sum(axis=1)))))
    means, variances = START.ravel() @ chances, START.ravel() @ (chances * (1 - chances))
    cells = [f"S[{age},{place}]" for age in ("young", "old") for place in "abc"]
    for cell, mean, variance in zip(cells, means, variances, strict=True):
        assert run.min[cell][-1] >= 0
        if kind:
            assert_mean(run, cell, mean, slack=0.002 * mean)
            assert run.sd[cell][-1] == pytest.approx(variance**0.5, rel=4 / (2 * paths) ** 0.5)
        else:
            assert run.mean[cell][-1] == pytest.approx(mean, rel=1e-4)
    ends = run.min.S[-1], run.max.S[-1]
    assert ends == pytest.approx([START.sum()] * 2, rel=0 if kind == "counts" else 1e-4)


def growing(over):
    noise = {"r": se.Noise(sigma=0.3, over=over)}
    given = {"r": np.array([0.1, -0.2, 0.0])}, {"I": np.array([1.0, 2.0, 3.0])}
    return se.Model(lambda t, y, p: {"I": p.r * y.I}, None, *given, groups={"age": 3}, noise=noise)


@pytest.mark.parametrize("over", [(), "age"])
def test_noise_is_shared_or_drawn_for_each_label(over):
    run = se.simulate(growing(over), t_end=1, dt=0.02, saves=2, paths=8000, by="age")
    means = np.array([1, 2, 3]) * np.exp([0.1, -0.2, 0])
    for label, mean in zip("123", means, strict=True):
        assert_mean(run, f"I[{label}]", mean)
    size = np.linalg.norm(means, 2 if over else 1)
    assert run.sd.I[-1] == pytest.approx(size * np.expm1(0.09) ** 0.5, rel=0.05)


@pytest.mark.slow
def test_a_path_does_not_depend_on_its_batch(load):
    model = load('demographic = "counts"\n' + MOVING)
    options = {"t_end": 2, "dt": 0.1, "paths": 40, "keep": 40, "by": "place"}
    narrow, wide = (se.simulate(model, tile=tile, **options).kept for tile in (8, 64))
    assert np.array_equal(narrow["S[b]"], wide["S[b]"])
    assert len(np.unique(narrow["S[b]"][:, -1])) > 10


def test_an_empty_cell_does_not_hold_up_the_others(load):
    model = load("""
        [groups]
        place = ["small", "large"]
        [initial]
        S = { over = "place", value = [1, 100] }
        V = 0
        [flows]
        doses = "S -> V: 2"
        """)
    run = se.simulate(model, t_end=10, dt=0.1, saves=2, paths=1, by="place")
    found = [run.mean[name][-1] for name in ("S[small]", "V[small]", "S[large]", "V[large]")]
    assert found == pytest.approx([0, 1, 80, 20], abs=1e-3)
    assert not run.warnings


@pytest.mark.slow
def test_the_gradient_in_a_whole_matrix():
    rates, start, weights = M - 0.3 * np.eye(3), np.array([1.0, 2, 3]), np.array([1.0, 0, 2])
    model = se.Model(
        lambda t, y, p: {"I": p.A @ y.I},
        lambda t, y, p: {"B": {"I": 0.1 * y.I}},
        {"A": rates},
        {"I": start},
        groups={"age": 3},
    )

    def mean(matrix):
        options = {"t_end": 1, "dt": 0.02, "paths": 4096}
        return se.expectation(model.with_parameters(A=matrix), lambda y: weights @ y.I, **options)

    slopes = jax.grad(lambda matrix: mean(matrix).value)(rates)
    exact = expm_frechet(rates.T, np.outer(weights, start), compute_expm=False)
    assert slopes == pytest.approx(exact, rel=4 * 0.1 / 4096**0.5)


@pytest.mark.slow
def test_a_sweep_of_one_entry_gives_the_chance_that_all_die_out():
    model = se.Model.from_flows(
        {"recovery": se.Flow("I", None, lambda t, y, p: p.gamma * y.I)},
        {"gamma": np.array([1.0, 2.0])},
        {"I": np.array([2, 3])},
        groups={"place": ["north", "south"]},
        infected=["I"],
        demographic="counts",
    )
    rates, options = np.array([0.5, 1.5]), {"t_end": 2, "dt": 0.05, "paths": 8192}
    found = se.sweep("extinction_probability", model, {"gamma[north]": rates}, **options)
    exact = np.expm1(-2 * rates) ** 2 * -(np.expm1(-4) ** 3)
    assert np.all(abs(found.value - exact) < 4 * found.stderr)
    assert_estimates(se.extinction_probability(model, **options), np.expm1(-2) ** 2 * 0.98168**3)


def test_a_hundred_thousand_cells_run_and_too_many_are_refused():
    def model(count):
        return se.Model(lambda t, y, p: {"I": -y.I}, None, {}, {"I": 1}, groups={"place": count})

    run = se.simulate(model(100_000), t_end=0.1, dt=0.05, paths=1, solver="euler")
    assert run.mean.I[-1] == pytest.approx(100_000 * 0.95**2, rel=1e-5)
    with pytest.raises(se.InputError, match="1,000,000"):
        model(10**9)


def test_a_solver_that_needs_each_noise_apart_is_refused():
    with pytest.raises(se.InputError, match="drawn for each label; use the solver auto or euler"):
        se.simulate(growing("age"), t_end=1, dt=0.1, solver="milstein")


OPERATIONS = (
    lambda x: M @ x.T,
    lambda x: (x @ M).sum(axis=0) * x,
    lambda x: jnp.cumsum(x[::-1], axis=1) + x[0, 1],
    lambda x: jnp.where(x > 0.5, x.max(), jnp.roll(x, 1, 1)),
    lambda x: x @ x.T,
    lambda x: x.at[1, 2].set(jnp.sort(x.ravel())[0]),
    lambda x: jax.lax.while_loop(lambda x: x.sum() < 9, lambda x: 1.5 * x, x),
    lambda x: binomial(x, jnp.round(40 * x[::-1]), x[0]),
)


@settings(max_examples=len(OPERATIONS))
@given(st.sampled_from(OPERATIONS))
def test_paths_kept_last_agree_with_one_path_at_a_time(function):
    batch = jnp.asarray(np.random.default_rng(0).uniform(0.05, 0.95, (2, 3, 3)), jnp.float32)
    alone = jax.jit(function)
    expected = np.stack([alone(batch[..., path]) for path in range(3)], axis=-1)
    assert jax.jit(map_paths(function))(batch) == pytest.approx(expected, rel=1e-5)


NATION = """
demographic = "counts"
[groups]
place = 41
[initial]
S = {{ over = "place", value = 900001 }}
R = {{ over = "place", value = 0 }}
[flows]
vaccination = "S -> R: 1e-7*S"
{more}
"""


@pytest.mark.parametrize("paths", [512, pytest.param(20_000, marks=pytest.mark.slow)])
def test_totals_beyond_float32_stay_whole_while_the_cells_are_in_it(load, paths):
    run = se.simulate(load(NATION.format(more="")), t_end=1, dt=0.25, saves=3, paths=paths)
    people = 41 * 900_001
    assert run.record["precision"] == "float32"
    assert (run.kept["S"] + run.kept["R"] == people).all()
    assert run.max.S[0] == run.quantile(0.5).S[0] == people
    assert_mean(run, "S", people * np.exp(-1e-7))
    assert run.sd.S[-1] == pytest.approx((people * 1e-7) ** 0.5, rel=4.5 / (2 * paths) ** 0.5)


@pytest.mark.slow
def test_a_cell_that_is_large_only_on_the_way_is_in_float64(load):
    more = 'moving = { flow = "S -> S: 5*S*(t < 1)", next = "place" }\nend = "S -> : 9*S*(t > 1)"'
    model = load(NATION.format(more=more))
    run = se.simulate(model, t_end=3, dt=0.125, paths=8, solver="euler", by="place")
    assert run.max.S[-1] < 1e6 < run.max["S[41]"].max()
    assert run.record["precision"] == "float64"


@pytest.mark.slow
def test_peaks_of_large_totals_are_whole(load):
    run = se.simulate(load(NATION.format(more="")), t_end=1, dt=0.25, paths=8, per_path=True)
    assert (run.peak["S"] == 41 * 900_001).all()
