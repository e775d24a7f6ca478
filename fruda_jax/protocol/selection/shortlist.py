"""Which candidates a target considers. It takes no traffic: all of it follows from the posts."""

import numpy as np

from fruda_jax.config.schema import Settings
from fruda_jax.protocol.peers import Peers
from fruda_jax.runtime import seeds

MEASURED_METHODS = ("expected", "ocs", "pad")
SLACK = 2.0  # a candidate this many times farther than the nearest is not worth its model's bytes


def nearest(peers: Peers, target: str, candidates: list[str], most: int) -> list[str]:
    if not (most and candidates):
        return candidates
    if peers.quiet(target):  # whom it calls must say nothing of its data: the first and the latest
        return candidates[:1] + candidates[max(1, len(candidates) - most + 1) :]
    gaps = peers.gaps(target, candidates)
    order = np.argsort(gaps, kind="stable")[:most]
    return [candidates[index] for index in order if gaps[index] <= SLACK * gaps.min()]


def shortlist(
    settings: Settings, peers: Peers, target: str, candidates: list[str], hopeful: bool = False
) -> list[str]:
    """With `hopeful`, as it would be if all candidates were trusted."""
    labelled, most = settings.labelled_names, settings.selection.shortlist
    if target in labelled:  # it builds on the one before, which knows all the classes so far
        return [name for name in labelled[: labelled.index(target)] if name in candidates][-1:]
    match settings.selection.method:
        case "expected":
            final = set(candidates if hopeful or not settings.trust.enabled else peers.final())
            # The labelled sites always stay in the running. So does the nearest, trusted or not.
            chosen = {*labelled, *nearest(peers, target, candidates, 1)}
            chosen.update(
                nearest(peers, target, [name for name in candidates if name in final], most)
            )
            return [name for name in candidates if name in chosen]
        case "none":
            return []
        case "source":
            return candidates[:1]
        case "previous":
            return candidates[-1:]
        case "random":
            rng = seeds.generator(settings.seed, target, "collaborator")
            return [candidates[rng.integers(len(candidates))]]
        case "multi":
            return candidates
    return nearest(peers, target, candidates, most)
