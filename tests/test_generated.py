"""A sample of the generated models. `python -m checks.generated` judges more."""

import pytest

from checks.generated.events import generate_eventful
from checks.generated.groups import generate_grouped
from checks.generated.invasions import generate_invasion
from checks.generated.judge import Figure, judge
from checks.generated.models import generate


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 5, 8, 9])
def test_a_generated_model_gets_the_right_answer(seed):
    outcome, reason = judge(generate(seed))
    assert outcome == "right", reason


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*is never used")
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_generated_invasion_gets_the_right_verdict(seed):
    outcome, reason = judge(generate_invasion(seed))
    assert outcome == "right", reason


@pytest.mark.slow
@pytest.mark.parametrize("seed", [9, 10, 12])
def test_a_generated_model_with_groups_gets_the_right_answer(seed):
    outcome, reason = judge(generate_grouped(seed))
    assert outcome == "right", reason


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_a_generated_model_with_events_gets_the_right_answer(seed):
    outcome, reason = judge(generate_eventful(seed))
    assert outcome == "right", reason


def test_the_judge_can_find_fault():
    assert Figure("x", 1.05, 1.04, 1.06, truth=1, noise=0.001, scale=1).is_wrong
    assert Figure("x", float("nan"), 0, 2, truth=1, noise=0.001, scale=1).is_wrong
    assert not Figure("x", 1.005, 1.004, 1.006, truth=1, noise=0, scale=1).is_wrong
