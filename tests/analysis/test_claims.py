import numpy as np
import pytest

import stochepi_jax as se
from stochepi_jax._papers import cases
from tests.support import gbm, ignore_accuracy

pytestmark = pytest.mark.filterwarnings(ignore_accuracy)
HOLDS, NOT = "holds", "not applicable"
EXAMPLES = cases.siqs_examples()


def verdicts(model, **options):
    return list(se.check_claims(model, **options).verdicts.values())


def measured(model, then, **options):
    (claim,) = se.check_claims(model.with_claims(se.Claim("c", then=then)), **options)
    return claim.verdict, [se.Estimate.among(row["left"]) for row in claim.conclusions]


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (EXAMPLES["6.1b"], [HOLDS, HOLDS, NOT, NOT, NOT]),
        (EXAMPLES["6.1c"], [HOLDS, NOT, HOLDS, NOT, NOT]),
        (EXAMPLES["6.2b"], [HOLDS, NOT, NOT, HOLDS, HOLDS]),
        (se.models.siqs().with_initial(S=30), [NOT] * 5),
        (se.models.sir_saturated(), [NOT] * 3),
        (se.models.sir_saturated(**cases.SATURATED_1_HOLDS | {"sigma2": 1.5}), [HOLDS, HOLDS, NOT]),
        (se.models.sir_saturated(**cases.SATURATED_1_FAILS), ["violated", NOT, NOT]),
        (se.models.sir_saturated(**cases.SATURATED_2_HOLDS), [NOT, NOT, HOLDS]),
        (se.models.sir_saturated(**cases.SATURATED_2_FAILS), [NOT, NOT, "violated"]),
        (cases.mutation_figures()[3], [HOLDS, NOT]),
        (cases.mutation_figures()[4], [NOT, NOT]),
        (se.models.sir_mutation(beta1=1.5), [NOT, "undecided"]),
        (se.models.sir_proportional(), [NOT]),
        (se.models.sir_proportional(beta=0.5), [HOLDS]),
        (se.models.siri(), [NOT, HOLDS]),
        (se.models.siri(lam=0.09), [HOLDS, NOT]),
    ],
    ids=lambda each: each.name if isinstance(each, se.Model) else "",
)
@pytest.mark.slow
def test_each_theorem_where_it_holds_fails_and_does_not_apply(model, expected):
    assert verdicts(model, paths=256, dt=0.02) == expected


def test_the_theorems_numbers_are_those_of_the_papers():
    first = se.models.sir_saturated(**cases.SATURATED_1_FAILS)
    assert cases.named_in(first, "Theorem 1, as printed", "bound") == pytest.approx(-0.15)
    second = se.models.sir_saturated(**cases.SATURATED_2_FAILS)
    (endemic,) = (each.state for each in se.equilibria(second) if not each.disease_free)
    for name, value in endemic.items():
        assert cases.named_in(second, "Theorem 2", f"{name}e") == pytest.approx(value)
    assert cases.named_in(EXAMPLES["6.1c"], "Theorem 5.1", "R0s") == pytest.approx(
        0.70823, abs=1e-5
    )


def _reverting(t, y, p):
    return {"X": p.a - y.X}


def _proportional(t, y, p):
    return {"B": {"X": p.s * y.X}}


REVERTING = se.Model(
    _reverting, _proportional, {"a": 2, "s": 0.3}, {"X": 1}, run={"t_end": 20, "dt": 0.05}
)


@pytest.mark.heavy
def test_a_tight_claim_is_never_violated_and_a_false_one_is():
    tight = [se.Claim("above", then="average(X) >= a"), se.Claim("below", then="average(X) <= a")]
    found = [verdicts(REVERTING.with_claims(*tight), seed=seed) for seed in range(100)]
    assert "violated" not in np.ravel(found)
    assert (np.array(found) == HOLDS).mean() > 0.97
    assert measured(REVERTING, "average(X) <= 0.97*a")[0] == "violated"
    assert measured(REVERTING, "average(X) < a")[0] == "undecided"


def test_a_limit_that_is_approached_slowly_is_not_violated():
    model = se.Model(lambda t, y, p: {"I": -(y.I**3)}, None, {}, {"I": 1}, run={"dt": 0.1})
    assert measured(model, "average(I) <= 0")[0] != "violated"


def test_growth_is_measured_far_below_the_smallest_float():
    verdict, (rate,) = measured(gbm(r=-8, s=1), "growth(I) == r - s^2/2", dt=0.002)
    assert verdict == HOLDS
    assert abs(rate.value + 8.5) < 4 * rate.stderr + abs(rate.step_error)


@pytest.mark.slow
def test_a_set_that_paths_leave_is_not_invariant():
    assert measured(REVERTING, "always(X > 0)")[0] == HOLDS
    for ceiling in (3, 4):
        assert measured(REVERTING, f"always(0 < X < {ceiling})")[0] == "violated"


def test_conditions_may_be_measured_and_joined():
    claims = [
        se.Claim("a", "average(X) > 3 or s > 1", "a < 0"),
        se.Claim("b", "not average(X) > 3", "initial(2*X) == a"),
        se.Claim("c", "a < 2", "a < 0"),
    ]
    assert verdicts(REVERTING.with_claims(*claims)) == [NOT, HOLDS, NOT]


@pytest.mark.slow
def test_a_search_finds_a_counterexample_and_the_share_that_a_theorem_leaves_out(tmp_path):
    cautious = se.Claim("cautious", "r < 0", "lyapunov < 0")
    wrong = se.Claim("wrong", "r < s^2/2 + 0.02", "lyapunov < 0")
    model = gbm(run={"t_end": 2}).with_claims(cautious, wrong)
    check = se.check_claims(model, search={"r": (-1, 1), "s": (0, 1)})
    (found,) = check.counterexamples
    p = found.parameters
    assert found.claim == "wrong"
    assert 0 < p["r"] - p["s"] ** 2 / 2 < 0.02
    shares = check.search["claims"][0]
    assert shares["applies"]["low"] < 1 / 2 < shares["applies"]["high"]
    assert shares["true_but_silent"]["low"] < 1 / 12 < shares["true_but_silent"]["high"]
    check.save(tmp_path / "check.nc")
    assert repr(se.load_result(tmp_path / "check.nc")) == repr(check)


FILE = """
infected = ["I"]
[parameters]
r = 0.1
s = 0.5
[initial]
I = 1
[define]
rate = "r - s^2/2"
twice = "2*I"
[equations]
dI = "r*I dt + s*I dB"
[[claim]]
"""


def test_the_command_shows_conditions_bound_and_verdict(stochepi, tmp_path):
    claim = 'name = "Mine"\nif = "rate < 0"\nthen = "lyapunov ≤ b"\nlet = { b = "rate" }'
    (tmp_path / "m.toml").write_text(FILE + claim, encoding="utf-8")
    done = stochepi("check m.toml --t-end 2 --plot c.png --out c.csv")
    assert all(text in done.out for text in ("Mine: HOLDS", "-0.025 against 0", "not proof"))
    found = stochepi("check m.toml --set s=0.1 --json").json
    assert [(x["name"], x["verdict"]) for x in found["claims"]] == [("Mine", NOT)]
    assert found["counterexamples"] == []


@pytest.mark.parametrize(
    ("claim", "message"),
    [
        ('then = "lyapunof < 0"', "did you mean 'lyapunov'"),
        ('then = "I < 1"', r"average\(I\)"),
        ('then = "twice < 1"', "changes along a path"),
        ('then = "lyapunov"', "neither true nor false"),
        ('if = "r < 0"', "no conclusion"),
        ('then = "average(average(I)) < 1"', "itself measured"),
        ('then = "growth(2*I) < 1"', "a sum such as"),
        ('then = "endemic(r) < 1"', "takes a compartment"),
        ('then = "stationary > 0"', "true or false"),
        ('then = "a < 0"\nlet = { a = "initial(b)", b = "a" }', "circular"),
        ('than = "r < 0"', "did you mean 'then'"),
    ],
)
def test_a_faulty_claim_is_refused_with_the_fix(load, claim, message):
    with pytest.raises(se.InputError, match=message):
        load(FILE + claim)
