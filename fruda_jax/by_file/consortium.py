"""Which of the packets that a site is given form a pool."""

from collections.abc import Sequence

from fruda_jax.by_file import inbox
from fruda_jax.config.request import Request
from fruda_jax.privacy.packet import Packet
from fruda_jax.protocol import pool
from fruda_jax.protocol.methods import Methods
from fruda_jax.protocol.selection.consortium import may_pool


def members(packets: Sequence[Packet], request: Request) -> list[Packet]:
    """The labelled sites' packets that can be pooled, or none if fewer than two can.

    The site reads its data as the first packet does, so the one with the most classes and inputs
    comes first. Neither a posted accuracy nor the order in which they were given affects that.
    """
    labelled = [packet for packet in packets if not packet.origin and packet.profile]
    if len(labelled) < 2:
        return []
    found = [
        own for own in labelled if may_pool(Methods(inbox.settings_of(own, request), own.task))
    ]
    found.sort(key=lambda own: (own.post.noise, -own.post.samples, own.site))
    found.sort(key=lambda own: (len(own.task.classes), own.task.shape[0]), reverse=True)
    found = [own for own in found if pool.is_poolable(found[0].task, own.task)]
    return found if found[1:] else []
