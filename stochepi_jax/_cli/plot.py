from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from .output import draw


def plot(result: str, /, *, plot: Annotated[str | None, Parameter(alias="--out")] = None) -> None:
    """Draw a saved result again.

    Args:
        result: A .nc file that --out wrote.
        plot: The .png, .pdf or .svg to write. Default: the result's name with .png.
    """
    from .._results.load import load_result

    draw(load_result(result), plot or str(Path(result).with_suffix(".png")))
