"""The posts that a site has read, and the choices that follow from them alone."""

from collections.abc import Sequence

import numpy as np

from fruda_jax.runs.records import Post, best


class Board:
    """It may be partial: of a peer it needs only the summary and the post of the model in use."""

    def __init__(self, source: str, bar_untrusted: bool) -> None:
        self.source, self._barring = source, bar_untrusted
        self.history: dict[str, list[Post]] = {}
        self._summaries: dict[str, np.ndarray] = {}

    def add(self, post: Post) -> None:
        """Add the source's first. A summary of another length than its raises ValueError."""
        if post.summary:
            if len(post.summary) != len(self._summaries.get(self.source, post.summary)):
                raise ValueError(f"the summary of '{post.domain}' is not as long as the source's")
            self._summaries[post.domain] = np.array(post.summary)
        self.history.setdefault(post.domain, []).append(post)

    def copy(self) -> "Board":
        board = Board(self.source, self._barring)
        board.history = {name: list(posts) for name, posts in self.history.items()}
        board._summaries = dict(self._summaries)
        return board

    def current(self, domain: str) -> Post:
        return best(self.history[domain])

    def next_attempt(self, domain: str) -> int:
        return self.history[domain][-1].attempt + 1 if domain in self.history else 0

    def quiet(self, domain: str) -> bool:
        """Such a domain has posted no summary, so nothing says where it lies."""
        return domain not in self._summaries or self.history[domain][-1].quiet

    def arrived(self) -> list[str]:
        """The source and the targets that have had a hop, in arrival order."""
        return [n for n, past in self.history.items() if n == self.source or past[-1].attempt]

    def candidates(self) -> list[str]:
        speaking = [name for name in self.arrived() if not self.quiet(name)]
        return [name for name in speaking if self.current(name).trusted or not self._barring]

    def tried(self, domain: str) -> list[str]:
        return [post.collaborator for post in self.history[domain] if post.collaborator]

    def gaps(self, domain: str, others: Sequence[str]) -> np.ndarray:
        """Rough distances, from the summaries. Those not on the board are left out."""
        own = self._summaries[domain]
        summaries = np.array([self._summaries[name] for name in others if name in self._summaries])
        return np.linalg.norm(summaries.reshape(-1, len(own)) - own, axis=1)
