"""Finds a machine's NVIDIA GPUs and deals them out to processes, before JAX takes any memory."""

import collections
import ctypes
import os
from collections.abc import Sequence
from typing import NamedTuple

from fruda_jax.runtime.errors import UserError

USUAL_MEMORY = 0.75  # the part of a GPU that JAX takes when left alone


class Share(NamedTuple):
    numbers: tuple[int, ...] = ()  # its GPUs, as this process numbers them; empty if it uses CPUs
    users: int = 1  # the number of processes on the busiest of those GPUs


class NoGpu(Exception):
    """No GPU can be used. The message says why."""


def visible() -> list[str]:
    """Each GPU's UUID. The driver is asked, since it honours CUDA_VISIBLE_DEVICES and cgroups."""
    platforms = os.environ.get("JAX_PLATFORMS", "")
    if platforms and platforms.split(",")[0] not in ("cuda", "gpu"):
        raise NoGpu(f"JAX_PLATFORMS is '{platforms}'")
    try:
        driver = ctypes.CDLL("libcuda.so.1")
    except OSError:
        raise NoGpu("there is no NVIDIA driver (libcuda.so.1)") from None
    count, device, names = ctypes.c_int(), ctypes.c_int(), []
    status = driver.cuInit(0) or driver.cuDeviceGetCount(ctypes.pointer(count))
    for number in range(count.value):
        name = ctypes.create_string_buffer(16)
        status = status or driver.cuDeviceGet(ctypes.pointer(device), number)
        status = status or driver.cuDeviceGetUuid_v2(name, device)
        names.append(name.raw.hex())
    if status or not names:
        chosen = os.environ.get("CUDA_VISIBLE_DEVICES")
        hint = "" if chosen is None else f"; CUDA_VISIBLE_DEVICES is '{chosen}'"
        raise NoGpu(f"the NVIDIA driver shows no GPU (CUDA status {status}{hint})")
    return names


def usable(device: str) -> dict[str, int]:
    """The GPUs that `--device` leaves this process: each one's number, by UUID."""
    if device == "cpu":
        return {}
    try:
        numbers = {name: number for number, name in enumerate(visible())}
    except NoGpu as reason:
        if device:
            raise UserError(
                f"a GPU was asked for, but {reason}. Make a GPU available, or run on CPUs with "
                "--device=cpu."
            ) from None
        return {}
    if not device.isdecimal():
        return numbers
    if int(device) >= len(numbers):
        raise UserError(
            f"--device is {device}, but this process sees {len(numbers)} GPUs, numbered from 0."
        )
    return {name: number for name, number in numbers.items() if number == int(device)}


def deal(views: Sequence[dict[str, int]]) -> list[Share]:
    """Deals the GPUs out to the processes, and returns each process's share.

    `views` holds what is `usable` to each process. Processes on one machine see the same UUIDs.
    Each process gets the least busy of its GPUs. Spare GPUs are dealt out too, for the embedding.
    """
    users: collections.Counter[str] = collections.Counter()
    hands: list[list[str]] = [[] for _ in views]
    choosers = sorted((i for i, view in enumerate(views) if view), key=lambda i: len(views[i]))
    for index in choosers:
        hands[index].append(min(views[index], key=lambda name: users[name]))
        users.update(hands[index])
    for name in dict.fromkeys(name for view in views for name in view if not users[name]):
        takers = [hand for hand, view in zip(hands, views, strict=True) if name in view]
        min(takers, key=len).append(name)
    return [
        Share(tuple(view[name] for name in hand), users[hand[0]]) if hand else Share()
        for hand, view in zip(hands, views, strict=True)
    ]
