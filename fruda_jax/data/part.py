"""Samples as they were read, before they are ordered, split and matched to the task's classes."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fruda_jax.data.annotations import NO_ANNOTATIONS, Annotations, joined
from fruda_jax.data.domain import Samples
from fruda_jax.data.rows import Computed, Joined, Subset, each_batch
from fruda_jax.runtime.seeds import generator


@dataclass(frozen=True)
class Part:
    """A set of samples as they were read, with each one's digest and label."""

    samples: Samples
    digests: np.ndarray  # uint64, of each decoded sample
    labels: np.ndarray  # class names; "" where there is none
    names: Samples | None = None  # as `predict` prints them
    # uint64: the digest of each sample's cell in the group column; 0 for none.
    persons: np.ndarray | None = None
    annotations: Annotations = NO_ANNOTATIONS

    def __len__(self) -> int:
        return len(self.digests)

    def take(self, rows: np.ndarray) -> "Part":
        names = None if self.names is None else Subset(self.names, rows)
        persons = None if self.persons is None else self.persons[rows]
        samples, known = Subset(self.samples, rows), self.annotations.take(rows)
        return Part(samples, self.digests[rows], self.labels[rows], names, persons, known)

    def named(self, name_of_row: Callable[[int], str]) -> "Part":
        return replace(self, names=Computed(len(self), name_of_row))

    def labelled(self, labels: Sequence[str] | np.ndarray) -> "Part":
        return replace(self, labels=np.asarray(labels, str))

    def shuffled_rows(self, seed: int, *names: str) -> np.ndarray:
        """A seeded order that depends on the samples' contents alone.

        File names, folders and row order can all give labels away, so none of them is used.
        """
        mask, factor = generator(seed, *names).integers(2**64, size=2, dtype=np.uint64)
        return np.argsort((self.digests ^ mask) * (factor | np.uint64(1)), kind="stable")


class Contents(NamedTuple):
    """What a reader found for one domain."""

    what: str  # such as "images"
    train: Part
    test: Part | None = None  # None: hold some of train out
    own: dict[str, Any] | None = None  # see Domain.own
    # Which rows of `train` are in the training split itself. `train` also holds the validation rows
    # if there is a test split.
    is_training: np.ndarray | None = None


def digest(sample: np.ndarray | str) -> int:
    data = sample.encode(errors="surrogatepass") if isinstance(sample, str) else sample.tobytes()
    return int.from_bytes(hashlib.sha256(data).digest()[:8], "little")


def digests_of(batch: np.ndarray) -> np.ndarray:
    """Each sample's `digest`, computed several times quicker than one by one."""
    if batch.dtype == object:
        return np.fromiter(map(digest, batch), np.uint64, len(batch))
    data, size = memoryview(batch.tobytes()), batch[:1].nbytes
    hashes = [hashlib.sha256(data[at : at + size]).digest() for at in range(0, len(data), size)]
    return np.frombuffer(b"".join(hashes), "<u8")[::4].astype(np.uint64)


def part_of(samples: Samples) -> Part:
    digests = np.concatenate([digests_of(batch) for batch in each_batch(samples)])
    return Part(samples, digests, np.full(len(samples), ""))


def join(parts: Sequence[Part]) -> Part:
    if len(parts) == 1:
        return parts[0]
    names = [part.names for part in parts if part.names is not None]
    persons = [np.zeros(len(p), np.uint64) if p.persons is None else p.persons for p in parts]
    return Part(
        Joined([part.samples for part in parts]),
        np.concatenate([part.digests for part in parts]),
        np.concatenate([part.labels for part in parts]),
        Joined(names) if len(names) == len(parts) else None,
        np.concatenate(persons) if any(part.persons is not None for part in parts) else None,
        joined([part.annotations for part in parts], [*map(len, parts)]),
    )


def untag(part: Part) -> tuple[Part, np.ndarray]:
    """Splits labels that were cached as SPLIT/LABEL. Returns the relabelled part and the splits."""
    tags, inverse = np.unique(part.labels, return_inverse=True)
    pairs = np.array([tag.split("/", 1) for tag in tags], str).reshape(-1, 2)
    return part.labelled(pairs[inverse, 1]), pairs[inverse, 0]
