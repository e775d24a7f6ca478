"""Which candidates a target considers. It takes no traffic: all of it follows from the board."""

import numpy as np

from fruda_jax.protocol.board import Board
from fruda_jax.protocol.job import Job

MEASURED_METHODS = ("ocs", "pad")
SLACK = 2.0  # a candidate this many times farther than the nearest is not worth its model's bytes


def nearest(board: Board, target: str, pool: list[str], most: int) -> list[str]:
    if not most:
        return pool
    gaps = board.gaps(target, pool)
    order = np.argsort(gaps, kind="stable")[:most]
    return [pool[index] for index in order if gaps[index] <= SLACK * gaps.min()]


def shortlist(job: Job, target: str, pool: list[str]) -> list[str]:
    match job.settings.selection.method:
        case "none":
            return []
        case "source":
            return pool[:1]
        case "previous":
            return pool[-1:]
        case "random":
            return [pool[job.rng(target, "collaborator").integers(len(pool))]]
        case "multi":
            return pool
    return nearest(job.board, target, pool, job.settings.selection.shortlist)


def next_arrivals(job: Job) -> dict[str, list[str]]:
    """The next target with its shortlist, and any after it that can adapt at the same time.

    A later target joins if it would shortlist no domain whose fate is still open, even were they
    all trusted. Its hop is then the very one that it would have had by waiting.
    """
    arrived, candidates = job.board.arrived(), job.board.candidates()
    waiting = job.settings.names[len(arrived) :]
    together = {target: shortlist(job, target, candidates) for target in waiting[:1]}
    if job.settings.selection.method != "random":  # whose draw depends on the number of candidates
        for target in waiting[1 : job.runtime.placement.count]:
            chosen = shortlist(job, target, [*arrived, *together])
            if not set(chosen) <= set(candidates):
                break
            together[target] = chosen
    return together
