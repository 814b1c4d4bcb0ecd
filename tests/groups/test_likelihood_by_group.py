"""Likelihoods of series by group, against formulas and the same model written out."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from scipy import linalg, stats

import stochepi_jax as se
from stochepi_jax._inference.problem import Problem

AGES, PLACES = ["0-4", "5-64", "65+"], ["north", "south"]
RATE, SEEN = np.array([0.1, 0.25, 0.4]), np.array([0.9, 0.6])
START = np.array([[900.0, 400], [700, 1200], [300, 800]])
TIMES = np.arange(1.0, 5)
# Nothing is random, and W has fewer groups than X.
DECAY = f"""
groups = {{ age = {AGES}, place = {PLACES} }}
run = {{ dt = 0.01 }}
flows = {{ leaving = "X -> : rate*X", waste = "-> W: sum(X, age)" }}
observe = {{ cases = "poisson(seen*leaving)" }}
[parameters]
rate = {{ over = "age", value = {RATE.tolist()} }}
seen = {{ over = "place", value = {SEEN.tolist()} }}
[initial]
X = {{ value = {START.tolist()} }}
W = {{ over = "place", value = 0 }}
"""


def left(t, rate=RATE, xp=np):
    return START * xp.exp(-rate[:, None] * t[:, None, None])


def leaving(rate=RATE, xp=np):
    return left(TIMES - 1, rate, xp) - left(TIMES, rate, xp)


COUNTS = np.random.default_rng(0).poisson(SEEN * leaving()).astype(float)
ROWS = itertools.product(TIMES, AGES, PLACES)
LONG = pandas.DataFrame(ROWS, columns=["day", "age", "place"]).assign(cases=COUNTS.ravel())
BY_AGE = LONG.groupby(["day", "age"], as_index=False).cases.sum()
TOTALS = LONG.groupby("day", as_index=False).cases.sum()
WIDE = pandas.DataFrame(
    {"day": TIMES}
    | {
        f"cases[{a},{b}]": COUNTS[:, AGES.index(a), PLACES.index(b)]
        for b, a in itertools.product(PLACES, AGES)
    }
)
EXACT = stats.poisson.logpmf(COUNTS, SEEN * leaving())


def model_of(text, folder):
    (folder / "model.toml").write_text(text)
    return se.load_model(folder / "model.toml")


@pytest.fixture(scope="module")
def decay(tmp_path_factory):
    return model_of(DECAY, tmp_path_factory.mktemp("decay"))


def loglik(model, data, law=None, **options):
    observe = law and {"cases": law}
    return se.log_likelihood(model, data, observe=observe, **{"states": False} | options)


@pytest.mark.parametrize(
    "data",
    [
        LONG,
        LONG.sample(frac=1, random_state=1)[["place", "cases", "age", "day"]],
        WIDE,
        se.read_data(LONG, by="age,place"),
        se.read_data(LONG[::-1].replace({"north": "North"}), by="place,age"),
        se.Data(LONG.day.to_numpy(), {k: LONG[k].to_numpy() for k in ("age", "place", "cases")}),
    ],
)
def test_each_form_of_table_gives_the_formula(decay, data):
    found = loglik(decay, data)
    np.testing.assert_allclose(found.terms, EXACT.sum(axis=(1, 2)), atol=2e-3)
    assert found.record["columns"][:2] == ["cases[0-4,north]", "cases[0-4,south]"]
    assert "24 values of cases by age and place;" in repr(found)


def test_an_absent_row_or_label_is_missing(decay):
    kept = ((LONG.age != "5-64") & (LONG.index != 7)).to_numpy()
    for data in (LONG[kept], se.read_data(LONG[kept], by="age,place")):
        found = loglik(decay, data)
        assert found.value == pytest.approx(EXACT.ravel()[kept].sum(), abs=2e-3)
        assert any("nothing for cases[5-64,north] and 1 more" in x for x in found.record["notes"])


def test_laws_of_sums_of_labels_and_in_python_stand_side_by_side(decay):
    def own(x, t, y, p):
        return jax.scipy.stats.poisson.logpmf(x, (p.seen * y.leaving).sum(axis=0))

    means, by_place = SEEN * leaving(), COUNTS.sum(axis=1)
    values = {"all": COUNTS.sum(axis=(1, 2)), "old": COUNTS[:, 2, 1]}
    values |= {f"{k}[{x}]": COUNTS.sum(axis=2)[:, i] for k in "ab" for i, x in enumerate(AGES)}
    values |= {f"{k}[{x}]": by_place[:, i] for k in "cd" for i, x in enumerate(PLACES)}
    laws = {
        "all": "poisson(sum(seen*leaving))",
        "a": "negbin(sum(seen*leaving, place), 100*rate, zero=0.1)",
        "old": "poisson(0.6*leaving['65+', 'south'])",
        "b": se.Law("poisson", lambda t, y, p: y.leaving @ p.seen),
        "c": own,
        "d": se.Law(lambda *given: own(*given).sum(), over="place"),
    }
    size, ages = 100 * RATE, (COUNTS.sum(axis=2), means.sum(axis=2))
    truth = (
        stats.poisson.logpmf(values["all"], means.sum(axis=(1, 2))).sum()
        + (stats.nbinom.logpmf(ages[0], size, size / (size + ages[1])) + np.log(0.9)).sum()
        + EXACT[:, 2, 1].sum()
        + stats.poisson.logpmf(*ages).sum()
        + 2 * stats.poisson.logpmf(by_place, means.sum(axis=1)).sum()
    )
    found = se.log_likelihood(decay, se.Data(TIMES, values), observe=laws, states=False)
    assert found.value == pytest.approx(truth, abs=0.01)
    values["d[north]"] = np.r_[np.nan, by_place[1:, 0]]
    with pytest.raises(se.InputError, match=r"d\[north\] is nan at 1.*needs a whole row"):
        se.log_likelihood(decay, se.Data(TIMES, values), observe=laws)


TOTAL, OF_AGES = "poisson(sum(seen*leaving))", "poisson(sum(seen*leaving, place))"
STAGGERED = BY_AGE.iloc[[0, 4, 8, 9]]


@pytest.mark.parametrize(
    ("data", "law", "message"),
    [
        (TOTALS, None, r"no column holds those labels.*cases\[0-4,north\], or observe sum"),
        (se.read_data(TOTALS), None, r"no series such as cases\[0-4,north\]; read them with by="),
        (LONG.replace({"65+": "65-99"}), None, r"line \d+: no label '65-99' in age"),
        (se.read_data(BY_AGE.replace({"65+": "old"}), by="age"), OF_AGES, "no label 'old' in age"),
        (BY_AGE, TOTAL, "rows of cases are by age, and its law is not; add them up with --sum"),
        (STAGGERED, TOTAL, "rows of cases are by age"),
        (LONG, OF_AGES, 'rows of cases are by place.*--where "place=north"'),
        (WIDE, TOTAL, r"have cases by label, as cases\[0-4,north\], and its law is one number"),
        (se.read_data(BY_AGE, by="age"), TOTAL, "its law is one number"),
        (LONG.assign(cases=LONG.cases.mask(LONG.index == 9, 1.5)), None, r"5-64,south\] is 1.5"),
        (BY_AGE, "poisson(X['old'])", "no label 'old'"),
        (BY_AGE, se.Law("poisson", lambda t, y, p: y.W, over="age"), "has 2 values, and needs 3"),
    ],
)
def test_data_that_do_not_suit_the_law_are_refused(decay, data, law, message):
    with pytest.raises(se.InputError, match=message):
        loglik(decay, data, law)


def test_a_sum_of_rows_counts_no_total_twice_and_no_gap_as_zero(decay, stochepi, tmp_path):
    model_of(DECAY, tmp_path)
    table = pandas.concat([BY_AGE.drop(index=4), TOTALS.assign(age="All ages")])
    table.to_csv("cases.csv", index=False)
    found = stochepi("likelihood model.toml cases.csv --sum --json --observe", f"cases ~ {TOTAL}")
    terms = stats.poisson.logpmf(TOTALS.cases, (SEEN * leaving()).sum(axis=(1, 2)))
    np.testing.assert_allclose(found.json["terms"], terms * [1, 0, 1, 1], atol=2e-3)


def test_a_sum_takes_in_stray_labels_and_refuses_totals_of_another_column(decay):
    def read(table, over):
        groups = decay.equations.layout.groups
        return se.read_data(table, by={"cases": groups[:over]}, groups=groups, sum_rows=True)

    stray = pandas.concat([BY_AGE, BY_AGE[:1].assign(age="Unknown", cases=7)])
    np.testing.assert_array_equal(read(stray, 0).values["cases"], TOTALS.cases + 7 * (TIMES == 1))
    with pytest.raises(se.InputError, match='own parts; keep them alone with --where "sex=Total"'):
        read(pandas.concat([BY_AGE.assign(sex=x) for x in ("f", "m", "Total")]), 1)


def test_counts_of_a_label_with_times_of_its_own_get_a_warning(decay):
    table = LONG.assign(day=LONG.day.mask(LONG.index == 12, 3.25))
    with pytest.warns(se.AccuracyWarning, match=r"\[0-4,north\] at 3.25 .* before, 0.25, though"):
        loglik(decay, table)


def test_states_are_totals_and_then_parts(decay):
    found = loglik(decay, LONG, states=True, by="age", track=["leaving", "seen"])
    states = found.states.smoothed()
    assert list(states)[:4] == ["X", "W", "leaving", "X[0-4]"]
    np.testing.assert_allclose(states["X"], left(TIMES).sum(axis=(1, 2)), rtol=1e-4)
    np.testing.assert_allclose(states["leaving[65+]"], leaving()[:, 2].sum(axis=1), rtol=1e-4)
    assert (states["seen[south]"][0], "seen" in states) == (0.6, False)
    row = found.to_pandas().query("name == 'X' and age == '5-64' and time == 2").iloc[0]
    assert row.value == pytest.approx(left(TIMES)[1, 1].sum(), rel=1e-4)
    assert found.states.plot(name="X").axes[2].get_title() == "X[65+]"


def test_the_gradient_in_an_array_is_the_formulas(decay):
    def formula(rate):
        return jax.scipy.stats.poisson.logpmf(COUNTS, SEEN * leaving(rate, jnp)).sum()

    found = jax.grad(lambda x: loglik(decay.with_parameters(rate=x), LONG).value)(1.1 * RATE)
    np.testing.assert_allclose(found, jax.grad(formula)(1.1 * RATE), rtol=2e-3)


MIXING = np.array([[-0.5, 0.4], [0.1, -0.3]])
LINEAR = f"""
signed = ["X"]
groups = {{ age = ["young", "old"], place = {PLACES} }}
run = {{ dt = 0.05 }}
initial = {{ X = 1 }}
equations = {{ dX = "(A @ X) dt + sigma dB[age]" }}
observe = {{ cases = "normal(X, 1)" }}
[parameters]
A = {{ over = ["age", "age"], value = {MIXING.tolist()} }}
sigma = {{ over = "age", value = [0.9, 0.4] }}
"""
NOISY = np.random.default_rng(2).normal(0.5, 1.2, (4, 4)) + np.array([1, 1, -1, -1])


def kalman(numbers):
    """The log-likelihood and the last filtered mean, for the entries of A and then of sigma."""
    drift = np.kron(numbers[:4].reshape(2, 2), np.eye(2))
    noise = np.kron(np.diag(numbers[4:] ** 2), np.ones((2, 2)))
    step, rest = linalg.expm(drift), linalg.solve_continuous_lyapunov(drift, -noise)
    mean, covariance, total = np.ones(4), np.zeros((4, 4)), 0
    for x in NOISY:
        mean, covariance = step @ mean, step @ (covariance - rest) @ step.T + rest
        total += stats.multivariate_normal.logpdf(x, mean, covariance + np.eye(4))
        gain = covariance @ np.linalg.inv(covariance + np.eye(4))
        mean, covariance = mean + gain @ (x - mean), covariance - gain @ covariance
    return total, mean


@pytest.fixture(scope="module")
def linear(tmp_path_factory):
    names = [f"cases[{a},{b}]" for a in ("young", "old") for b in PLACES]
    data = se.Data(TIMES, dict(zip(names, NOISY.T, strict=True)))
    return model_of(LINEAR, tmp_path_factory.mktemp("linear")), data


def test_noise_by_label_gives_kalmans_likelihood_and_states(linear):
    found = loglik(*linear, states=True, by=["age", "place"], particles=4000)
    truth, mean = kalman(np.r_[MIXING.ravel(), 0.9, 0.4])
    assert abs(found.value - truth) < 4 * found.stderr + 0.02
    np.testing.assert_allclose(found.states.mean[0, -1], np.r_[mean.sum(), mean], atol=0.08)


@pytest.mark.slow
def test_the_filters_gradient_in_entries_and_arrays_is_kalmans(linear):
    model, data = linear
    problem, wrt = Problem.of(model, data, {"particles": 4000}), ("sigma[old]", "A", "sigma[young]")
    found = np.array(problem.run_all([model] * 24, range(24), lambda x, _: x.gradient, wrt))
    numbers, steps = np.r_[MIXING.ravel(), 0.9, 0.4], 1e-5 * np.eye(6)[[5, 0, 1, 2, 3, 4]]
    truth = np.array([kalman(numbers + h)[0] - kalman(numbers - h)[0] for h in steps]) / 2e-5
    assert (abs(found.mean(axis=0) - truth) < 4 * found.std(axis=0) / 24**0.5 + 0.02).all()
    assert (found.std(axis=0) < 1).all()


SIR = """
infected = ["I"]
groups = { age = ["a", "b"] }
run = { dt = 0.25 }
noise = { beta = 0.05 }
initial = { S = "N - I0", I = "I0" }
flows = { infection = "S -> I: beta*S*(C @ (I/N))", recovery = "I -> : 0.3*I" }
observe = { cases = "negbin(0.5*infection, 20)" }
[parameters]
beta = 0.4
N = { over = "age", value = [3000, 5000] }
I0 = { over = "age", value = [30, 10] }
C = { over = ["age", "age"], value = [[1.5, 0.7], [0.2, 0.9]] }
"""
WRITTEN_OUT = """
infected = ["Ia", "Ib"]
parameters = { beta = 0.4 }
run = { dt = 0.25 }
noise = { beta = 0.05 }
initial = { Sa = 2970, Sb = 4990, Ia = 30, Ib = 10 }
observe = { "cases[a]" = "negbin(0.5*a, 20)", "cases[b]" = "negbin(0.5*b, 20)" }
[flows]
a = "Sa -> Ia: beta*Sa*(1.5*Ia/3000 + 0.7*Ib/5000)"
b = "Sb -> Ib: beta*Sb*(0.2*Ia/3000 + 0.9*Ib/5000)"
ra = "Ia -> : 0.3*Ia"
rb = "Ib -> : 0.3*Ib"
"""


@pytest.mark.slow
def test_a_filter_agrees_with_the_model_written_out(tmp_path):
    data = se.Data(2 * TIMES, {"cases[a]": [28, 44, 95, 130], "cases[b]": [10, 17, 41, 66]})
    models = [model_of(text, tmp_path) for text in (SIR, WRITTEN_OUT)]
    options = {"particles": 256, "float64": True, "solver": "milstein"}
    grouped, flat = (se.log_likelihood(model, data, **options) for model in models)
    # One shared noise has the same normals in both.
    np.testing.assert_allclose(grouped.terms, flat.terms, rtol=1e-6)
    ours, theirs = (x.states.mean[0].T for x in (grouped, flat))
    np.testing.assert_allclose(ours[1], theirs[2] + theirs[3], rtol=1e-6)
    np.testing.assert_allclose(ours[-1], theirs[-1], rtol=1e-5)
    assert grouped.states.names == ("S", "I", "Rt")


ARRIVALS = """
demographic = "counts"
groups = {{ site = {sites} }}
run = {{ dt = 1 }}
initial = {{ X = 0 }}
flows = {{ arrival = "-> X: 40 + 5*site" }}
observe = {{ cases = "binomial(arrival, {share})" }}
"""


def arrivals(sites, share, folder):
    means = share * (40 + 5 * np.arange(1, sites + 1))
    counts = np.random.default_rng(3).poisson(means, (4, sites))
    data = se.Data(TIMES, {f"cases[{k + 1}]": x for k, x in enumerate(counts.T)})
    model = model_of(ARRIVALS.format(sites=sites, share=share), folder)
    return model, data, stats.poisson.logpmf(counts, means).sum()


@pytest.mark.slow
def test_a_filter_of_many_series_is_right_or_says_why_not(tmp_path):
    model, data, truth = arrivals(30, 0.03, tmp_path)
    found = loglik(model, data)
    assert abs(found.value - truth) < 4 * found.stderr
    model, data, truth = arrivals(30, 0.6, tmp_path)
    with pytest.warns(se.AccuracyWarning) as caught:
        assert loglik(model, data).value < truth - 3
    assert any("too many series to be trusted: with 30 in a row" in str(x.message) for x in caught)


def test_a_filter_beyond_memory_and_a_whole_state_are_refused(decay, tmp_path):
    model = model_of(ARRIVALS.format(sites=100_000, share=0.5), tmp_path)
    with pytest.raises(se.InputError, match=r"100,000 cells.* GB of memory"):
        loglik(model, TOTALS, "poisson(sum(arrival))", particles=2**20)
    with pytest.raises(se.InputError, match="with groups, rows of the whole state get no"):
        loglik(decay, se.Data(TIMES, {"X": TIMES, "W": TIMES}))
