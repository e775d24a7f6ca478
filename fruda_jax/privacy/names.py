"""Which classes a packet may name: those whose noisy count no single person could bring about."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from fruda_jax.data.classes import class_finder, name_key, ordered
from fruda_jax.data.domain import NO_LABEL
from fruda_jax.data.label_checks import FEWEST_OF_A_CLASS
from fruda_jax.privacy.budget import SLACK, Budget

# The largest shares of the budget: for the number of samples, and for each look at the classes.
TOTAL, FIRST_LOOK, SECOND_LOOK = 0.015, 0.15, 0.2
SMALL_CLASS = 1 / 14  # the threshold at which the first look aims, as a share of the samples
# The looks at names, among which delta is divided: two at the classes, and one at categories.
LOOKS = 3


class Classes(NamedTuple):
    names: tuple[str, ...]
    labels: np.ndarray  # each row's class index; NO_LABEL where its class is not named
    counts: np.ndarray  # noisy, and positive


def threshold(budget: Budget, error: float, held: float, names_a_row: int) -> float:
    """The noisy count that a name must exceed to be released.

    A name that is a candidate thanks to one person has a true count of `held` at most. The chance
    that any such name passes is then below one look's share of delta.
    """
    chance = budget.delta / (LOOKS * names_a_row * budget.rows_a_unit)
    return (held - NormalDist().inv_cdf(chance) * error) * SLACK


def named_classes(budget: Budget, labels: np.ndarray) -> Classes:
    """Finds the classes that may be named, by thresholding their noisy counts.

    `labels` are text, and "" is no label. A second look finds small classes that the first missed.
    """
    spellings = np.unique(labels[labels != ""])
    cells = np.where(labels == "", NO_LABEL, np.searchsorted(spellings, labels))
    total = budget.counts("number of samples", TOTAL, cells.clip(max=0), 1)
    needed = threshold(budget, budget.error(1.0), 0, 1) / max(SMALL_CLASS * total.values[0], 1)
    share = float(np.clip(needed**2, TOTAL, FIRST_LOOK))
    counts, error = budget.counts("class counts", share, cells, len(spellings))
    passed = counts > max(threshold(budget, error, 1, 1), FEWEST_OF_A_CLASS - 0.5)
    unnamed = total.values[0] - counts[passed].sum()
    if passed.sum() < 2 or unnamed > 2 * np.hypot(total.error, error * np.sqrt(passed.sum())):
        counts, error = budget.counts("class counts", SECOND_LOOK, cells, len(spellings))
        passed |= counts > max(threshold(budget, error, 1, 1), FEWEST_OF_A_CLASS - 0.5)
    commonest_first = np.flatnonzero(passed)[np.argsort(-counts[passed], kind="stable")]
    names = ordered(spellings[commonest_first].tolist())
    indices = indices_of(spellings, names)
    sizes = np.bincount(indices[passed], counts[passed], len(names))
    return Classes(names, np.append(indices, NO_LABEL)[cells], sizes.clip(1))


def counted_classes(budget: Budget, labels: np.ndarray, names: tuple[str, ...]) -> Classes:
    """Noisy counts of the classes that another site has named.

    A count that noise could explain becomes 0.
    """
    spellings, cells = np.unique(labels, return_inverse=True)
    indices = indices_of(spellings, names)[cells]
    counts, error = budget.counts("class counts", 3 * TOTAL, indices, len(names))
    return Classes(names, indices, np.where(counts > 2 * error, counts, 0.0))


def declared_classes(budget: Budget, labels: np.ndarray, names: tuple[str, ...]) -> Classes:
    """Noisy counts of the classes that a codebook or a horizon has named.

    Every class stays, however rare it is.
    """
    spellings, cells = np.unique(labels, return_inverse=True)
    indices = indices_of(spellings, names)[cells]
    counts, error = budget.counts("class counts", 2 * TOTAL, indices, len(names))
    stands_out = counts.sum() > 2 * error * len(names) ** 0.5
    return Classes(names, indices, counts.clip(error) * stands_out)


def indices_of(spellings: np.ndarray, names: tuple[str, ...]) -> np.ndarray:
    known = class_finder(names)
    return np.array([known.get(name_key(name), NO_LABEL) for name in spellings.tolist()], int)
