"""Domain adaptation across sites that cannot share data.

The names in `__all__` and the commands are the public interface. Submodules may change, apart
from `fruda_jax.extend` and what else docs/extending.md names.
"""

import importlib
from typing import TYPE_CHECKING, Any

from fruda_jax.runtime import moved
from fruda_jax.runtime.errors import DataWarning, UserError

if TYPE_CHECKING:
    from fruda_jax.api.estimators import SiteAdapter, SiteRegressor
    from fruda_jax.api.functions import (
        ArrayData,
        DomainModel,
        RunResults,
        adapt_model,
        describe_packet,
        load_model,
        run,
        share_model,
    )
    from fruda_jax.config.loading import load_config

__version__ = "0.8.0"
__all__ = [
    "ArrayData",
    "DataWarning",
    "DomainModel",
    "RunResults",
    "SiteAdapter",
    "SiteRegressor",
    "UserError",
    "adapt_model",
    "describe_packet",
    "load_config",
    "load_model",
    "run",
    "share_model",
]


def __getattr__(name: str) -> Any:
    """JAX is imported on first use, which keeps `--help` and config errors quick."""
    if name not in __all__:
        raise AttributeError(f"module 'fruda_jax' has no attribute '{name}'")
    module = "config.loading" if name == "load_config" else "api.functions"
    module = "api.estimators" if name.startswith("Site") else module
    return getattr(importlib.import_module(f"fruda_jax.{module}"), name)


moved.install()
