"""The frames that a call between two sites is cut into. Each is encrypted with its header."""

import enum
import struct
from typing import NamedTuple

from fruda_jax.hub.wire.names import PROTOCOL

CHUNK = 2**16
LARGEST_FRAME = CHUNK + 1024
_HEADER = struct.Struct("!BB8s8s8sQ")


class Type(enum.IntEnum):
    OPEN = 0  # its body is the call's purpose
    PART = 1  # a part of a message
    LAST = 2  # the part that completes a message
    PULSE = 3  # the sender is alive, and has nothing to say yet
    END = 4
    REFUSED = 5  # not in sequence. Its body is one of a few fixed words, never an error's text


class Frame(NamedTuple):
    type: Type
    # A run id names one process of a site, so no frame can be replayed to a later process, or
    # reflected back to its sender.
    to_run: bytes
    from_run: bytes
    call: bytes
    number: int
    body: bytes = b""

    def pack(self) -> bytes:
        return _HEADER.pack(PROTOCOL, *self[:-1]) + self.body


def unpack(packed: bytes) -> Frame:
    if len(packed) < _HEADER.size or packed[0] != PROTOCOL:
        raise ValueError("not a frame of this protocol")
    _, kind, to_run, from_run, call, number = _HEADER.unpack_from(packed)
    return Frame(Type(kind), to_run, from_run, call, number, packed[_HEADER.size :])
