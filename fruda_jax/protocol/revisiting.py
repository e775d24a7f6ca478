"""When an untrusted domain tries again, and with whom."""

from fruda_jax.config.schema import Settings
from fruda_jax.protocol.board import Board
from fruda_jax.protocol.shortlist import MEASURED_METHODS, nearest

# A domain has few tries, so a candidate must be clearly nearer than those that failed, or about
# as near as a hop that has worked. The second catches a failure that only looked near.
CLEARLY_NEARER = 0.8
ABOUT_AS_NEAR = 1.3


def next_revisit(settings: Settings, board: Board) -> tuple[str, list[str]] | None:
    """The untrusted domain with the nearest promising candidate, and its shortlist."""
    if not (settings.revisit and settings.trust.enabled):
        return None
    if settings.selection.method not in MEASURED_METHODS:
        return None
    candidates, chances = board.candidates(), []
    for target in board.arrived():
        tried = board.tried(target)
        if board.current(target).trusted or len(tried) > settings.trust.revisits:
            continue
        limit = max(CLEARLY_NEARER * board.gaps(target, tried).min(), ABOUT_AS_NEAR * _reach(board))
        gaps = dict(zip(candidates, board.gaps(target, candidates), strict=True))
        if promising := [name for name, gap in gaps.items() if gap <= limit and name not in tried]:
            chances.append((min(gaps[name] for name in promising), target, promising))
    if not chances:
        return None
    _, target, promising = min(chances)
    return target, nearest(board, target, promising, settings.selection.shortlist)


def _reach(board: Board) -> float:
    """The longest hop that has ended in trust."""
    hops = [board.current(name) for name in board.candidates()]
    gaps = [board.gaps(hop.domain, [hop.collaborator])[0] for hop in hops if hop.collaborator]
    return float(max(gaps, default=0))
