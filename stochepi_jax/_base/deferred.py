"""JAX and what needs it, imported at first use, so that a model file can be read without them."""

import importlib
import sys
from types import ModuleType
from typing import TYPE_CHECKING

from .types import PyTree

__all__ = ["elementary", "graphs", "is_traced", "jax", "jnp", "lax", "special", "xla"]


class _Deferred(ModuleType):
    def __getattr__(self, name: str) -> object:
        value = vars(self)[name] = getattr(importlib.import_module(self.__name__), name)
        return value


if TYPE_CHECKING:
    import jax
    import jax.numpy as jnp
    from jax import lax
    from jax.scipy import special

    from . import elementary, graphs, xla
else:
    jax, jnp, lax, special = map(_Deferred, ("jax", "jax.numpy", "jax.lax", "jax.scipy.special"))
    elementary, graphs, xla = (
        _Deferred(f"{__package__}.{name}") for name in ("elementary", "graphs", "xla")
    )


def is_traced(tree: PyTree) -> bool:
    """As in `graphs`. Nothing is traced until JAX has been imported."""
    return "jax" in sys.modules and graphs.is_traced(tree)
