"""Which candidates a target considers. It takes no traffic: all of it follows from the board."""

import numpy as np

from fruda_jax import seeds
from fruda_jax.config.schema import Settings
from fruda_jax.protocol.board import Board

MEASURED_METHODS = ("expected", "ocs", "pad")
SLACK = 2.0  # a candidate this many times farther than the nearest is not worth its model's bytes


def nearest(board: Board, target: str, pool: list[str], most: int) -> list[str]:
    if not (most and pool):
        return pool
    if board.quiet(target):  # whom it calls must say nothing of its data: the first and the latest
        return pool[:1] + pool[max(1, len(pool) - most + 1) :]
    gaps = board.gaps(target, pool)
    order = np.argsort(gaps, kind="stable")[:most]
    return [pool[index] for index in order if gaps[index] <= SLACK * gaps.min()]


def shortlist(
    settings: Settings, board: Board, target: str, pool: list[str], hopeful: bool = False
) -> list[str]:
    """With `hopeful`, as it would be if all of the pool were trusted."""
    labelled, most = settings.labelled_names, settings.selection.shortlist
    if target in labelled:  # it builds on the one before, which knows all the classes so far
        return [name for name in labelled[: labelled.index(target)] if name in pool][-1:]
    match settings.selection.method:
        case "expected":
            settled = set(pool if hopeful or not settings.trust.enabled else board.settled())
            # The labelled sites always stay in the running. So does the nearest, trusted or not.
            chosen = {*labelled, *nearest(board, target, pool, 1)}
            chosen.update(nearest(board, target, [name for name in pool if name in settled], most))
            return [name for name in pool if name in chosen]
        case "none":
            return []
        case "source":
            return pool[:1]
        case "previous":
            return pool[-1:]
        case "random":
            rng = seeds.generator(settings.seed, target, "collaborator")
            return [pool[rng.integers(len(pool))]]
        case "multi":
            return pool
    return nearest(board, target, pool, most)
