"""What can be said of this machine without starting JAX, which may be what is broken."""

import os
import platform
import tempfile
from importlib import metadata

from fruda_jax import __version__
from fruda_jax.runtime import gpus
from fruda_jax.runtime.errors import UserError
from fruda_jax.runtime.paths import cache_folder

LIBRARIES = ("jax", "jaxlib", "flax", "optax", "orbax-checkpoint", "numpy")
PLUGINS = ("jax-cuda12-plugin", "jax-cuda13-plugin")
VARIABLES = ("JAX_", "XLA_", "NCCL_", "CUDA_VISIBLE_DEVICES")


def findings() -> dict[str, str]:
    settings = [f"{k}={v}" for k, v in sorted(os.environ.items()) if k.startswith(VARIABLES)]
    return {
        "fruda_jax": __version__,
        "python": f"{platform.python_version()} on {platform.platform()}",
        "libraries": ", ".join(f"{name} {_version(name) or 'is missing'}" for name in LIBRARIES),
        "variables": " ".join(settings) or "none set for JAX, XLA, NCCL or CUDA",
        "gpus": _gpus(),
        "cache": _cache(),
        "hub": _hub(),
    }


def site_names(processes: int) -> list[str]:
    """The names of the checks' synthetic sites: one for each process, and at least two."""
    return [f"site{index}" for index in range(max(processes, 2))]


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def _gpus() -> str:
    try:
        found = f"the driver shows {len(gpus.visible())}"
    except gpus.NoGpu as reason:
        found = f"none, as {reason}"
    plugins = [f"{name} {version}" for name in PLUGINS if (version := _version(name))]
    return f"{found}; {', '.join(plugins) or 'the [cuda] extra is not installed'}"


def _cache() -> str:
    folder = cache_folder()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        return f"{folder} cannot be written ({error.strerror}); set FRUDA_CACHE to another folder"
    return str(folder)


def _hub() -> str:
    from fruda_jax.hub.operator.nats_server import find_program

    try:
        return find_program()
    except UserError:
        return "no nats-server, which only `hub serve` needs"
