"""The posts that a site has read, and the choices that follow from them alone."""

from collections.abc import Sequence

import numpy as np

from fruda_jax.runs.records import Post, best


class Peers:
    """It may be partial: of a peer it needs only the summary and the post of the model in use."""

    def __init__(self, source: str, bar_untrusted: bool) -> None:
        self.source, self._barring = source, bar_untrusted
        self.history: dict[str, list[Post]] = {}
        self._summaries: dict[str, np.ndarray] = {}
        self.pool = ""  # the name under which a pool stands among them, at one site alone

    def add(self, post: Post) -> None:
        """Add the source's first. A post that does not fit with it raises ValueError."""
        classes = self.current(self.source).class_prior if self.history else post.class_prior
        if post.class_prior and not (
            len(post.class_prior) == len(classes) and min(post.class_prior) >= 0
        ):
            raise ValueError(
                f"the class prior of '{post.domain}' is not one of the source's classes"
            )
        if post.summary:
            if len(post.summary) != len(self._summaries.get(self.source, post.summary)):
                raise ValueError(f"the summary of '{post.domain}' is not as long as the source's")
            self._summaries[post.domain] = np.array(post.summary)
        if post.attempt == 1 and post.domain in self.history:  # which so is in arrival order
            self.history[post.domain] = self.history.pop(post.domain)
        self.history.setdefault(post.domain, []).append(post)

    def copy(self) -> "Peers":
        peers = Peers(self.source, self._barring)
        peers.history = {name: list(posts) for name, posts in self.history.items()}
        peers._summaries = dict(self._summaries)
        return peers

    def with_pool(self, post: Post) -> "Peers":
        """It is taken to lie where the source does."""
        peers = self.copy()
        peers.history[post.domain], peers.pool = [post], post.domain
        if self.source in self._summaries:
            peers._summaries[post.domain] = self._summaries[self.source]
        return peers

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

    def arrival(self, domain: str) -> int:
        """How many have arrived before it. A labelled site's packet counts as a source's."""
        return arrived.index(domain) if domain in (arrived := self.arrived()) else 0

    def candidates(self) -> list[str]:
        speaking = [name for name in self.arrived() if not self.quiet(name)]
        final = set(self.final() if self._barring else speaking)
        return [name for name in speaking if name in final]

    def final(self) -> list[str]:
        """Those whose models will not change: the labelled and the trusted."""
        posts = map(self.current, self.arrived())
        return [post.domain for post in posts if post.class_prior or post.trusted]

    def origin(self, domain: str) -> Post:
        """Of the labelled site whose labels the domain's model stems from."""
        post = self.current(domain)
        if not post.class_prior and post.origin in self.history:
            post = self.current(post.origin)
        return post if post.class_prior else self.current(self.source)

    def has_considered(self, domain: str, candidate: str) -> bool:
        """Whether the domain has weighed the candidate's present model."""
        attempt = self.current(candidate).attempt
        return any(
            post.considered.get(candidate) == attempt
            if post.considered
            else post.collaborator == candidate  # all that version 0.1 noted
            for post in self.history[domain]
        )

    def summary(self, domain: str) -> np.ndarray:
        return self._summaries[domain]

    def gaps(self, domain: str, others: Sequence[str]) -> np.ndarray:
        """Rough distances, from the summaries. Those with no post are left out."""
        own = self._summaries[domain]
        summaries = np.array([self._summaries[name] for name in others if name in self._summaries])
        return np.linalg.norm(summaries.reshape(-1, len(own)) - own, axis=1)
