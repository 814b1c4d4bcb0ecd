"""A report as HTML. The template escapes all that it is given, except the typeset equations."""

import base64
import io
import warnings
from collections.abc import Callable
from importlib import resources

import jax
import jinja2
import matplotlib
import numpy as np
from latex2mathml.converter import convert
from matplotlib import pyplot
from matplotlib.figure import Figure

from .._base.estimate import Estimate
from .._base.numbers import rounded
from .._model.model import Model
from .._model.syntax.latex import latex_sides
from .._results.check import evidence
from .._results.ensemble import Ensemble
from .._results.parts import Parts
from .._results.stationary import Stationary
from .._results.stored import listed_settings
from .._results.text import values_text
from .._version import __version__
from . import groups


def page(model: Model, **parts: object) -> str:
    """Fill the template with the fields of a `Report`."""
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {
        "number": lambda x: f"{x:.6g}",
        "rough": lambda x: f"{x:.4g}",
        "rounded": rounded,
        "mathml": convert,
        "picture": _picture,
        "evidence": evidence,
        "settings": listed_settings,
        "values": values_text,
        "printed": _printed,
    }
    template = (resources.files("stochepi_jax._report") / "page.html").read_text(encoding="utf-8")
    return environment.from_string(template).render(
        parts,
        model=model,
        groups=groups,
        sides=latex_sides(model.about.equations),
        normal=Estimate.normal,
        versions=f"stochepi-jax {__version__} and JAX {jax.__version__}",
    )


def _printed(result: Ensemble | Stationary) -> tuple[list[str], str]:
    """The names for a result's table, and a sentence on any that are left out."""
    sizes = [x.value if isinstance(x, Estimate) else x[-1] for x in result.mean.values()]
    names = result.names
    rows, rest = Parts.of(result.record, names).printed(np.array(sizes))
    return [names[row] for row in rows], rest


def _picture(plot: Callable[[], Figure]) -> str:
    """Draw a figure as a data URL. Its text stays text, so that any alphabet can be shown."""
    stream = io.BytesIO()
    as_text = matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "stochepi"})
    with as_text, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = plot()
        figure.savefig(stream, format="svg", metadata={"Date": None})
        pyplot.close(figure)
    return f"data:image/svg+xml;base64,{base64.b64encode(stream.getvalue()).decode()}"
