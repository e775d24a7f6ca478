"""Tells glibc to reuse freed memory.

XLA allocates scratch space at every call. By default glibc hands it back to the kernel each time,
and faulting the pages in again can cost more than the call's arithmetic.
"""

import ctypes
import platform
import sys

_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD = -1, -2, -3
_MEGABYTE = 2**20


def reuse_freed_memory() -> None:
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 32 * _MEGABYTE)  # the most that it accepts
        mallopt(_M_TRIM_THRESHOLD, 256 * _MEGABYTE)
        mallopt(_M_TOP_PAD, 64 * _MEGABYTE)


def return_freed_memory() -> None:
    """Returns Arrow's and glibc's free memory to the kernel, after a large file has been read.

    Arrow would otherwise keep its buffers, which XLA cannot use.
    """
    if arrow := sys.modules.get("pyarrow"):
        arrow.default_memory_pool().release_unused()
        if platform.libc_ver()[0] == "glibc":
            ctypes.CDLL(None).malloc_trim(0)
