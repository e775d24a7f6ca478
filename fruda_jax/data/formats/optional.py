"""Libraries that are not installed with this package on every Python."""

import importlib
from pathlib import Path
from typing import Any

from fruda_jax.runtime.errors import UserError


def library_for(path: Path, module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise UserError(
            f"{path}: reading it needs {module.replace('_', '-')}, which comes with this package "
            "only up to Python 3.14. Install it yourself, or use Python 3.14 or earlier."
        ) from error
