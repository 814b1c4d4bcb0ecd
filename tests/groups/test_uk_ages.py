"""An SEIR model on the UK's ages and contacts, against the final-size and branching equations."""

import numpy as np
import pytest

import stochepi_jax as se
from tests.support import ignore_accuracy, shared

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings(ignore_accuracy)]
AGES = ("0-4", "10-14", "75+")
# By the share of school contacts: R0 and growth; shares ever infected; minor outbreaks.
KNOWN = {
    1: ((2.013325, 0.142002), (0.67706, 0.69194, 0.84603, 0.39479), (0.5936, 0.4452, 0.8902)),
    0: ((1.556927, 0.083520), (0.56989, 0.49234, 0.54460, 0.35539), (0.6951, 0.6460, 0.9100)),
}


@pytest.fixture
def uk(load):
    def table(name):
        return shared(f"data/structure/uk_{name}.csv").as_posix()

    return lambda head="": load(f"""{head}
        infected = ["E", "I"]
        [groups]
        age = {{ file = "{table("population")}", column = "age" }}
        [parameters]
        school = 1
        people = {{ over = "age", file = "{table("population")}", column = "population" }}
        C = {{ over = ["age", "age"], file = "{table("contacts_all")}" }}
        D = {{ over = ["age", "age"], file = "{table("contacts_school")}" }}
        first = {{ over = "age", value = 1 }}
        [initial]
        S = "people - first"
        E = 0
        I = "first"
        R = 0
        [flows]
        infection = "S -> E: 0.035*S*((C - (1 - school)*D) @ (I/people))"
        onset = "E -> I: 0.5*E"
        recovery = "I -> R: 0.25*I"
        """)


@pytest.mark.parametrize("school", KNOWN)
def test_threshold_and_final_sizes(uk, school):
    model, (rates, shares, _) = uk().with_parameters(school=school), KNOWN[school]
    assert (se.r0(model), se.lyapunov(model).value) == pytest.approx(rates, abs=1e-4)
    run = se.simulate(model, t_end=600, dt=0.25, saves=2, paths=1, by="age")
    cells = "", *(f"[{age}]" for age in AGES)
    found = [run.mean[f"R{x}"][-1] / run.mean[f"S{x}"][0] for x in cells]
    assert found == pytest.approx(shares, rel=0.002)


@pytest.mark.parametrize("school", KNOWN)
def test_minor_outbreaks(uk, school):
    model = uk('demographic = "counts"').with_parameters(school=school)
    for age, known in zip(AGES, KNOWN[school][2], strict=True):
        seeded = model.with_parameters(first=np.array(model.groups["age"]) == age)
        found = se.extinction_probability(seeded, t_end=90, dt=0.1, paths=2048)
        assert found.low <= known <= found.high < found.low + 0.1
