"""Where files go when the user has not said."""

import os
from pathlib import Path


def cache_folder() -> Path:
    """The folder that caches decoded samples and compiled programs. Safe to delete between runs."""
    if chosen := os.environ.get("FRUDA_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "fruda_jax"
