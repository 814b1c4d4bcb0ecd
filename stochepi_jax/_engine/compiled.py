"""`jax.jit` with our compiler options, wherever JAX allows them."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from .._core.numbers import is_traced

_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    # Each core has a tile of its own, so XLA's sharing of work among threads only costs time.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        # Only the outermost jit may have compiler options.
        outermost = jax.jit(function, compiler_options=_CPU_OPTIONS, **options)
        nested = jax.jit(function, **options)

        @functools.wraps(function)
        def call(*args: Any) -> Any:
            return (nested if is_traced(args) else outermost)(*args)

        vars(call)["lower"] = outermost.lower
        return call

    return decorate
