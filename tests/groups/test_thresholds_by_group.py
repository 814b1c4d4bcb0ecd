"""R0, exponents and long-run laws of models with groups, against formulas in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import fsolve

import stochepi_jax as se
from stochepi_jax._deterministic.disease_free import DiseaseFree
from stochepi_jax._deterministic.effective import next_generation_now, spectral_radii
from tests.support import shared

C = np.array([[3.0, 1.0, 0.2], [0.5, 2.0, 0.7], [0.1, 1.5, 1.0]])
M = np.array([[0, 0.03], [0.01, 0]])
PEOPLE, LEAVING = np.array([500.0, 300.0, 200.0]), np.array([0.2, 0.25, 0.4])
HEAD = f"""
[groups]
age = ["young", "adult", "old"]
[parameters]
beta = 0.1
C = {{ over = ["age", "age"], value = {C.tolist()} }}
people = {{ over = "age", value = {PEOPLE.tolist()} }}
gamma = {{ over = "age", value = {LEAVING.tolist()} }}
"""
SIS = f"""infected = ["I"]
{HEAD}
[initial]
S = "people - 20"
I = 20
[flows]
infection = "S -> I: beta*S*(C @ (I/people))"
recovery = "I -> S: gamma*I"
"""
# Each label is an epidemic of its own, whose trace is a geometric Brownian motion.
APART = """infected = ["I"]
[groups]
place = 3
[parameters]
beta = { over = "place", value = [0.5, 0.6, 0.25] }
gamma = 0.2
[initial]
S = 0.99
I = 0.01
[flows]
infection = "S -> I: beta*S*I"
recovery = "I -> S: gamma*I"
"""
GAINS = 0.1 * PEOPLE[:, None] * C / PEOPLE


def top(matrix):
    return np.linalg.eigvals(matrix).real.max()


def agrees(found, expected, other_error=0.0):
    allowed = 4 * np.hypot(found.stderr, other_error) + 2 * abs(found.step_error) + 1e-5
    assert found.stderr < 0.01
    assert found.value == pytest.approx(expected, abs=allowed)


@pytest.fixture
def model_of(tmp_path):
    def load(text):
        (tmp_path / "model.toml").write_text(text)
        return se.load_model(tmp_path / "model.toml")

    return load


@pytest.mark.slow
def test_threshold_names_the_labels_that_drive_r0(model_of, tmp_path):
    model, matrix = model_of(SIS), GAINS / LEAVING
    found = se.threshold(model)
    assert found.r0 == pytest.approx(top(matrix))
    agrees(found.lyapunov, top(GAINS - np.diag(LEAVING)))
    values, vectors = np.linalg.eig(matrix)
    shares = abs(vectors[:, values.real.argmax()])
    raised = [top((1 + 1e-6 * row)[:, None] * matrix) for row in np.eye(3)]
    ages = found.drivers["age"].values()
    assert [x["share"] for x in ages] == pytest.approx(shares / shares.sum())
    assert [x["elasticity"] for x in ages] == pytest.approx(
        np.log(raised / top(matrix)) * 1e6, 1e-4
    )
    endemic = fsolve(lambda i: (1 - i / PEOPLE) * (GAINS @ i) - LEAVING * i, PEOPLE / 2)
    free, other = found.equilibria
    assert free["state"]["S"] == pytest.approx(1000)
    assert free["state"]["S[old]"] == pytest.approx(200)
    assert other["stable"]
    assert other["state"]["I[adult]"] == pytest.approx(endemic[1])
    assert "elasticity" in repr(found)
    found.save(tmp_path / "found.nc")
    assert se.load_result(tmp_path / "found.nc").drivers == found.drivers


def test_rt_takes_each_label_s_susceptibles(model_of):
    model, left = model_of(SIS), np.array([0.9, 0.5, 0.7])
    y = {"S": jnp.array(left * PEOPLE), "I": jnp.array((1 - left) * PEOPLE)}
    now = jax.jit(next_generation_now, static_argnums=(0, 1))
    matrix = now(DiseaseFree.of(model, 0.0), None, 0.0, y, dict(model.parameters))
    expected = top(left[:, None] * GAINS / LEAVING)
    assert spectral_radii(np.asarray(matrix)) == pytest.approx(expected, 1e-5)


def test_the_gradient_of_r0_in_a_whole_matrix(model_of):
    model = model_of(SIS)
    found = jax.grad(lambda x: se.r0(model.with_parameters(C=x)))(C)
    nudges = 1e-6 * np.eye(9).reshape(9, 3, 3)
    slopes = [(top(0.1 * (C + x) / LEAVING) - top(0.1 * C / LEAVING)) * 1e6 for x in nudges]
    assert np.ravel(found) == pytest.approx(slopes, abs=1e-4)


def demography(places):
    """Births, ageing and migration around a ring, from a start that is far from their balance."""
    moving = np.roll(np.eye(places), 1, axis=1) * np.linspace(0.01, 0.03, places)[:, None]
    births = np.linspace(1, 2, places)[None] * np.array([[1.0], [0], [0]])
    ageing = 0.02 * (np.eye(3, k=-1) - np.diag([1, 1, 0]))
    moves = np.kron(ageing, np.eye(places)) + np.kron(np.eye(3), moving.T - np.diag(moving.sum(1)))
    hosts = np.linalg.solve(0.01 * np.eye(3 * places) - moves, births.ravel())
    losses = np.diag(np.repeat(LEAVING + 0.01, places)) - moves
    gains = 0.002 * hosts[:, None] * np.kron(C, np.eye(places))
    p = {"C": C, "M": moving, "births": births, "gamma": LEAVING}
    options = {
        "groups": {"age": 3, "place": places},
        "over": {"C": ["age", "age"], "M": ["place", "place"], "gamma": "age"},
        "infected": ["I"],
    }
    return p, options, top(gains @ np.linalg.inv(losses))


def with_flows(places):
    p, options, expected = demography(places)
    flows = {
        "birth": se.Flow(None, "S", lambda t, y, p: p.births),
        "infection": se.Flow("S", "I", lambda t, y, p: 0.002 * y.S * (p.C @ y.I)),
        "recovery": se.Flow("I", None, lambda t, y, p: p.gamma[:, None] * y.I),
    }
    for k in "SI":
        flows[f"death_{k}"] = se.Flow(k, None, lambda t, y, p, k=k: 0.01 * y[k])
        flows[f"age_{k}"] = se.Flow(k, k, se.ToNext("age", lambda t, y, p, k=k: 0.02 * y[k]))
        flows[f"move_{k}"] = se.Flow(k, k, se.Along("M", lambda t, y, p, k=k: y[k]))
    return se.Model.from_flows(flows, p, {"S": 10.0, "I": 1.0}, **options), expected


def with_equations(places):
    p, options, expected = demography(places)

    def drift(t, y, p):
        def moves(x):
            older = jnp.zeros_like(x).at[1:].add(0.02 * x[:-1]).at[:-1].add(-0.02 * x[:-1])
            return older + x @ p.M - x * (p.M.sum(1) + 0.01)

        new = 0.002 * y.S * (p.C @ y.I)
        return {"S": p.births - new + moves(y.S), "I": new - p.gamma[:, None] * y.I + moves(y.I)}

    return se.Model(drift, None, p, {"S": 10.0, "I": 1.0}, **options), expected


@pytest.mark.parametrize(("make", "places"), [(with_equations, 3), (with_flows, 2)])
def test_ageing_and_migration_are_no_new_infections(make, places):
    model, expected = make(places)
    assert se.r0(model) == pytest.approx(expected, 1e-6)


@pytest.mark.slow
def test_each_closed_cell_takes_its_own_infected_back():
    places = 130
    people, seeds = np.linspace(1, 2, places), np.linspace(0.9, 0.1, places)

    def drift(t, y, p):
        bitten, caught = y.S * y.V, (y.U * 0.3 * y.I).sum()
        return {"S": y.I - bitten, "I": bitten - y.I, "U": 2 * y.V - caught, "V": caught - 2 * y.V}

    start = {"S": people - seeds, "I": seeds, "U": 2.0, "V": 1.0}
    options = {"groups": {"place": places}, "over": {"U": [], "V": []}, "infected": ["I", "V"]}
    model = se.Model(drift, None, {}, start, **options)
    assert se.r0(model) == pytest.approx(np.sqrt(people.sum() * 0.9 / 2))


def test_too_many_cells_are_refused_with_the_limit(model_of):
    text = APART.replace("place = 3", "place = 5000").replace("[0.5, 0.6, 0.25]", "0.5")
    with pytest.raises(se.InputError, match=r"5,000 infected cells.*up to 4,000"):
        se.r0(model_of(text))


@pytest.mark.slow
def test_labels_apart_give_the_greatest_exponent_and_its_gradient_in_reverse(model_of):
    """A trace in label i grows at beta[i] - gamma - sigma[i]**2 / 2."""
    sigma = 'sigma = { over = "place", value = [0.2, 0.8, 0.1] }'
    text = APART.replace("gamma = 0.2", f'gamma = {{ over = "place", value = 0.2 }}\n{sigma}')
    model = model_of(text + '[noise]\nbeta = "sigma"')
    with pytest.raises(se.InputError, match="label"):
        se.lyapunov(model, gradient=["beta[4]"])
    found = se.lyapunov(model, gradient=["beta", "gamma", "sigma"], paths=32, t_end=200, dt=0.2)
    agrees(found, 0.3 - 0.2**2 / 2)
    expected = {"beta[1]": 1, "gamma[1]": -1, "sigma[1]": -0.2}
    assert len(found.gradient) == 9
    for name, slope in found.gradient.items():
        assert 0 <= slope.stderr < 0.01
        assert slope.value == pytest.approx(expected.get(name, 0), abs=4 * slope.stderr + 2e-3)


@pytest.mark.slow
def test_the_uk_by_age_has_the_reference_r0_and_growth_rate(model_of):
    people, contacts, school = (
        shared(f"data/structure/uk_{name}.csv")
        for name in ("population", "contacts_all", "contacts_school")
    )
    model = model_of(f"""infected = ["E", "I"]
groups.age = {{ file = '{people}' }}
initial = {{ S = "people", E = 0, I = 1, R = 0 }}
[parameters]
people = {{ over = "age", file = '{people}' }}
C = {{ over = ["age", "age"], file = '{contacts}' }}
[flows]
infection = "S -> E: 0.035*S*(C @ (I/(S + E + I + R)))"
onset = "E -> I: 0.5*E"
recovery = "I -> R: 0.25*I"
""")
    closed = model.with_parameters(C=model.parameters["C"] - np.loadtxt(school, delimiter=","))
    for each, r0, growth in [(model, 2.013325, 0.142002), (closed, 1.556927, 0.083520)]:
        assert se.r0(each) == pytest.approx(r0, abs=1e-5)
        assert se.lyapunov(each).value == pytest.approx(growth, abs=1e-5)


@pytest.mark.slow
def test_noise_for_each_label_agrees_with_the_model_written_out(model_of):
    model = model_of(SIS + '[noise]\nbeta = { sigma = 0.15, over = "age" }')

    def force(y, i):
        return y[f"S{i}"] * sum(C[i, j] * y[f"I{j}"] / PEOPLE[j] for j in range(3))

    flows, start = {}, {}
    for i in range(3):
        ends = f"S{i}", f"I{i}"
        flows[f"in{i}"] = se.Flow(*ends, lambda t, y, p, i=i: p[f"b{i}"] * force(y, i))
        flows[f"out{i}"] = se.Flow(*ends[::-1], lambda t, y, p, i=i: LEAVING[i] * y[f"I{i}"])
        start |= dict(zip(ends, (PEOPLE[i] - 20, 20), strict=True))
    rates = ["b0", "b1", "b2"]
    options = {"noise": dict.fromkeys(rates, 0.15), "infected": ["I0", "I1", "I2"]}
    written = se.Model.from_flows(flows, dict.fromkeys(rates, 0.1), start, **options)
    ours, theirs = (se.lyapunov(x, paths=256, t_end=400, dt=0.1) for x in (model, written))
    agrees(ours, theirs.value - theirs.step_error, theirs.stderr)


@pytest.mark.slow
def test_the_stationary_law_of_each_label(model_of):
    model = model_of("""demographic = "counts"
[groups]
age = ["young", "old"]
[parameters]
rate = { over = "age", value = [0.5, 0.25] }
[initial]
X = 0
[flows]
birth = "-> X: 20*(age == 'young')"
ageing = { flow = "X -> X: 0.5*X", next = "age" }
death = "X -> : rate*X"
""")
    found = se.stationary(model, by="age", paths=512, t_end=100, dt=0.05)
    assert found.converged
    assert found.record["parts"] == {"X": ["age"]}
    # Each cell of a network of such queues is Poisson, and independent of the others.
    for name, expected in {"X": 60, "X[young]": 20, "X[old]": 40}.items():
        for figure in (found.mean[name], found.variance[name]):
            assert figure.value == pytest.approx(expected, abs=4 * figure.stderr + 0.02 * expected)
