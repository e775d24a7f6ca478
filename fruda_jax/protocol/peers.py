"""The posts that a site has read, and the choices that follow from them alone."""

from collections.abc import Sequence

import numpy as np

from fruda_jax.runs.records import Post, best


class Peers:
    """The posts that a site has read, by domain.

    They may be incomplete: only a peer's summary and the post of its model in use are needed.
    """

    def __init__(self, source: str, bar_untrusted: bool) -> None:
        self.source, self._barring = source, bar_untrusted
        self.history: dict[str, list[Post]] = {}
        self._summaries: dict[str, np.ndarray] = {}
        self.pool = ""  # the name under which a pool is listed as a peer, at this site alone

    def add(self, post: Post) -> None:
        """Adds a post. The source's must come first.

        A post whose class prior or summary does not fit the source's raises ValueError.
        """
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
        if post.attempt == 1 and post.domain in self.history:  # keeps the arrival order
            self.history[post.domain] = self.history.pop(post.domain)
        self.history.setdefault(post.domain, []).append(post)

    def copy(self) -> "Peers":
        peers = Peers(self.source, self._barring)
        peers.history = {name: list(posts) for name, posts in self.history.items()}
        peers._summaries = dict(self._summaries)
        return peers

    def with_pool(self, post: Post) -> "Peers":
        """A copy with the pool's post added as a peer. The pool takes the source's summary."""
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
        """Whether the domain is quiet or has posted no summary, so its distances are unknown."""
        return domain not in self._summaries or self.history[domain][-1].quiet

    def arrived(self) -> list[str]:
        """The source and the targets that have had a hop, in arrival order."""
        return [n for n, past in self.history.items() if n == self.source or past[-1].attempt]

    def arrival(self, domain: str) -> int:
        """How many domains arrived before this one.

        A labelled site's packet with no hop counts as a source's, and gets 0.
        """
        return arrived.index(domain) if domain in (arrived := self.arrived()) else 0

    def candidates(self) -> list[str]:
        speaking = [name for name in self.arrived() if not self.quiet(name)]
        final = set(self.final() if self._barring else speaking)
        return [name for name in speaking if name in final]

    def final(self) -> list[str]:
        """The domains whose models will not change: the labelled and the trusted."""
        posts = map(self.current, self.arrived())
        return [post.domain for post in posts if post.class_prior or post.trusted]

    def origin(self, domain: str) -> Post:
        """The post of the labelled site whose labels the domain's model stems from."""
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
        """Rough distances from the domain to the others, computed from their summaries.

        Domains that have posted no summary are left out.
        """
        own = self._summaries[domain]
        summaries = np.array([self._summaries[name] for name in others if name in self._summaries])
        return np.linalg.norm(summaries.reshape(-1, len(own)) - own, axis=1)
