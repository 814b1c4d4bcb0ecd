"""Classic models that the package does not build in, against thresholds worked out by hand."""

import re

import jax
import numpy as np
import pytest
from scipy.optimize import brentq

import stochepi_jax as se
from checks.generated.invasion_reference import by_renewal
from stochepi_jax._io.examples import example_text
from tests.support import assert_estimates, ignore_accuracy


def typed(load, infected, initial, rates):
    lines = [f'infected = "{infected}"', "[initial]", *initial.split(), "[equations]"]
    return load("\n".join([*lines, *(f'"d{name}/dt" = "{x}"' for name, x in rates.items())]))


CLASSICS = {
    # Infected cells make virus at 50, which infects 1e5 target cells at 2e-7.
    "virus in a host": (
        "I, V",
        "T=1 I=0 V=1",
        {"T": "1e4 - 0.1*T - 2e-7*T*V", "I": "2e-7*T*V - 0.5*I", "V": "50*I - 5*V"},
        2e-7 * 1e5 * 50 / (0.5 * 5),
    ),
    "cholera, by contact and by water": (
        "I, W",
        "S=0.9 I=0.1 W=0",
        {
            "S": "0.01 - S*(0.01 + 0.1*I + 2*W/(4 + W))",
            "I": "S*(0.1*I + 2*W/(4 + W)) - 0.21*I",
            "W": "0.3*I - 0.2*W",
        },
        (0.1 + 2 / 4 * 0.3 / 0.2) / 0.21,
    ),
    # At the carrying capacity K = 2 the foxes' death rate equals their birth rate, 1.
    "rabies in foxes": (
        "E, I",
        "S=0.01 E=0 I=0.01",
        {
            "S": "0.5*S - 0.25*S*(S + E + I) - 80*S*I",
            "E": "80*S*I - (13.5 + 0.25*(S + E + I))*E",
            "I": "13*E - (73.5 + 0.25*(S + E + I))*I",
        },
        80 * 2 * 13 / (14 * 74),
    ),
    "tuberculosis, fast and slow": (
        "L, I",
        "S=1000 L=0 I=1",
        {
            "S": "40 - 0.02*S - 1e-3*S*I",
            "L": "0.95*1e-3*S*I - (0.02 + 0.003)*L",
            "I": "0.05*1e-3*S*I + 0.003*L - 0.2*I",
        },
        2 * (0.05 + 0.95 * 0.003 / 0.023) / 0.2,
    ),
    "gonorrhoea in two sexes": (
        "F, M",
        "F=0.01 M=0",
        {"F": "0.09*(1 - F)*M - F/80", "M": "0.03*(1 - M)*F - M/20"},
        (0.09 * 80 * 0.03 * 20) ** 0.5,
    ),
    # Births outrun deaths, and the shares of the population settle.
    "a population that grows": (
        "I",
        "S=90 I=10 R=0",
        {
            "S": "0.03*(S + I + R) - 0.01*S - S*I/(S + I + R)",
            "I": "S*I/(S + I + R) - 0.5*I",
            "R": "0.49*I - 0.01*R",
        },
        2,
    ),
}


@pytest.mark.parametrize("name", CLASSICS)
def test_r0(load, name):
    *written, expected = CLASSICS[name]
    assert se.r0(typed(load, *written)) == pytest.approx(expected, rel=1e-6)


def test_malaria(load):
    expected = (2 * 0.3**2 * 0.2 * 0.3 / (0.02 * 0.12)) ** 0.5
    assert se.r0(load(example_text("vector"))) == pytest.approx(expected)


@pytest.mark.slow
def test_two_strains_coexist_by_superinfection(load, tmp_path):
    found = se.threshold(load(example_text("strains")).with_parameters(sigma=0))
    # Alone, the first leaves S = 0.2 with I1 = 0.4, and the second S = 0.5 with I2 = 0.1.
    for strain, alone, against in zip(found.strains, (0.8, 0.5), (0.2, 0.1), strict=True):
        assert (strain["alone"].value, strain["against_others"].value) == pytest.approx(
            (alone, against)
        )
    assert [x["r0_against_others"] for x in found.strains] == pytest.approx([0.5 / 0.3, 0.6 / 0.5])
    assert found.conclusion().endswith("so they coexist.")
    found.save(tmp_path / "strains.nc")
    assert se.load_result(tmp_path / "strains.nc").strains[1]["infected"] == ["I2"]


@pytest.mark.slow
def test_a_resident_keeps_its_own_noise(load):
    # dJ = J (2 - J) dt + J dB has the mean 2 - 1/2, where its root is 2.
    model = load("""
        infected = ["I"]
        initial = { J = 1, I = 0.1 }
        equations = { dJ = "J*(2 - J - I) dt + J dB", dI = "(1.75*I - J*I) dt" }
    """)
    assert_estimates(se.lyapunov(model, paths=512), 0.25, slack=3e-3)


@pytest.mark.slow
def test_pulse_vaccination_also_under_grad(load):
    def exact(period, p=0.6, mu=0.02):
        grown = np.expm1(mu * period)
        return 400 / 26.02 * (1 - p * grown / (mu * period * (grown + p)))

    events = load(example_text("pulses"))
    both = jax.jit(jax.value_and_grad(lambda period: se.r0(events.with_parameters(T=period))))
    assert both(3.0) == pytest.approx((exact(3), (exact(3.01) - exact(2.99)) / 0.02), rel=3e-3)
    # The same pulse, as a high rate for a short time w.
    text = re.sub(r"\[\[event.*?\n\n", "", example_text("pulses"), flags=re.S)
    rate = 'vaccination = "S -> R: -log(1 - p)/w*(mod(t, T) >= T - w)*S"'
    text = text.replace("[flows]", f"[flows]\n{rate}")
    model = load(text.replace("[parameters]", "[parameters]\nw = 1e-3"))
    assert se.r0(model.with_parameters(w=1e-7)) == pytest.approx(exact(2), rel=2e-5)
    both = jax.jit(jax.value_and_grad(lambda period: se.r0(model.with_parameters(T=period))))
    assert both(3.0) == pytest.approx((exact(3), (exact(3.01) - exact(2.99)) / 0.02), rel=3e-3)
    # float32 cannot place this one.
    assert np.isnan(jax.jit(se.r0)(model.with_parameters(w=1e-5)))


@pytest.mark.slow
def test_a_fixed_latent_period_with_seasons(load):
    model, edges = load(example_text("latent")), np.linspace(0, 365, 4097)
    contacts = 0.15 * np.diff(edges + 0.3 * 365 / (2 * np.pi) * np.sin(2 * np.pi * edges / 365))
    r0, exponent = by_renewal(dict(model.parameters), edges, contacts)
    found = se.threshold(model)
    assert (found.r0, found.lyapunov.value) == pytest.approx((r0, exponent), rel=5e-4)
    with pytest.raises(se.InputError, match="does not run under jit"):
        jax.jit(se.r0)(model)
    assert se.sweep("r0", model, {"beta": [0.3]}).value == pytest.approx(2 * r0, rel=5e-4)


@pytest.mark.slow
def test_a_leaky_vaccine_gives_a_backward_bifurcation(load):
    found = se.threshold(load(example_text("backward")))
    assert found.r0 == pytest.approx(8 * (0.01 + 0.09 * 0.5) / 0.51)
    assert (found.verdict, found.record["bistable"]) == ("dies out", True)
    assert [x["stable"] for x in found.equilibria] == [True, True, False]
    assert found.conclusion().startswith("A small outbreak dies out")


@pytest.mark.slow
def test_a_strain_after_an_epidemic_has_burnt_out(load):
    model = load("""
        infected = ["I"]
        parameters = { alpha = 2 }
        initial = { S = 0.99, J = 0.01, I = 0 }
        [equations]
        dS = "-S*(alpha*J + 3*I) dt"
        dJ = "(alpha*S*J - J) dt"
        dI = "(3*S*I - I) dt"
    """)

    def exact(alpha):
        return 3 * brentq(lambda s: np.log(s / 0.99) + alpha * (1 - s), 1e-9, 1 / alpha)

    assert se.r0(model) == pytest.approx(exact(2), rel=2e-3)
    slope = jax.grad(lambda x: se.r0(model.with_parameters(alpha=x)))(2.0)
    assert slope == pytest.approx((exact(2.001) - exact(1.999)) / 0.002, rel=0.01)


INVARIANT = """
    infected = ["E", "I"]
    parameters = {{ N = 1, unit = 1, shift = 0, beta = 1 }}
    initial = {{ {initial} }}
    define = {{ phase = "mod(unit*t - shift, 20)" }}
    [flows]
    birth = "-> S: 0.2*unit*S*(1 - (S + V)/N) + 0.05*unit*V"
    campaign = "S -> V: unit*where(3 <= phase and phase < 3.01, 70, 0)*S"
    infection = "S -> E: beta*unit*S*I/N*(1 + 0.5*cos(2*pi*phase/20))"
    onset = "E -> I: 2*unit*E"
    recovery = "I -> V: unit*I"
    loss = "V -> : 0.05*unit*V"
"""


@pytest.mark.slow
@pytest.mark.filterwarnings(ignore_accuracy)
def test_a_verdict_does_not_hang_on_the_clock_the_units_or_the_order(load):
    random, found = np.random.default_rng(0), []
    starts = ['S = "0.5*N"', "V = 0", "E = 0", 'I = "0.001*N"']
    for order, t_start, scales in [
        (starts, 0, [(1, 1), (1e8, 365)]),
        (random.permutation(starts), -1234.5, [(1e4, 1 / 365), (0.01, 1)]),
    ]:
        model = load(INVARIANT.format(initial=", ".join(order)))
        for size, unit in scales:
            own = model.with_parameters(N=size, unit=unit, shift=random.uniform(0, 20), beta=1.6)
            result = se.threshold(own, t_start=t_start)
            found.append((result.verdict, result.r0, result.lyapunov.value / unit))
    verdicts, values, rates = zip(*found, strict=True)
    assert set(verdicts) == {"dies out"}
    assert np.ptp(values) < 1e-4
    assert np.ptp(rates) < 2e-3
