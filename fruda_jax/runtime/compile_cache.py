"""Keeps compiled programs on disk, and limits how many a long-lived process keeps in memory."""

import contextlib
from pathlib import Path

import jax

from fruda_jax.runtime.paths import cache_folder

_MAPS, _MAP_LIMIT = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")


def keep_compiled_programs() -> None:
    if jax.config.values["jax_compilation_cache_dir"]:  # the user's own choice stands
        return
    with contextlib.suppress(OSError):  # an unwritable cache only costs time
        folder = cache_folder() / "compiled"
        folder.mkdir(parents=True, exist_ok=True)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def make_room_for_programs() -> None:
    """Clears JAX's caches in memory if this process has used half of its memory mappings.

    JAX keeps every compiled program loaded, and each kernel of a CPU program takes mappings of its
    own: several hundred for each new number of columns. Linux allows a process 65,530 by default,
    and XLA crashes when they run out. Cleared programs are compiled again on their next call.
    """
    try:
        used, limit = _MAPS.read_bytes().count(b"\n"), int(_MAP_LIMIT.read_text())
    except OSError:  # not Linux
        return
    if used > limit // 2:
        jax.clear_caches()
