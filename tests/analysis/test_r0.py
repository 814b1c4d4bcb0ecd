import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import stochepi_jax as se
from tests import references


@pytest.mark.parametrize(
    "name", ["siqs", "sir_saturated", "sir_mutation", "sir_proportional", "siri", "sis", "sir"]
)
def test_r0_matches_each_papers_formula(name):
    model = se.load_model(name)
    for factors in np.random.default_rng(0).uniform(0.6, 1.5, (4, len(model.parameters))):
        changed = model.with_parameters(
            {k: v * f for (k, v), f in zip(model.parameters.items(), factors, strict=True)}
        )
        assert se.r0(changed) == pytest.approx(references.r0(changed), rel=1e-6)


def typed(load, infected, initial, equations, top=""):
    starts = "\n".join(initial.split())
    rates = "\n".join(f'"d{name}/dt" = "{rate}"' for name, rate in equations.items())
    return load(f'infected = "{infected}"\n{top}\n[initial]\n{starts}\n[equations]\n{rates}')


@pytest.mark.parametrize(
    ("infected", "initial", "equations", "expected"),
    [
        pytest.param(
            "E, I",
            "S=90 E=5 I=5 R=0",
            {"S": "-3*S*I/(S+E+I+R)", "E": "3*S*I/(S+E+I+R) - E", "I": "E - 2*I", "R": "2*I"},
            1.5,
            id="closed SEIR",
        ),
        pytest.param(
            "E, I",
            "E=0 I=1",
            {"E": "0.03*(100 - E - I)*I - E", "I": "E - 2*I"},
            1.5,
            id="susceptible eliminated",
        ),
        pytest.param(
            "I",
            "S=0.5 I=0.1",
            {"S": "S*(1 - S - I) - 4*S*I", "I": "4*S*I - (1 + 0.5*(S + I))*I"},
            4 / 1.5,
            id="logistic, with crowding",
        ),
        pytest.param(
            "I, V",
            "S=1 I=0.1 M=1 V=0",
            {"S": "1 - S - 8*S*V", "I": "8*S*V - 2*I", "M": "1 - M - M*I", "V": "M*I - V"},
            2,
            id="vector",
        ),
        pytest.param(
            "I, T",
            "S=1 I=0.1 T=0",
            {"S": "1 - S - 2*S*(I + T)", "I": "2*S*(I + T) - I - I/(1 + I)", "T": "I/(1 + I) - T"},
            2,
            id="saturated treatment",
        ),
        pytest.param(
            "I",
            "S=1 I=0.1 R=0",
            {"S": "1 - S - 3*S*I", "I": "3*S*I - 2*I + R", "R": "I - 2*R"},
            2,
            id="relapse from a compartment not listed",
        ),
    ],
)
def test_new_infections_are_inferred(load, infected, initial, equations, expected):
    assert se.r0(typed(load, infected, initial, equations)) == pytest.approx(expected, rel=1e-6)


def test_array_code_is_told_by_taking_the_susceptible_away():
    contacts = np.array([[2.0, 1.0], [0.5, 3.0]])

    def drift(t, y, p):
        S, I = jax.numpy.array([y.S1, y.S2]), jax.numpy.array([y.I1, y.I2])
        dS, dI = 1 - S - S * (contacts @ I), S * (contacts @ I) - 2 * I
        return {"S1": dS[0], "S2": dS[1], "I1": dI[0], "I2": dI[1]}

    model = se.Model(drift, initial={"S1": 1, "S2": 1, "I1": 1, "I2": 1}, infected=["I1", "I2"])
    assert se.r0(model) == pytest.approx(np.linalg.eigvals(contacts).max() / 2)


def test_where_it_cannot_be_told_the_user_can_state_it(load):
    lumped = typed(load, "I", "I=1", {"I": "(3 - 2)*I"})
    with pytest.raises(se.InputError, match=r"cannot be told.*state the new infections"):
        se.r0(lumped)
    assert se.r0(lumped, new_infections=lambda t, y, p: {"I": 3 * y.I}) == pytest.approx(1.5)
    stated = typed(load, "I", "I=1", {"I": "I"}, 'new_infections = { I = "3*I" }')
    assert se.r0(stated) == pytest.approx(1.5)


def test_imported_infections_leave_no_disease_free_state(load):
    with pytest.raises(se.InputError, match="no disease-free state"):
        se.r0(typed(load, "I", "S=1 I=1", {"S": "1 - S*(I + 1)", "I": "S*(I + 0.1) - I"}))


@pytest.mark.slow
def test_periodic_r0_is_the_floquet_threshold_and_not_that_of_the_mean(load):
    force, birth = "3*(1 + 0.9*cos(t))*S*I", "1 + 0.5*sin(t)"
    rates = {"S": f"{birth} - S - {force}", "E": f"{force} - E", "I": "E - 2*I"}

    def multiplier(r0):
        def linear(t, v):
            gain = 3 * (1 + 0.9 * np.cos(t)) * (1 + (np.sin(t) - np.cos(t)) / 4) / r0
            return (np.array([[-1, gain], [1, -2]]) @ v.reshape(2, 2)).ravel()

        end = solve_ivp(linear, (0, 2 * np.pi), np.eye(2).ravel(), rtol=1e-10, atol=1e-12).y[:, -1]
        return np.linalg.eigvals(end.reshape(2, 2)).max()

    expected = brentq(lambda r0: multiplier(r0) - 1, 0.5, 3)
    assert abs(expected - 1.5) > 0.1
    assert se.r0(typed(load, "E, I", "S=1 E=0 I=1", rates)) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("name", "parameter"), [("siqs", "mu"), ("siri", "alpha"), ("sir", "beta")]
)
def test_r0_under_jit_vmap_and_grad(name, parameter):
    def at(value):
        return se.load_model(name).with_parameters({parameter: value})

    values = np.array([0.05, 0.3], np.float32)
    both = jax.jit(jax.vmap(jax.value_and_grad(lambda x: se.r0(at(x)))))(values)
    for x, found, slope in zip(values.tolist(), *both, strict=True):
        assert found == pytest.approx(references.r0(at(x)), rel=1e-4)
        exact = (references.r0(at(x + 1e-6)) - references.r0(at(x - 1e-6))) / 2e-6
        assert slope == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.grad])
def test_r0_follows_the_start_and_the_path_in_a_closed_population(derivative):
    def drift(t, y, p):
        infection = 2 * y.S * y.I
        return {"U": -(1 + p.v) * y.U, "S": y.U - infection, "V": p.v * y.U, "I": infection - y.I}

    model = se.Model(drift, None, {"v": 1}, {"U": 1, "S": 0, "V": 0, "I": 0}, infected=["I"])

    # R0 is 2 U / (1 + v), since that share of U ends in S.
    def r0(x):
        return se.r0(model.with_initial(U=x[0]).with_parameters(v=x[1]))

    assert derivative(r0)(np.float32([4, 3])) == pytest.approx([0.5, -0.5], rel=1e-3)


def test_traced_numbers_that_change_the_structure_give_the_plain_answer(load):
    model = load("""
        infected = ["I"]
        parameters = { mu = 0, relapse = 0, imports = 0 }
        initial = { S = 0.6, I = 0.2, R = 0.2 }
        [equations]
        dS = "(mu - 2*S*I - mu*S) dt"
        dI = "(2*S*I - (1 + mu)*I + relapse*R + imports) dt"
        dR = "(I - (mu + relapse)*R) dt"
    """)
    traced = jax.jit(se.r0)
    for changes, expected in [({}, 1.6), ({"mu": 1}, 1), ({"mu": 1, "relapse": 1}, 4 / 3)]:
        own = model.with_parameters(changes)
        assert (se.r0(own), traced(own)) == pytest.approx((expected, expected), rel=1e-4)
    assert np.isnan(traced(model.with_parameters(imports=0.1)))


def states(model):
    return [(each.stable, list(each.state.values())) for each in se.equilibria(model)]


def test_equilibria_match_the_papers():
    assert states(se.models.siqs()) == [
        (False, pytest.approx([18, 0, 0])),
        (True, pytest.approx([7.634993, 2.221073, 0.493572], rel=1e-6)),
    ]
    assert states(se.models.sir_mutation())[1] == (True, pytest.approx([5 / 7, 0, 4 / 35, 6 / 35]))
    assert states(se.models.siqs(beta=0.1)) == [(True, pytest.approx([18, 0, 0]))]


def test_equilibria_keep_a_closed_total_and_find_both_sides_of_a_fold(load):
    closed = typed(load, "I", "S=7 I=3", {"S": "2*I - S*I", "I": "S*I - 2*I"})
    assert states(closed) == [(False, pytest.approx([10, 0])), (True, pytest.approx([2, 8]))]
    assert states(se.models.sir()) == [(False, pytest.approx([763, 0, 0]))]
    fold = typed(load, "I", "I=1", {"I": "-I*(I - 1)*(I - 3)"})
    assert states(fold) == [(True, [0]), (True, pytest.approx([3])), (False, pytest.approx([1]))]
