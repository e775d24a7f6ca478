"""Keeps compiled programs on disk, so that later runs start sooner."""

import contextlib

import jax

from fruda_jax.runtime.paths import cache_folder


def keep_compiled_programs() -> None:
    if jax.config.values["jax_compilation_cache_dir"]:  # the user's own choice stands
        return
    with contextlib.suppress(OSError):  # an unwritable cache only costs time
        folder = cache_folder() / "compiled"
        folder.mkdir(parents=True, exist_ok=True)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
