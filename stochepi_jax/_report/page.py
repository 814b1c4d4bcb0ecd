"""A report as HTML. The template escapes all that it is given, except the typeset equations."""

import base64
import io
import warnings
from collections.abc import Callable
from importlib import resources

import jax
import jinja2
import matplotlib
from latex2mathml.converter import convert
from matplotlib import pyplot
from matplotlib.figure import Figure

from .._base.estimate import Estimate, rounded
from .._model.model import Model
from .._model.syntax.latex import latex_sides
from .._results.check import evidence
from .._results.stored import listed_settings
from .._version import __version__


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
    }
    template = (resources.files("stochepi_jax._report") / "page.html").read_text(encoding="utf-8")
    return environment.from_string(template).render(
        parts,
        model=model,
        sides=latex_sides(model.about.equations),
        normal=Estimate.normal,
        versions=f"stochepi-jax {__version__} and JAX {jax.__version__}",
    )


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
