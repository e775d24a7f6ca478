"""Which of the packets that a site is given form a pool, and which would be counted twice."""

import re
from collections.abc import Sequence

from fruda_jax.by_file import inbox
from fruda_jax.config.request import Request
from fruda_jax.privacy.packet import Packet
from fruda_jax.protocol import pool
from fruda_jax.protocol.methods import Methods
from fruda_jax.protocol.selection.consortium import may_pool
from fruda_jax.runs.diagnostics import PoolShare

OWN = "it has this site's name, whose labels count already. If it is another's, give --site"
TWICE = "it has the name of another packet, and is taken to be of the same site"


def members(packets: Sequence[Packet], request: Request) -> list[Packet]:
    """Those of the labelled sites, unless fewer than two can be pooled.

    The site reads its data as the first does, which so is the one that knows most classes and
    inputs. No posted accuracy has a say in that, nor the order in which they were given.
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


def repeated(packets: Sequence[Packet], site: str, uses_own_labels: bool) -> dict[str, PoolShare]:
    """By name. Of a site's several packets the least noisy counts, and then the latest.

    Two hospitals may both call their file data.csv. Each then has its first packet, and both count.
    """
    found: dict[str, PoolShare] = {}
    numbers: dict[str, int] = {}
    for packet in sorted(packets, key=lambda own: (own.post.noise, -own.guarantee.packets)):
        name, number = re.sub(r" \(\d+\)$", "", packet.site), packet.guarantee.packets
        is_own = uses_own_labels and name == site
        if is_own or numbers.setdefault(name, number) != number:
            found[packet.site] = PoolShare(
                packet.site, 0.0, packet.post.samples or None, OWN if is_own else TWICE
            )
    return found
