"""The processes that share one site. The first leads, and the others assist when it trains.

The lead's orders hold labels and weights. So they travel by a collective among these processes
alone, and the job's key-value store, which may be at another site, learns only their length.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from flax import serialization

from fruda_jax.network import pair
from fruda_jax.runtime.sharding import DataAxis

SMALLEST_PIECE, LARGEST_PIECE = 2**12, 2**26  # bytes. Powers of two, so that few sizes compile


class Team:
    def __init__(
        self,
        devices: Sequence[jax.Device],
        tell: Callable[[int], None],
        listen: Callable[[], int],
    ) -> None:
        """Forms the team over `devices`, of which the lead's come first.

        The lead passes each order's length to `tell`, and each assistant gets it from `listen`.
        """
        self.axis, self._tell, self._listen = DataAxis(tuple(devices)), tell, listen
        firsts: dict[int, jax.Device] = {}
        for device in devices:
            firsts.setdefault(device.process_index, device)
        self._firsts = tuple(firsts.values())
        # A group's first collective fails if one member is late, and all are here now.
        self._broadcast(b"", 1)

    def order(self, *items: Any) -> None:
        """Sends texts and arrays from the lead to every assistant."""
        content = serialization.msgpack_serialize(jax.device_get(list(items)))
        self._tell(len(content))
        self._broadcast(content, len(content))

    def dismiss(self) -> None:
        self._tell(0)

    def orders(self) -> Iterator[Any]:
        """Yields the items of each order to an assistant, until it is dismissed."""
        while length := self._listen():
            yield serialization.msgpack_restore(self._broadcast(b"", length))

    def _broadcast(self, content: bytes, length: int) -> bytes:
        """Broadcasts the lead's bytes, as a sum to which the assistants add zeros."""
        size = int(np.clip(1 << (length - 1).bit_length(), SMALLEST_PIECE, LARGEST_PIECE))
        pieces = []
        for start in range(0, length, size):
            own = np.frombuffer(content[start : start + size].ljust(size, b"\0"), np.uint8)
            pieces.append(pair.across_devices(_sum, self._firsts, [own], "data")[0].tobytes())
        return b"".join(pieces)[:length]


def _sum(x: jax.Array) -> jax.Array:
    return jax.lax.psum(x, "data")
