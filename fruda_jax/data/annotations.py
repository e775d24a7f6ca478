"""Per-row data other than the sample and its label, such as weights. No model takes it as input."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace

import numpy as np


@dataclass(frozen=True)
class Annotations:
    """The weights, follow-up, persons and subgroups of a set of rows.

    Each array has an entry for each row, and is None where no row has a value.
    """

    weights: np.ndarray | None = None  # sample weights, as the user gives them
    times: np.ndarray | None = None  # the length of follow-up; NaN where the outcome is not known
    events: np.ndarray | None = None  # 1 where follow-up ended in the event, and else 0
    censoring: np.ndarray | None = None  # the weights that make up for censored rows
    persons: np.ndarray | None = None  # as `Part.persons`
    # Each subgroup column's cells, as text.
    subgroups: Mapping[str, np.ndarray] = field(default_factory=dict)

    def take(self, rows: np.ndarray) -> "Annotations":
        arrays = {name: own[rows] for name, own in self._arrays().items()}
        return Annotations(**arrays, subgroups={k: own[rows] for k, own in self.subgroups.items()})

    def label_weights(self) -> np.ndarray | None:
        """How much each row's label counts, on any scale. None if all count alike."""
        factors = [own for own in (self.weights, self.censoring) if own is not None]
        return np.prod(factors, axis=0) if factors else None

    def weighted(self, weights: np.ndarray | None) -> "Annotations":
        """A copy with these sample weights, multiplied by any that it already has."""
        if weights is None:
            return self
        return replace(self, weights=weights if self.weights is None else weights * self.weights)

    def outcome_bytes(self) -> bytes:
        """The weights, times and events as bytes, for a fingerprint. Empty if there are none."""
        known = (own for own in (self.weights, self.times, self.events) if own is not None)
        return b"".join(own.tobytes() for own in known)

    def _arrays(self) -> dict[str, np.ndarray]:
        found = {item.name: getattr(self, item.name) for item in fields(self)}
        return {name: own for name, own in found.items() if isinstance(own, np.ndarray)}


NO_ANNOTATIONS = Annotations()


def joined(parts: Sequence[Annotations], sizes: Sequence[int]) -> Annotations:
    """Concatenates several files' annotations. A column that a file lacks is NaN or "" there."""

    def columns(each: list[Mapping[str, np.ndarray]], gap: object) -> dict[str, np.ndarray]:
        return {
            name: np.concatenate(
                [own.get(name, np.full(size, gap)) for own, size in zip(each, sizes, strict=True)]
            )
            for name in dict.fromkeys(name for own in each for name in own)
        }

    numbers = columns([part._arrays() for part in parts], np.nan)
    return Annotations(**numbers, subgroups=columns([part.subgroups for part in parts], ""))


def normalised(weights: np.ndarray | None) -> np.ndarray | None:
    """The weights scaled to a mean of 1.

    Equal weights become None, so that they give bit-identical results to no weights.
    """
    if weights is None or not len(weights) or weights.min() == weights.max():
        return None
    weights = weights / weights.max()
    return weights / weights.mean()


def efficiency(weights: np.ndarray | None) -> float:
    """The effective sample size under these weights, as a share of the number of rows."""
    return (
        1.0
        if weights is None
        else effective_count(len(weights), weights, None) / max(len(weights), 1)
    )


def effective_count(count: int, weights: np.ndarray | None, persons: np.ndarray | None) -> float:
    """Kish's effective sample size, with the rows of one person taken as one heavier row."""
    if not count or (weights is None and persons is None):
        return count
    sizes = np.ones(count) if weights is None else weights
    if persons is not None:
        is_named = persons > 0
        together = np.bincount(
            np.unique(persons[is_named], return_inverse=True)[1], sizes[is_named]
        )
        sizes = np.append(together, sizes[~is_named])
    return float(sizes.sum() ** 2 / np.square(sizes).sum())
