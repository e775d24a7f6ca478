"""Starts JAX on the devices that this process was dealt, and names them."""

import os

import jax

from fruda_jax.runtime import gpus
from fruda_jax.runtime.errors import UserError

MEMORY_VARIABLES = ("XLA_CLIENT_MEM_FRACTION", "XLA_PYTHON_CLIENT_MEM_FRACTION")


def start_alone(device: str) -> str:
    """Starts JAX for a process that is the whole job. `device` is the value of --device."""
    return start(device, gpus.deal([gpus.usable(device)])[0] if device else gpus.Share())


def start(device: str, share: gpus.Share) -> str:
    """Starts JAX on this process's share of the devices, and returns a description of them.

    Call it before anything is computed: JAX reads its options once.
    """
    if share.numbers:
        jax.config.update("jax_cuda_visible_devices", ",".join(map(str, share.numbers)))
    if share.users > 1 and not any(map(os.environ.get, MEMORY_VARIABLES)):
        os.environ[MEMORY_VARIABLES[0]] = f"{gpus.USUAL_MEMORY / share.users:.4f}"
    needs_gpu = device not in ("", "cpu")
    if device:
        jax.config.update("jax_platforms", "cuda,cpu" if needs_gpu else "cpu")
    try:
        jax.local_devices(backend="cuda" if needs_gpu else None)
    except (RuntimeError, AssertionError) as error:  # it asserts if no platform is left to try
        cause = str(error) or f"JAX_PLATFORMS is '{os.environ.get('JAX_PLATFORMS')}'"
        raise UserError(
            f"JAX cannot start on a GPU: {cause.rstrip('.')}. Install this package with its [cuda] "
            "extra (FRUDA_EXTRAS=cuda for the scripts in launch/), or run with --device=cpu."
        ) from error
    if not (needs_gpu or (share.numbers and jax.default_backend() == "gpu")):
        return kind()
    shared = f", shared by {share.users} processes" * (share.users > 1)
    return f"GPU {', '.join(map(str, share.numbers))} ({kind()}){shared}"


def kind() -> str:
    """What results are computed on: "cpu", or a GPU's model."""
    return str(jax.local_devices()[0].device_kind)
