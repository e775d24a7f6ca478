"""What every process knows of the run so far, and the choices that follow from that alone."""

from collections.abc import Sequence

import numpy as np

from fruda_jax.runs.records import Record, best


class Board:
    def __init__(self, source: str, bar_untrusted: bool) -> None:
        self.source, self._barring = source, bar_untrusted
        self.history: dict[str, list[Record]] = {}
        self._summaries: dict[str, np.ndarray] = {}

    def add(self, record: Record) -> None:
        self.history.setdefault(record.domain, []).append(record)
        if record.attempt == 0:
            self._summaries[record.domain] = np.array(record.summary)

    def current(self, domain: str) -> Record:
        return best(self.history[domain])

    def arrived(self) -> list[str]:
        """The source and the targets that have had a hop, in arrival order."""
        return [name for name, past in self.history.items() if name == self.source or past[1:]]

    def candidates(self) -> list[str]:
        barring = self._barring
        return [name for name in self.arrived() if self.current(name).trusted or not barring]

    def tried(self, domain: str) -> list[str]:
        return [record.collaborator for record in self.history[domain] if record.collaborator]

    def holder(self, domain: str, owner: str) -> int | None:
        """Which of the domain's checkpoints holds the owner's model, if it ever received it."""
        return next((r.attempt for r in self.history.get(domain, []) if owner in r.received), None)

    def gaps(self, domain: str, others: Sequence[str]) -> np.ndarray:
        """Rough distances, from the summaries that each domain posts once."""
        summaries = np.array([self._summaries[name] for name in others])
        return np.linalg.norm(summaries - self._summaries[domain], axis=1)
