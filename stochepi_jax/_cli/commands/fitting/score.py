from ...output import OutputFlags


def score(
    forecasts: str,
    truth: str,
    /,
    *,
    baseline: str | None = None,
    log: bool = False,
    target: str | None = None,
    value: str | None = None,
    output: OutputFlags | None = None,
) -> None:
    """Score forecasts in a hub's format, from any tool, against what happened.

    Args:
        forecasts: A table with the hub's eight columns.
        truth: A table with a date, a value and, for several places, a location.
        baseline: Other forecasts, which the relative score is a share of.
        log: Score log(1 + x), so that large and small counts weigh alike.
        target: The one to score, in a file that has several.
        value: The truth's column, if it is not called value or observation.
    """
    output = output or OutputFlags()
    output.check()
    from ...._scoring.score import score

    output.deliver(score(forecasts, truth, baseline=baseline, log=log, target=target, value=value))
