"""The kinds of message that may cross between two domains, and their totals."""

import collections
from collections.abc import Iterable
from typing import NamedTuple

# Each kind, with the heading that it is counted under. docs/privacy.md says what each holds.
KINDS = {
    "request": "weights",  # the few bytes that open a call: its purpose, and attempts' numbers
    "checkpoint": "weights",  # a few bytes an epoch, by which the sides of a hop save together
    "packet": "weights",  # a packet that travels as a file
    "model": "weights",
    "classifier": "weights",
    "moments": "selection",
    "feature_mean": "selection",
    "critic_gradient": "selection",
    "critic_reading": "selection",
    "choice": "selection",  # in runs of version 0.1 alone
    "profile": "sync",
    "class_mix": "sync",  # in runs of version 0.2 and before alone
    "discriminator_gradient": "sync",
    # Only the baselines that sync.method names send these.
    "features": "sync",
    "feature_gradient": "sync",
    "encoder_gradient": "sync",
}
QUIET_KINDS = ("request",)  # all that a quiet site may send: nothing in them comes from its data


class Entry(NamedTuple):
    kind: str
    sender: str
    receiver: str
    bytes: int


def totals(entries: Iterable[Entry]) -> dict[str, int]:
    sums = {"selection": 0, "weights": 0, "sync": 0}
    for entry in entries:
        sums[KINDS[entry.kind]] += entry.bytes
    return sums


def merged(entries: Iterable[Entry]) -> list[Entry]:
    """Sums the entries' bytes into one entry for each kind, sender and receiver."""
    sums: collections.Counter[tuple[str, str, str]] = collections.Counter()
    for kind, sender, receiver, size in entries:
        sums[kind, sender, receiver] += size
    return [Entry(*route, size) for route, size in sums.items()]
