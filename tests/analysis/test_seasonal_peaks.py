"""An SIS model with a narrow yearly peak in contacts. R0 and the equilibrium need its mean."""

import pytest
from scipy.special import ive

import stochepi_jax as se

SIS = """
infected = ["I"]
parameters = {{ k = {k}, mean = {mean} }}
initial = {{ S = 0.99, I = 0.01 }}
define = {{ fall = "k*(1 - cos(2*pi*(t - 0.3137)))" }}
[flows]
infection = "S -> I: (0.5 + 0.3*sin(2*pi*t) + {peak}/mean)*S*I"
recovery = "I -> S: I"
"""


@pytest.mark.parametrize(
    ("peak", "mean_of"),
    [("exp(-fall)", lambda k: ive(0, k)), ("1/(1 + fall)", lambda k: (1 + 2 * k) ** -0.5)],
    ids=["von Mises", "Lorentzian"],
)
def test_the_tails_of_a_peak_count_towards_the_mean_rate(load, peak, mean_of):
    for k in (1e4, 1e6):
        model = load(SIS.format(peak=peak, k=k, mean=mean_of(k)))
        assert se.r0(model) == pytest.approx(1.5, rel=1e-5)
        assert se.equilibria(model)[-1].state["S"] == pytest.approx(1 / 1.5, rel=1e-4)
