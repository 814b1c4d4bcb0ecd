from ...flags import split_names
from ...job import ANALYSIS, Analysis
from ...output import reserve
from .flags import DRAWING, DrawFlags, scenarios_in


def study(
    model: str,
    /,
    *,
    scenario: list[str] | None = None,
    sensitivity: bool = False,
    gradient: list[str] | None = None,
    per_path: str | None = None,
    checkpoint: str | None = None,
    drawing: DrawFlags = DRAWING,
    job: Analysis = ANALYSIS,
) -> None:
    """Outcomes over uncertain parameters and noise, compared between scenarios.

    Args:
        model: A built-in name, a .toml file, or `file.py:name`.
        scenario: `NAME:PARAMETER=VALUE,...`, as in `masks:cut=0.25`. Repeatable.
        sensitivity: Also give each prior's Sobol indices, and the share that is left to chance.
        gradient: Also give each outcome's derivative in these parameters: `a,b`. Repeatable.
        per_path: A .csv file to write, with a row for each path in each scenario.
        checkpoint: A file that keeps the work so far. The same command resumes from it.
    """
    loaded = job.begin(model, checkpoint)
    reserve(per_path, "--per-path", [".csv"])
    from ...._study.study import study

    own = drawing.arguments(job.changes)
    own.update(scenarios=scenarios_in(scenario or []), gradient=split_names(gradient))
    own.update(sensitivity=sensitivity, per_path=per_path)
    job.deliver("Sampling", study, loaded, checkpoint=checkpoint, **own)
