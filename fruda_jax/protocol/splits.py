"""One domain's data on its own node, with the labels set apart from what training sees."""

from dataclasses import dataclass

import numpy as np

from fruda_jax import seeds
from fruda_jax.data.domain import NO_LABEL, Domain, Samples
from fruda_jax.data.rows import Subset

VALIDATION_SHARE, MOST_VALIDATION = 0.1, 5000


class Unlabelled(Subset):
    """What adaptation receives. It has no place for labels."""

    def subset(self, rng: np.random.Generator, most: int) -> "Unlabelled":
        chosen = rng.choice(len(self), min(most, len(self)), replace=False)
        return Unlabelled(self.samples, self.rows[chosen])


@dataclass(frozen=True)
class Labelled:
    inputs: Unlabelled
    labels: np.ndarray

    @classmethod
    def of(cls, samples: Samples, labels: np.ndarray, rows: np.ndarray) -> "Labelled":
        known = rows[labels[rows] != NO_LABEL]
        return cls(Unlabelled(samples, known), labels[known])

    def first(self, count: int) -> "Labelled":
        inputs = Unlabelled(self.inputs.samples, self.inputs.rows[:count])
        return Labelled(inputs, self.labels[:count])


@dataclass(frozen=True)
class Splits:
    inputs: Unlabelled
    training: Labelled  # read on the source alone
    validation: Labelled
    scoring: Labelled
    description: str
    fingerprint: str


def split(domain: Domain, seed: int, evaluate_on: str, hold_out: bool) -> Splits:
    """The split depends on the seed and the name, never on a label."""
    count = len(domain.train)
    rows = seeds.generator(seed, domain.name, "validation").permutation(count).astype(np.int32)
    held = min(max(1, int(count * VALIDATION_SHARE)), MOST_VALIDATION, count - 1) * hold_out
    validation = Labelled.of(domain.train, domain.train_labels, rows[:held])
    test = Labelled.of(domain.test, domain.test_labels, np.arange(len(domain.test)))
    return Splits(
        Unlabelled(domain.train, rows[held:]),
        Labelled.of(domain.train, domain.train_labels, rows[held:]),
        validation,
        validation if evaluate_on == "validation" else test,
        domain.description,
        domain.fingerprint,
    )
