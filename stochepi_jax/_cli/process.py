"""Settings for the whole process, which the command line may change and the library may not."""

import os
from pathlib import Path

import platformdirs


def prepare_jax() -> None:
    """Keep compiled code between commands, unless the user has set up JAX's cache already."""
    import jax

    from .._runtime import kernel_cache

    if jax.config.values["jax_compilation_cache_dir"]:
        return
    folder = Path(os.environ.get("STOCHEPI_CACHE_DIR") or platformdirs.user_cache_dir("stochepi"))
    try:
        # Compiled code is run as it is found, so the folder is private.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        kernel_cache.keep_in(folder)
