"""Samples as they were read, before they are ordered, split and matched to the task's classes."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fruda_jax.data.domain import Samples
from fruda_jax.data.rows import Joined, Subset, each_sample
from fruda_jax.seeds import generator


@dataclass(frozen=True)
class Part:
    samples: Samples
    digests: np.ndarray  # uint64, of each decoded sample
    labels: np.ndarray  # class names; "" where there is none

    def __len__(self) -> int:
        return len(self.digests)

    def take(self, rows: np.ndarray) -> "Part":
        return Part(Subset(self.samples, rows), self.digests[rows], self.labels[rows])

    def labelled(self, labels: Sequence[str] | np.ndarray) -> "Part":
        return replace(self, labels=np.asarray(labels, str))

    def shuffled_rows(self, seed: int, *names: str) -> np.ndarray:
        """A seeded order that depends on the samples' contents alone.

        File names, folders and row order can all give labels away, so none of them is used.
        """
        mask, factor = generator(seed, *names).integers(2**64, size=2, dtype=np.uint64)
        return np.argsort((self.digests ^ mask) * (factor | np.uint64(1)), kind="stable")


class Contents(NamedTuple):
    what: str  # such as "images"
    train: Part
    test: Part | None = None  # None: hold some of train out


def digest(sample: np.ndarray) -> int:
    return int.from_bytes(hashlib.sha256(sample.tobytes()).digest()[:8], "little")


def part_of(samples: Samples) -> Part:
    digests = np.fromiter(map(digest, each_sample(samples)), np.uint64, len(samples))
    return Part(samples, digests, np.full(len(samples), ""))


def join(parts: Sequence[Part]) -> Part:
    if len(parts) == 1:
        return parts[0]
    return Part(
        Joined([part.samples for part in parts]),
        np.concatenate([part.digests for part in parts]),
        np.concatenate([part.labels for part in parts]),
    )
