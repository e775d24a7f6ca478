"""What carries a site's calls: one process, `jax.distributed` or a hub. It only moves bytes.

Kinds of message, their checks, codecs and counting are `link.Link`'s, the same over all three.
"""

from typing import Protocol, runtime_checkable

import numpy as np

from fruda_jax.runtime.errors import PeerError

WIRE_VERSION = 2  # the version of the frames, and of what the parties say in them
# A frame carries the version in which its kind last changed. So sites that send none of these
# still work with those of version 1, whose integer codes had a scale for each sender.
CHANGED_IN = dict.fromkeys(
    ("checkpoint", "discriminator_gradient", "critic_gradient", "critic_reading"), 2
)


class HopFailed(PeerError):
    """A peer is away, died, hung up or sent a bad message. The text is never sent to a peer."""

    peer = ""  # filled in by the link


class Wire(Protocol):
    """One end of a call. Frames arrive whole, once and in order, or HopFailed is raised."""

    @property
    def peer(self) -> str:
        """The site at the other end. The transport vouches for the name."""
        ...

    async def send(self, frame: bytes) -> None:
        """Sends a frame, and does not wait for it to be read.

        In a sync both ends send, then both receive.
        """
        ...

    async def receive(self, most: int) -> bytes:
        """The next frame. One of more than `most` bytes may be refused before it is whole."""
        ...

    async def close(self) -> None:
        """Ends the call, and never raises.

        The peer still gets the frames that were sent, and then HopFailed.
        """
        ...


@runtime_checkable
class AveragingWire(Protocol):
    """A wire whose two ends can enter one `lax.pmean`, which then carries their vectors."""

    async def mean(self, vector: np.ndarray) -> np.ndarray: ...


class Transport(Protocol):
    """One site's way to the others. Several of its calls may be open at once."""

    @property
    def site(self) -> str: ...

    @property
    def tolerant(self) -> bool:
        """Whether a failed hop is passed over, as under a hub, or stops the job."""
        ...

    async def dial(self, peer: str) -> Wire:
        """Opens a call. If the peer is away, this or the wire's first use raises HopFailed."""
        ...

    async def accept(self) -> Wire:
        """Waits for the next site that dials this one."""
        ...
