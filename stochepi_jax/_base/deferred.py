"""JAX, imported at its first use, so that a mistake in a model file is reported at once."""

import importlib
import sys
from types import ModuleType
from typing import TYPE_CHECKING

from .types import PyTree

__all__ = ["is_traced", "jax", "jnp"]


class _Deferred(ModuleType):
    def __getattr__(self, name: str) -> object:
        value = vars(self)[name] = getattr(importlib.import_module(self.__name__), name)
        return value


if TYPE_CHECKING:
    import jax
    import jax.numpy as jnp

    from . import graphs
else:
    jax, jnp, graphs = map(_Deferred, ("jax", "jax.numpy", f"{__package__}.graphs"))


def is_traced(tree: PyTree) -> bool:
    """As in `graphs`. Nothing is traced until JAX has been imported."""
    return "jax" in sys.modules and graphs.is_traced(tree)
