"""How a waiting target bids for the next hop under selection.order=best. The lowest bid wins."""

from fruda_jax.protocol import target
from fruda_jax.protocol.attempt import Attempt
from fruda_jax.protocol.peers import Peers


def is_posted(peers: Peers, name: str, under_noise: bool) -> bool:
    """Whether the site's bid must follow from the posts alone, and so tell nothing more."""
    return under_noise or peers.quiet(name)


def from_posts(peers: Peers, name: str, shortlist: list[str]) -> float | None:
    """A bid from the posts: the distance between summaries to the nearest candidate.

    It is None for a quiet site, which has no summary, and where there is no candidate.
    """
    return None if peers.quiet(name) or not shortlist else float(peers.gaps(name, shortlist).min())


async def from_offers(attempt: Attempt, shortlist: list[str]) -> float | None:
    """A bid from the offers: the best score that the selection rule gives to any candidate.

    It is None if no candidate is scored. The attempt keeps what it has fetched and measured, so a
    later bid pays only for new candidates.
    """
    attempt.is_compared = True
    await target.weigh(attempt, shortlist)
    best = min((row.score for row in attempt.scores), default=None)
    attempt.offers, attempt.scores = {}, []  # a proposal holds the site's features
    return best
