"""Traced kernels, kept between commands. JAX keeps compiled code, but traces again to find it."""

import contextlib
import functools
import hashlib
import threading
from collections.abc import Callable
from pathlib import Path

import diffrax
import equinox
import jax
import numpy as np
from jax import export

from .._base.errors import InputError
from .._base.files import replacing
from .._base.graphs import OpaqueError
from .._base.types import PyTree
from .._base.xla import compiled
from .._model.fingerprint import fingerprint, user_code_in

_PACKAGE = Path(__file__).parent.parent
_folders: list[Path] = []
_lock = threading.Lock()


def keep_in(folder: Path) -> None:
    _folders[:] = [folder]


def exported(*results: type, donated: int) -> Callable[[PyTree], PyTree]:
    """For a compiled function whose first argument is static, and which returns these tuples."""
    for kind in results:
        export.register_namedtuple_serialization(kind, serialized_name=f"stochepi.{kind.__name__}")

    def decorate(kernel: PyTree) -> PyTree:
        @functools.cache
        def found(static: PyTree, structure: PyTree, shapes: PyTree, x64: bool) -> PyTree:
            key = _key(static, (str(structure), shapes, x64))
            if key is None:
                return kernel

            def flat(*leaves: PyTree) -> PyTree:
                return kernel(static, *jax.tree.unflatten(structure, leaves))

            name = f"traced-{key}"
            traced = _fetched(_folders[0] / name, flat, shapes)

            @functools.wraps(kernel)
            def call(*arguments: PyTree) -> PyTree:
                return traced.call(*jax.tree.leaves(arguments[1:]))

            gives = (donated,) * (len(structure.children()) >= donated)
            return compiled(static_argnums=0, donate_argnums=gives)(call)

        @functools.wraps(kernel)
        def call(static: PyTree, *arguments: PyTree) -> PyTree:
            if not _folders or jax.default_backend() != "cpu":
                return kernel(static, *arguments)
            leaves, structure = jax.tree.flatten(arguments)
            shapes = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in map(jax.typeof, leaves))
            with _lock:
                chosen = found(static, structure, shapes, jax.enable_x64.value)
            return chosen(static, *arguments)

        return call

    return decorate


def _key(program: PyTree, signature: PyTree) -> str | None:
    """None if the kernel is not to be kept. JAX cannot store all that a user's code may call."""
    if any(user_code_in(program)):
        return None
    try:
        return fingerprint((program, repr(signature), _versions()), program.equations)
    except OpaqueError:
        return None


def _fetched(file: Path, function: Callable[..., PyTree], shapes: PyTree) -> export.Exported:
    with contextlib.suppress(OSError):
        content = file.read_bytes()
        if hashlib.sha256(content[32:]).digest() == content[:32]:
            return export.deserialize(bytearray(content[32:]))
    content = export.export(jax.jit(function))(*shapes).serialize()
    with contextlib.suppress(InputError), replacing(file) as temporary:
        temporary.write_bytes(hashlib.sha256(content).digest() + content)
    return export.deserialize(content)


@functools.cache
def _versions() -> tuple[str, ...]:
    source = hashlib.sha256(b"".join(map(Path.read_bytes, sorted(_PACKAGE.rglob("*.py")))))
    return source.hexdigest(), *(each.__version__ for each in (jax, diffrax, equinox, np))
