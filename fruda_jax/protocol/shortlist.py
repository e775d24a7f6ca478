"""Which candidates a target considers. It takes no traffic: all of it follows from the board."""

import numpy as np

from fruda_jax import seeds
from fruda_jax.config.schema import Settings
from fruda_jax.protocol.board import Board

MEASURED_METHODS = ("ocs", "pad")
SLACK = 2.0  # a candidate this many times farther than the nearest is not worth its model's bytes


def nearest(board: Board, target: str, pool: list[str], most: int) -> list[str]:
    if not (most and pool):
        return pool
    if board.quiet(target):  # whom it calls must say nothing of its data: the first and the latest
        return pool[:1] + pool[max(1, len(pool) - most + 1) :]
    gaps = board.gaps(target, pool)
    order = np.argsort(gaps, kind="stable")[:most]
    return [pool[index] for index in order if gaps[index] <= SLACK * gaps.min()]


def shortlist(settings: Settings, board: Board, target: str, pool: list[str]) -> list[str]:
    match settings.selection.method:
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
    return nearest(board, target, pool, settings.selection.shortlist)
