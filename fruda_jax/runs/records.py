"""The public account of a run: one record for each attempt of each domain.

Attempt 0 is the source's model (trained there, or tried unadapted here), attempt 1 the hop on
arrival, and later ones are revisits. Every process holds all records; none holds a sample.
"""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

from fruda_jax.network.ledger import Entry


@dataclass(frozen=True)
class Record:
    domain: str
    attempt: int
    accuracy: float | None = None  # in %. Only ever reported: nothing is decided by it
    error: float = 0.0  # eps_L1 of the OCS bound
    lipschitz: float = 0.0  # theta of the OCS bound
    uncertainty: float = 0.0  # one minus the mean confidence, on the domain's own samples
    trust: float = 1.0
    trusted: bool = True
    collaborator: str | None = None
    kept_unadapted: bool = False
    received: list[str] = field(default_factory=list)  # whose models this checkpoint also holds
    scores: list[dict[str, Any]] = field(default_factory=list)  # one for each measured candidate
    curves: dict[str, list[float]] = field(default_factory=dict)
    traffic: list[Entry] = field(default_factory=list)
    data: str = ""
    fingerprint: str = ""
    # In attempt 0 alone:
    summary: list[float] = field(default_factory=list)
    class_mix: list[float] = field(default_factory=list)  # the source's alone

    def to_json(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Record":
        return cls(**{**stored, "traffic": [Entry(*entry) for entry in stored["traffic"]]})


def best(attempts: list[Record]) -> Record:
    """The attempt whose model a domain uses: its most trusted hop, and the latest on a tie."""
    return max(attempts[:0:-1] or attempts, key=lambda record: record.trust)
