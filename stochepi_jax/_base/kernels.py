"""Compile a function with our options, and only once."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import lax

from .graphs import Form, Graph, OpaqueError, is_traced, is_tracing
from .types import PyTree
from .xla import Result, outside_jax_cache, quick_options, usual_options

# Each one's code holds memory maps, of which a process may have only so many.
_FORMS_KEPT = 32
_runners: list[Callable[..., PyTree]] = []


class Decorator(Protocol):
    def __call__(self, function: Callable[..., Result], /) -> Callable[..., Result]: ...


@dataclass(frozen=True)
class Kernel:
    """A function for XLA to compile.

    Attributes:
        static: how many of its arguments, the first ones, are part of the code.
        donated: the place of an argument whose memory a result may take over.
        options: gives the compiler's.
    """

    function: Callable[..., PyTree]
    static: int
    donated: int | None
    options: Callable[[], dict[str, PyTree]]

    @property
    def name(self) -> str:
        return f"{self.function.__module__}.{self.function.__qualname__}"

    @functools.cached_property
    def jitted(self) -> PyTree:
        return self._jit(compiler_options=self.options())

    @functools.cached_property
    def nested(self) -> PyTree:
        """Only the outermost jit may have compiler options."""
        return self._jit()

    def compile_flat(
        self, static: PyTree, moving: PyTree
    ) -> tuple[jax.stages.Compiled, PyTree, bool]:
        """Compile it from the leaves of `moving` to those of its result.

        Also returns the result's structure, and whether it calls LAPACK.
        """
        leaves, structure = jax.tree.flatten(moving)
        owners = [k for k, x in enumerate(moving, self.static) for _ in jax.tree.leaves(x)]
        of_result = []

        def flat(*leaves: PyTree) -> list[PyTree]:
            result = self.function(*static, *jax.tree.unflatten(structure, leaves))
            of_result.append(jax.tree.structure(result))
            return jax.tree.leaves(result)

        flat.__name__ = f"{self.function.__name__}_of_leaves"
        donated = [place for place, owner in enumerate(owners) if owner == self.donated]
        jitted = jax.jit(flat, donate_argnums=donated, compiler_options=self.options())
        lowered = jitted.lower(*leaves)
        # What came from JAX's own cache would be stored without its code, so this never goes there.
        with outside_jax_cache():
            return lowered.compile(), of_result[0], "@lapack_" in lowered.as_text()

    def _jit(self, **more: PyTree) -> PyTree:
        static, donated = range(self.static), () if self.donated is None else self.donated
        return jax.jit(self.function, static_argnums=static, donate_argnums=donated, **more)


def compiled(static: int = 0, donated: int | None = None) -> Decorator:
    """`jax.jit` with our compiler options, wherever JAX allows them. See `Kernel`."""
    return _as_kernel(static, donated, usual_options)


def compiled_quickly(static: int = 0, optimised: bool = False) -> Decorator:
    """`jax.jit` for a function that takes far longer to compile than to run.

    Args:
        optimised: for long loops. It about doubles the compiling, and runs three times as fast.
    """
    return _as_kernel(static, None, lambda: quick_options(int(optimised)))


def compiled_closure(function: Callable[..., Result], *like: PyTree) -> Callable[..., Result]:
    """`jax.jit` for a function that is made afresh, around other numbers, each time it is needed.

    JAX would compile each one. Here those that differ only in their numbers share their code.

    Args:
        like: arguments of the shapes and types that it will be called with.
    """
    # Unlike one of equinox's wrappers, a partial can always be hashed.
    plain = jax.jit(functools.partial(function))
    if is_traced(like) or is_tracing():
        return plain
    graph = Graph(function, *like)
    try:
        form, numbers = Form.of(graph)
    except OpaqueError:
        return plain
    if is_traced(numbers):
        return plain

    def call(*arguments: PyTree) -> Result:
        found = _compiled_form(form)(numbers, jax.tree.leaves(arguments))
        return jax.tree.unflatten(graph.structure, found)

    return call


def call_compiled(function: Callable[..., Result], *arguments: PyTree) -> Result:
    """Call a `compiled_closure` once."""
    return compiled_closure(function, *arguments)(*arguments)


@functools.lru_cache(_FORMS_KEPT)
def _compiled_form(form: Form) -> Callable[..., list[PyTree]]:
    def closure(numbers: list[PyTree], leaves: list[PyTree]) -> list[PyTree]:
        return form(numbers, leaves)

    return jax.jit(closure, compiler_options=quick_options(1))


def run_kernels_with(runner: Callable[..., PyTree] | None) -> None:
    """Have a cache run each `Kernel` on its arguments, or with None have JAX do so."""
    _runners[:] = [runner] if runner else []


def load_lapack() -> None:
    """JAX finds LAPACK as it lowers a call to it, so a kernel that was stored would find none."""
    jax.jit(lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((1, 1), jnp.float32))


def _as_kernel(*settings: PyTree) -> Decorator:
    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        @functools.wraps(function)
        def in_full(*args: PyTree) -> Result:
            # A GPU would give a user's own matrix products about three digits.
            with jax.default_matmul_precision("highest"):
                return function(*args)

        kernel = Kernel(in_full, *settings)

        @functools.wraps(function)
        def call(*args: PyTree) -> PyTree:
            if is_traced(args) or is_tracing():
                return kernel.nested(*args)
            return _runners[0](kernel, *args) if _runners else kernel.jitted(*args)

        vars(call)["lower"] = lambda *args: kernel.jitted.lower(*args)
        return call

    return decorate
