"""Findings: what is noticed in a site's data, and what that may cost its model."""

import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

from fruda_jax.runtime.errors import DataWarning


class Finding(NamedTuple):
    column: str | None
    message: str  # the evidence, and then what was done or what the user can do
    # Whether it is a question for the user. Until it is settled, no model is trusted.
    is_open: bool = False
    # The cost: on the share `rows` of the rows, the model cannot see the share `weight` of what
    # tells the classes apart.
    rows: float = 0.0
    weight: float = 0.0

    def stored(self) -> dict[str, Any]:
        return {"column": self.column, "message": self.message, "open": self.is_open}

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "Finding":
        return cls(stored["column"], stored["message"], stored["open"])


def blindness(findings: Iterable[Finding]) -> tuple[float, float]:
    """The findings' combined `rows` and `weight`, assuming that they affect the same rows."""
    losses = [(finding.rows, finding.weight) for finding in findings if finding.weight]
    rows = max((rows for rows, _ in losses), default=0.0)
    return rows, min(1.0, sum(own * weight for own, weight in losses) / rows) if rows else 0.0


def announce(findings: Iterable[Finding]) -> None:
    """Warns of each distinct message once: a finding on the source's data recurs at every site."""
    for message in dict.fromkeys(finding.message for finding in findings):
        warnings.warn(message, DataWarning, stacklevel=2)
