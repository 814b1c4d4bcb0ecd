"""Settings for the whole process, which the command line may change and the library may not."""

import atexit
import gc
import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path

import platformdirs

# Importing JAX and the package makes fewer objects than the first of these.
_OBJECTS_AT_THE_START, _OBJECTS_BETWEEN_COLLECTIONS = 500_000, 100_000
_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '([\w.-]+)'")
_occasions: list[str] = []
_statuses: list[int] = []


def begin(arguments: Sequence[str]) -> None:
    """Make a process that runs only this command start and end quickly."""
    gc.set_threshold(_OBJECTS_AT_THE_START)
    gc.callbacks.append(_spare_what_was_imported)
    # A user's Python file may set JAX up, or leave a file for Python to close.
    if not any(".py:" in argument for argument in arguments):
        _occasions.append(" ".join(arguments[:2]))
        atexit.register(_skip_teardown)


def end(status: int) -> None:
    """Say that the command is done, and with which exit status."""
    gc.freeze()
    _statuses.append(status)


def prepare_jax() -> None:
    """Keep compiled code between commands, unless the user has set up JAX's cache already."""
    import jax

    from .._runtime.kernel_files import KernelFiles

    if jax.config.values["jax_compilation_cache_dir"]:
        return
    folder = _cache_folder()
    try:
        # Compiled code is run as it is found, so the folder is private.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        files = KernelFiles(folder, *_occasions)
        from .._runtime import kernel_cache

        kernel_cache.keep_in(files)


def mends_cache(warning: str) -> bool:
    """Delete the compiled code that JAX warns it cannot read, and say whether it was ours.

    A run that is killed can leave half an entry, and JAX never writes over one.
    """
    if not (found := _UNREADABLE.match(warning)):
        return False
    import jax

    if jax.config.values["jax_compilation_cache_dir"] != str(_cache_folder()):
        return False
    try:
        for entry in _cache_folder().glob(f"{found[1]}-*-cache"):
            entry.unlink(missing_ok=True)
    except OSError:
        return False
    return True


def _cache_folder() -> Path:
    return Path(os.environ.get("STOCHEPI_CACHE_DIR") or platformdirs.user_cache_dir("stochepi"))


def _spare_what_was_imported(*_: object) -> None:
    """Those objects last, and the collector would go over them again and again."""
    gc.freeze()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    gc.callbacks.remove(_spare_what_was_imported)


def _skip_teardown() -> None:
    """Runs after the other exit handlers. Python would go on to free each module and kernel."""
    if _statuses:
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(_statuses[0])
