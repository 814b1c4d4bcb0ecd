from typing import Literal

from ..._base.errors import InputError
from ..flags import Number, new_infections_in, ranges
from ..job import ANALYSIS, Analysis


def sweep(
    model: str,
    /,
    *,
    vary: list[str],
    of: Literal["lyapunov", "r0", "extinction", "stationary"] = "lyapunov",
    level: Number = None,
    new_infections: list[str] | None = None,
    tolerance: Number = None,
    checkpoint: str | None = None,
    job: Analysis = ANALYSIS,
) -> None:
    """An estimate over a grid of one or two parameters; the plot is a phase diagram.

    Args:
        model: A built-in name, a .toml file, or `file.py:name`.
        vary: NAME=LO:HI:COUNT. Give it once or twice.
        of: What to estimate; stationary is the long-run mean infection. Default: lyapunov.
        level: For extinction, as in that command.
        new_infections: For r0, as in `threshold`.
        tolerance: As in the estimate's own command.
        checkpoint: A file that keeps the work so far. The same command resumes from it.
    """
    loaded = job.begin(model, checkpoint)
    import numpy as np

    from ..._analysis.sweep import MOST_POINTS, sweep
    from ..._base.numbers import whole

    axes = {
        name: np.linspace(low, high, whole(count, f"the count in --vary {name}", 1, MOST_POINTS))
        for name, (low, high, count) in ranges(vary, "--vary", "LO:HI:COUNT").items()
    }
    own = {
        "level": (level, of == "extinction"),
        "new_infections": (new_infections_in(new_infections, loaded), of == "r0"),
        "tolerance": (tolerance, of != "r0"),
    }
    for name, (value, applies) in own.items():
        if value is not None and not applies:
            raise InputError(f"--{name.replace('_', '-')} does not apply to --of {of}; drop it")
    given = {name: value for name, (value, applies) in own.items() if applies}
    job.deliver("Sweeping", sweep, of, loaded, axes, checkpoint=checkpoint, **given)
