import numpy as np
import pytest
from scipy import optimize, stats

import stochepi_jax as se
from stochepi_jax._model.components.sizes import Size
from tests.support import assert_estimates, assert_mean, ignore_accuracy

ERLANG = """
infected = ["E", "I"]
parameters = { beta = 0.5, kappa = 0.25, gamma = 0.2 }
initial = { S = 1e6, E = 0, I = 1 }

[flows]
infection = "S -> E: beta*S*I/1e6"
onset = { flow = "E -> I: kappa*E", stages = 3 }
recovery = { flow = "I -> : gamma*I", stages = 2 }
"""
LAWS = {
    "normal(0.1, 0.05)": stats.norm(0.1, 0.05),
    "lognormal(0.3, 0.5)": stats.lognorm(0.5, scale=0.3),
    "uniform(-0.5, 0.2)": stats.uniform(-0.5, 0.7),
    "exponential(4)": stats.expon(scale=0.25),
    "loguniform(0.1, 2)": stats.loguniform(0.1, 2),
    "gamma(0.3, 2)": stats.gamma(0.3, scale=0.5),
    "gamma(40, 100)": stats.gamma(40, scale=0.01),
    "beta(0.5, 3)": stats.beta(0.5, 3),
}


def levy(size, change="size*I", compensated="true"):
    return f"""
        infected = ["I"]
        parameters = {{ r = 0.1, nu = 2 }}
        initial = {{ I = 1 }}
        equations = {{ dI = "r*I dt" }}
        [[jump]]
        rate = "nu"
        size = "{size}"
        change = {{ I = "{change}" }}
        compensated = {compensated}
    """


@pytest.mark.slow
@pytest.mark.filterwarnings(ignore_accuracy)
def test_an_erlang_model_grows_at_its_closed_form_rate(load):
    def balance(r):
        return 0.5 * (1 + r / 0.75) ** -3 * (1 - (1 + r / 0.4) ** -2) / r - 1

    found = se.threshold(load(ERLANG))
    rate = optimize.brentq(balance, 1e-3, 1)
    assert (found.r0, found.lyapunov.value) == pytest.approx((2.5, rate), rel=1e-3)


@pytest.mark.slow
def test_an_erlang_model_has_its_chance_of_a_minor_outbreak(load):
    model = load('demographic = "counts"' + ERLANG.replace("1e6", "5000"))
    chance = optimize.brentq(lambda q: (1 + 1.25 * (1 - q)) ** -2 - q, 0, 0.9)
    assert_estimates(
        se.extinction_probability(model, t_end=60, solver="exact", paths=5000), chance, 1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("groups", ["", "groups = { age = 2 }"])
def test_the_total_keeps_its_name_in_rates_events_and_results(load, groups):
    model = load(f"""
        {groups}
        initial = {{ E = 100, I = 0 }}
        define = {{ leaving = "0.5*E" }}
        flows = {{ onset = {{ flow = "E -> I: leaving", stages = 4 }}, death = "E -> : 0.1*E" }}
        event = [{{ at = 1, change = {{ E = "-0.5*E" }} }}]
    """)
    run = se.simulate(model, t_end=3, dt=0.02, saves=4, paths=2, track=["death", "onset"])
    start = 200 if groups else 100
    left = stats.gamma(4, scale=0.5).sf(run.t) * np.exp(-0.1 * run.t)
    np.testing.assert_allclose(run.mean["E"], start * left * np.where(run.t < 1, 1, 0.5), rtol=1e-3)
    gone = run.mean["death"] + run.mean["onset"] + run.mean["E"]
    assert gone[-1] == pytest.approx(start * (1 - left[1] / 2), rel=1e-3)


@pytest.mark.parametrize(
    ("flows", "message"),
    [
        ('a = { flow = "-> E: 1", stages = 2 }', "which a birth"),
        ('a = { flow = "E -> : E", stages = 2.5 }', "stages"),
        ('a = { flow = "E -> : E", stages = 2 }, b = { flow = "E -> : E", stages = 3 }', "already"),
    ],
)
def test_stages_that_mean_nothing_are_refused(load, flows, message):
    with pytest.raises(se.InputError, match=message):
        load(f"initial = {{ E = 1 }}\nflows = {{ {flows} }}")


@pytest.mark.parametrize("text", LAWS)
def test_the_mean_over_sizes_is_scipys(text):
    size = Size.of(text, {})
    arguments = size.at(0, {}, {})
    sizes, weights = size.quadrature(*arguments)
    assert size.mean(*arguments) == pytest.approx(LAWS[text].mean(), rel=1e-5)
    assert np.arctan(sizes) @ weights == pytest.approx(LAWS[text].expect(np.arctan), rel=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings(ignore_accuracy)
@pytest.mark.parametrize("text", ["lognormal(0.3, 0.5)", "beta(0.5, 3)"])
def test_compensated_jumps_keep_the_mean_and_lower_the_exponent(load, text):
    model, law = load(levy(text)), LAWS[text]
    assert_mean(se.simulate(model, t_end=1, paths=2**15, saves=2), "I", np.exp(0.1))
    assert_estimates(
        se.lyapunov(model, paths=256, dt=0.02), 0.1 + 2 * (law.expect(np.log1p) - law.mean()), 1e-3
    )


@pytest.mark.slow
def test_a_change_may_bend_its_size(load):
    model = load(levy("normal(0, r)", "(exp(3*size) - 1)*I", "false"))
    truth = np.exp(0.1 + 2 * np.expm1(0.045))
    assert_mean(se.simulate(model, t_end=1, paths=2**15, saves=2), "I", truth)
