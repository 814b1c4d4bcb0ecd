from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from ..._base.errors import InputError
from ..._plots.style import PLOT_SUFFIXES
from ..output import draw, reserve


def plot(
    result: str,
    /,
    *,
    plot: Annotated[str | None, Parameter(alias="--out")] = None,
    growth: bool = False,
) -> None:
    """Draw a saved result again.

    Args:
        result: A .nc file that --out wrote.
        plot: The .png, .pdf or .svg to write. Default: the result's name with .png.
        growth: Draw ln I(t)/t, from the result of `simulate`.
    """
    from ..._loading.results import load_result

    loaded, plot = load_result(result), plot or str(Path(result).with_suffix(".png"))
    reserve(plot, "--plot", PLOT_SUFFIXES)
    if growth and not hasattr(loaded, "plot_growth"):
        raise InputError(f"--growth needs the result of simulate, and {result} holds another")
    draw(loaded.plot_growth if growth else loaded.plot, plot)
