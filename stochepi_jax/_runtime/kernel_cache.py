"""Compiled kernels, kept between commands. JAX keeps them too, but traces again to find one."""

import pickle
import threading
from collections.abc import Callable, Iterator

import jax

from .._base import kernels
from .._base.graphs import OpaqueError
from .._base.types import PyTree
from .._model.equations import Equations
from .._model.fingerprint import fingerprint, parts_of, user_code_in
from .kernel_files import KernelFiles, versions

# From the leaves of the arguments to the results.
Loaded = Callable[..., PyTree]


def keep_in(files: KernelFiles | None) -> None:
    """Keep the kernels of `kernels.compiled` in these files from now on, or with None stop."""
    kernels.run_kernels_with(files and KernelCache(files))


class KernelCache:
    """Runs each kernel from its file, which it first writes if there is none."""

    def __init__(self, files: KernelFiles) -> None:
        self._files = files
        self._loaded: dict[PyTree, Loaded | None] = {}
        self._locks: dict[PyTree, threading.Lock] = {}

    def __call__(self, kernel: kernels.Kernel, *arguments: PyTree) -> PyTree:
        if jax.default_backend() != "cpu" or jax.device_count() > 1:
            return kernel.jitted(*arguments)
        static, moving = arguments[: kernel.static], arguments[kernel.static :]
        leaves, structure = jax.tree.flatten(moving)
        types = tuple(jax.typeof(x).str_short() + "weak" * jax.typeof(x).weak_type for x in leaves)
        call = kernel, static, structure, types, jax.enable_x64.value
        with self._locks.setdefault(call, threading.Lock()):
            if call not in self._loaded:
                key = _key(kernel, static, structure, call[3:])
                self._loaded[call] = self._fetched(key, kernel, static, moving) if key else None
        loaded = self._loaded[call]
        return loaded(*leaves) if loaded else kernel.jitted(*arguments)

    def _fetched(self, key: str, kernel: kernels.Kernel, static: PyTree, moving: PyTree) -> Loaded:
        if stored := self._files.read(key):
            run, structure = stored.run, pickle.loads(stored.structure)
            if stored.needs_lapack:
                kernels.load_lapack()
        else:
            run, structure, needs_lapack = kernel.compile_flat(static, moving)
            self._files.write(key, run, structure, needs_lapack)
        return lambda *leaves: jax.tree.unflatten(structure, run(*leaves))


def _key(kernel: kernels.Kernel, static: PyTree, structure: PyTree, types: PyTree) -> str | None:
    """None if the kernel is not to be kept. JAX cannot store all that a user's code may call."""
    fixed = static, list(_labels_of(structure))
    found = list(_equations_in(fixed))
    if not found or any(user_code_in(fixed)):
        return None
    derived = [each.fixed_outflows for each in found]
    rest = kernel.name, str(structure), types, versions()
    try:
        return fingerprint((fixed, derived, rest), found[0].underlying or found[0])
    except OpaqueError:
        return None


def _labels_of(structure: PyTree) -> Iterator[PyTree]:
    """What the nodes of a pytree hold beside their leaves."""
    if node := structure.node_data():
        yield node[1]
    for child in structure.children():
        yield from _labels_of(child)


def _equations_in(thing: object) -> Iterator[Equations]:
    if isinstance(thing, Equations):
        yield thing
    for part in (parts_of(thing) or {}).values():
        yield from _equations_in(part)
