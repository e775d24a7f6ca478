"""Which candidates a target considers. It takes no traffic: all of it follows from the posts."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fruda_jax.config.schema import Settings
from fruda_jax.protocol.peers import Peers
from fruda_jax.runtime import seeds

# A candidate more than this many times as far as the nearest is not worth its model's bytes.
SLACK = 2.0


class Pool(NamedTuple):
    """What a shortlist is picked from."""

    settings: Settings
    peers: Peers
    target: str
    candidates: list[str]  # in arrival order
    trusted: Sequence[str]


Pick = Callable[[Pool], list[str]]


def nearest(peers: Peers, target: str, candidates: list[str], most: int) -> list[str]:
    if not (most and candidates):
        return candidates
    # Whom a quiet site calls must reveal nothing about its data, so it takes the first candidate
    # and the latest ones.
    if peers.quiet(target):
        return candidates[:1] + candidates[max(1, len(candidates) - most + 1) :]
    gaps = peers.gaps(target, candidates)
    order = np.argsort(gaps, kind="stable")[:most]
    return [candidates[index] for index in order if gaps[index] <= SLACK * gaps.min()]


def nearest_few(pool: Pool) -> list[str]:
    return nearest(pool.peers, pool.target, pool.candidates, pool.settings.selection.shortlist)


def labelled_and_nearest(pool: Pool) -> list[str]:
    """The labelled sites, the nearest site whether trusted or not, and the nearest trusted few."""
    trusted = [name for name in pool.candidates if name in pool.trusted]
    chosen = {
        *pool.settings.labelled_names,
        *nearest(pool.peers, pool.target, pool.candidates, 1),
        *nearest_few(pool._replace(candidates=trusted)),
    }
    return [name for name in pool.candidates if name in chosen]


def drawn(pool: Pool) -> list[str]:
    rng = seeds.generator(pool.settings.seed, pool.target, "collaborator")
    return [pool.candidates[rng.integers(len(pool.candidates))]]
