"""When an untrusted domain tries again, and with whom."""

from fruda_jax.config.schema import Settings
from fruda_jax.protocol.peers import Peers
from fruda_jax.protocol.selection.rules import rule_of
from fruda_jax.protocol.selection.shortlists import nearest
from fruda_jax.runs.records import hops

# The looks at new candidates that are allowed for each revisit's hop. A look costs a few models'
# bytes, and most looks end with no hop.
LOOKS_A_HOP = 2


def chance(
    settings: Settings, peers: Peers, target: str, candidates: list[str]
) -> tuple[float, list[str]] | None:
    """An untrusted target's distance to its nearest new trusted candidate, and its shortlist.

    It is None if the target is not due a revisit.
    """
    # Asking again would tell others that a hop had failed, which no epsilon allows for.
    if not (settings.revisit and settings.trust.enabled) or settings.privacy.number:
        return None
    if not rule_of(settings).compares or peers.quiet(target):
        return None
    past, most, final = peers.history[target], settings.trust.revisits, set(peers.final())
    if target in final or len(hops(past)) > most or len(past) - 1 > LOOKS_A_HOP * most:
        return None
    # Summaries rank far domains poorly, so it looks twice as widely as on arrival.
    width = settings.selection.shortlist
    near = nearest(peers, target, [name for name in candidates if name in final], 2 * width)
    if new := [name for name in near if not peers.has_considered(target, name)]:
        return float(peers.gaps(target, new).min()), nearest(peers, target, new, width)
    return None


def next_revisit(settings: Settings, peers: Peers) -> tuple[str, list[str]] | None:
    """The untrusted domain with the nearest new candidate, and its shortlist."""
    candidates = peers.candidates()
    final = set(peers.final())
    chances = [
        (found[0], target, found[1])
        for target in peers.arrived()
        if target not in final and (found := chance(settings, peers, target, candidates))
    ]
    return min(chances)[1:] if chances else None
