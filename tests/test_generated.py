"""A sample of the generated models. `python -m checks.generated` judges more."""

import pytest

from checks.generated.judge import Figure, judge


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 5, 8, 9])
def test_a_generated_model_gets_the_right_answer(seed):
    _, outcome, reason = judge(seed)
    assert outcome == "right", reason


def test_the_judge_can_find_fault():
    assert Figure("x", 1.05, 1.04, 1.06, truth=1, noise=0.001, scale=1).is_wrong
    assert Figure("x", float("nan"), 0, 2, truth=1, noise=0.001, scale=1).is_wrong
    assert not Figure("x", 1.005, 1.004, 1.006, truth=1, noise=0, scale=1).is_wrong
