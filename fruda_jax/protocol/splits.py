"""One domain's data on its own node, with the labels set apart from what training sees."""

from dataclasses import dataclass

import numpy as np

from fruda_jax.data.domain import Domain, Samples, has_label
from fruda_jax.data.findings import Finding
from fruda_jax.data.groups import held_out
from fruda_jax.data.rows import Subset
from fruda_jax.runtime import seeds

# 5,000 samples tell an accuracy to under a point. More are better spent on training.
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
    groups: np.ndarray | None = None  # equal for one person's samples, and for copies

    @classmethod
    def of(
        cls,
        samples: Samples,
        labels: np.ndarray,
        rows: np.ndarray,
        groups: np.ndarray | None = None,
    ) -> "Labelled":
        known = rows[has_label(labels[rows])]
        own = None if groups is None else groups[known]
        return cls(Unlabelled(samples, known), labels[known], own)

    def first(self, count: int) -> "Labelled":
        inputs = Unlabelled(self.inputs.samples, self.inputs.rows[:count])
        groups = None if self.groups is None else self.groups[:count]
        return Labelled(inputs, self.labels[:count], groups)


@dataclass(frozen=True)
class Splits:
    inputs: Unlabelled
    training: Labelled  # read on the source alone
    validation: Labelled
    scoring: Labelled
    description: str
    fingerprint: str
    findings: tuple[Finding, ...] = ()
    unfamiliar: float = 0.0  # the share of the samples that lie far from every class
    other_classes: float = 0.0  # as in Domain
    scores_its_training: bool = False  # whether `scoring` holds labels that were trained on

    @property
    def has_open_question(self) -> bool:
        return any(finding.is_open for finding in self.findings)


def split(domain: Domain, seed: int, evaluate_on: str, hold_out: bool) -> Splits:
    """The split depends on the seed and the name, never on a label."""
    count = len(domain.train)
    rows = seeds.generator(seed, domain.name, "validation").permutation(count).astype(np.int32)
    held = min(max(1, int(count * VALIDATION_SHARE)), MOST_VALIDATION, count - 1) * hold_out
    groups = domain.train_groups
    is_held = held_out(None if groups is None else groups[rows], count, held)
    validation = Labelled.of(domain.train, domain.train_labels, rows[is_held], groups)
    test = Labelled.of(domain.test, domain.test_labels, np.arange(len(domain.test)))
    return Splits(
        Unlabelled(domain.train, rows[~is_held]),
        Labelled.of(domain.train, domain.train_labels, rows[~is_held], groups),
        validation,
        validation if evaluate_on == "validation" else test,
        domain.description,
        domain.fingerprint,
        domain.findings,
        domain.unfamiliar,
        domain.other_classes,
    )
