"""When an untrusted domain tries again, and with whom."""

import numpy as np

from fruda_jax.config.schema import Settings
from fruda_jax.protocol.board import Board
from fruda_jax.protocol.shortlist import MEASURED_METHODS, nearest

# A domain has few tries, so a candidate must be clearly nearer than those that failed, or about
# as near as a hop that has worked. The second catches a failure that only looked near.
CLEARLY_NEARER = 0.8
ABOUT_AS_NEAR = 1.3


def chance(
    settings: Settings, board: Board, target: str, candidates: list[str]
) -> tuple[float, list[str]] | None:
    """For an untrusted target, the gap to its nearest promising candidate, and its shortlist."""
    if not (settings.revisit and settings.trust.enabled):
        return None
    # A quiet site never asks again, which would tell others that its hop had failed.
    if settings.selection.method not in MEASURED_METHODS or board.quiet(target):
        return None
    tried = board.tried(target)
    if board.current(target).trusted or len(tried) > settings.trust.revisits:
        return None
    failed = board.gaps(target, tried).min(initial=np.inf)
    limit = max(CLEARLY_NEARER * failed, ABOUT_AS_NEAR * _reach(board))
    gaps = dict(zip(candidates, board.gaps(target, candidates), strict=True))
    promising = [name for name, gap in gaps.items() if gap <= limit and name not in tried]
    if not promising:
        return None
    gap = float(min(gaps[name] for name in promising))
    return gap, nearest(board, target, promising, settings.selection.shortlist)


def next_revisit(settings: Settings, board: Board) -> tuple[str, list[str]] | None:
    """The untrusted domain with the nearest promising candidate, and its shortlist."""
    candidates = board.candidates()
    chances = [
        (found[0], target, found[1])
        for target in board.arrived()
        if (found := chance(settings, board, target, candidates))
    ]
    return min(chances)[1:] if chances else None


def _reach(board: Board) -> float:
    """The longest hop that has ended in trust."""
    hops = [board.current(name) for name in board.candidates()]
    gaps = [board.gaps(hop.domain, [hop.collaborator]) for hop in hops if hop.collaborator]
    return float(max((gap.max(initial=0) for gap in gaps), default=0))
