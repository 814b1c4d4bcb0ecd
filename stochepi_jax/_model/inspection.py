"""Try a user's functions once, on symbols, so that a mistake shows before any long work."""

from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp

from .._base.errors import InputError, suggest
from .._base.namespace import Namespace, UnknownNameError
from .._base.types import Numeric, PyTree
from .components.inventory import Diffusion, Drift
from .groups.given import check_shape
from .groups.layout import NO_GROUPS, Layout, Over


def check_drift(
    drift: Drift,
    compartments: Sequence[str],
    parameters: Sequence[str],
    layout: Layout,
    switches: Sequence[str] = (),
) -> None:
    if isinstance(drift, Mapping):
        raise InputError("the drift must be a function; for a dict of flows use Model.from_flows")
    rates = trial(drift, "the drift", compartments, parameters, layout)
    _check_entries(rates, "the drift", compartments, layout)
    for name in compartments:
        if name not in (*rates, *switches):
            raise InputError(f"the drift returns no rate for '{name}'; add one, even if it is 0")


def noises_of(
    diffusion: Diffusion, compartments: Sequence[str], parameters: Sequence[str], layout: Layout
) -> dict[str, list[str]]:
    """The noises, in the order that the function returns them, with the compartments they move."""
    columns = trial(diffusion, "the diffusion", compartments, parameters, layout)
    if not isinstance(columns, Mapping) or not all(
        isinstance(noise, str) and isinstance(column, Mapping) for noise, column in columns.items()
    ):
        raise InputError(
            "the diffusion must return noise -> compartment -> coefficient, "
            "such as {'B': {'I': p.sigma * y.I}}"
        )
    for noise, column in columns.items():
        _check_entries(column, f"noise '{noise}' of the diffusion", compartments, layout)
    return {noise: list(column) for noise, column in columns.items() if column}


def trial(
    function: Callable[..., object],
    what: str,
    compartments: Sequence[str],
    parameters: Sequence[str],
    layout: Layout = NO_GROUPS,
) -> PyTree:
    """What `function(t, y, p)` returns for symbolic arguments. Only names and shapes are of use."""
    if not callable(function):
        raise InputError(f"{what} must be a function of (t, y, p), not {function!r:.60}")
    returned = []

    def call(x: jax.Array) -> None:
        y = Namespace("compartment", layout.filled(compartments, x))
        returned.append(function(x, y, Namespace("parameter", layout.filled(parameters, x))))

    try:
        jax.eval_shape(call, 0.0)
    except InputError:
        raise
    except UnknownNameError as error:
        raise InputError(f"in {what}: {error}") from error
    except jax.errors.JAXTypeError as error:
        raise InputError(
            f"{what} is not a pure JAX function: use jax.numpy in place of math or numpy, "
            "and jax.numpy.where in place of if"
        ) from error
    except Exception as error:
        raise InputError(f"{what} failed with {type(error).__name__}: {error}") from error
    return returned[0]


def check_scalar(value: Numeric, what: str) -> None:
    numeric = isinstance(value, int | float) or hasattr(value, "dtype")
    if not numeric or getattr(value, "shape", ()) or jnp.iscomplexobj(value):
        raise InputError(f"{what} must be one real number, not {value!r:.60}")


def shape_of(value: Numeric, what: str) -> tuple[int, ...]:
    if not (isinstance(value, int | float) or hasattr(value, "dtype")) or jnp.iscomplexobj(value):
        raise InputError(f"{what} must be real numbers, not {value!r:.60}")
    return getattr(value, "shape", ())


def check_value(value: Numeric, what: str, layout: Layout, over: Over) -> None:
    """Refuse all but one number, or an array over these groups."""
    if layout:
        check_shape(layout, over, shape_of(value, what), what)
    else:
        check_scalar(value, what)


def _check_entries(values: object, what: str, compartments: Sequence[str], layout: Layout) -> None:
    if not isinstance(values, Mapping):
        raise InputError(
            f"{what} must return a dict keyed by compartment ({', '.join(compartments)}), "
            f"not a {type(values).__name__}"
        )
    for name, value in values.items():
        if name not in compartments:
            raise InputError(
                f"{what} returns '{name}', which has no initial value; "
                + suggest(name, compartments)
            )
        check_value(value, f"'{name}' in {what}", layout, layout.over(name))
