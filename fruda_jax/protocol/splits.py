"""One domain's data on its own node, with the labels set apart from what training sees."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from fruda_jax.data.annotations import NO_ANNOTATIONS, Annotations, normalised
from fruda_jax.data.domain import Domain, Samples, has_label
from fruda_jax.data.findings import Finding
from fruda_jax.data.groups import held_out
from fruda_jax.data.rows import Subset
from fruda_jax.runtime import seeds

# 5,000 samples measure an accuracy to under a point. More are better spent on training.
VALIDATION_SHARE, MOST_VALIDATION = 0.1, 5000


class Unlabelled(Subset):
    """The samples that adaptation receives. The type has no place for labels."""

    def subset(self, rng: np.random.Generator, most: int) -> "Unlabelled":
        chosen = rng.choice(len(self), min(most, len(self)), replace=False)
        return Unlabelled(self.samples, self.rows[chosen])


@dataclass(frozen=True)
class Labelled:
    inputs: Unlabelled
    labels: np.ndarray
    groups: np.ndarray | None = None  # equal for one person's samples, and for copies
    annotations: Annotations = NO_ANNOTATIONS  # for the whole split, which `inputs.rows` indexes
    # Further rows, whose follow-up ended before the horizon. The labelled rows are weighted to
    # stand for them.
    censored: np.ndarray = field(default_factory=lambda: np.zeros(0, int))

    @classmethod
    def of(
        cls,
        samples: Samples,
        labels: np.ndarray,
        annotations: Annotations,
        rows: np.ndarray,
        groups: np.ndarray | None = None,
    ) -> "Labelled":
        is_known, times = has_label(labels[rows]), annotations.times
        known, censored = rows[is_known], rows[~is_known]
        censored = censored[:0] if times is None else censored[~np.isnan(times[censored])]
        own = None if groups is None else groups[known]
        return cls(Unlabelled(samples, known), labels[known], own, annotations, censored)

    @property
    def weights(self) -> np.ndarray | None:
        """The samples' weights, scaled to the mean 1, or None if all count alike."""
        weights = self.annotations.label_weights()
        return None if weights is None else normalised(weights[self.inputs.rows])

    def first(self, count: int) -> "Labelled":
        inputs = Unlabelled(self.inputs.samples, self.inputs.rows[:count])
        groups = None if self.groups is None else self.groups[:count]
        return Labelled(inputs, self.labels[:count], groups, self.annotations)

    def only(self, is_kept: Callable[[np.ndarray], np.ndarray]) -> "Labelled":
        """The rows for which `is_kept` is true. It is given row numbers in the whole split."""
        kept, censored = is_kept(self.inputs.rows), self.censored[is_kept(self.censored)]
        inputs = Unlabelled(self.inputs.samples, self.inputs.rows[kept])
        groups = None if self.groups is None else self.groups[kept]
        return Labelled(inputs, self.labels[kept], groups, self.annotations, censored)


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
    # The rows on which the source's model is scored, where `scoring` leaves out those that this
    # site trains on. The source never saw them.
    external: Labelled | None = None
    scoring_findings: tuple[Finding, ...] = ()  # as in Domain

    @property
    def all_findings(self) -> tuple[Finding, ...]:
        """All findings, with those on the scoring labels. They are for this site alone."""
        return self.findings + self.scoring_findings

    @property
    def has_open_question(self) -> bool:
        return any(finding.is_open for finding in self.findings)


def split(domain: Domain, seed: int, evaluate_on: str, hold_out: bool) -> Splits:
    """Splits a domain into training, validation and scoring samples.

    The split depends on the seed and the domain's name, never on a label.
    """
    count = len(domain.train)
    rows = seeds.generator(seed, domain.name, "validation").permutation(count).astype(np.int32)
    held = min(max(1, int(count * VALIDATION_SHARE)), MOST_VALIDATION, count - 1) * hold_out
    groups = domain.train_groups
    is_held = held_out(None if groups is None else groups[rows], count, held)
    train = domain.train, domain.train_labels, domain.train_annotations
    validation = Labelled.of(*train, rows[is_held], groups)
    every = np.arange(len(domain.test))
    test = Labelled.of(domain.test, domain.test_labels, domain.test_annotations, every)
    return Splits(
        Unlabelled(domain.train, rows[~is_held]),
        Labelled.of(*train, rows[~is_held], groups),
        validation,
        validation if evaluate_on == "validation" else test,
        domain.description,
        domain.fingerprint,
        domain.findings,
        domain.unfamiliar,
        domain.other_classes,
        scoring_findings=domain.scoring_findings,
    )
