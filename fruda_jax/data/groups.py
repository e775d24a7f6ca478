"""Samples that must not be parted by a split or a fold: one person's, and copies of one row."""

import numpy as np

from fruda_jax.data.part import Part
from fruda_jax.data.settings import DataSettings

# A row that fills more of a table is a common pattern, as among a few yes/no columns, and no copy.
MOST_COPIES = 0.1


def groups_of(part: Part, settings: DataSettings) -> np.ndarray | None:
    """Each sample's group, as a number that follows from the samples alone. None if all differ."""
    if settings.group_column == "none":
        return None
    _, copies, counts = np.unique(part.digests, return_inverse=True, return_counts=True)
    alone = len(part) + np.arange(len(part))
    keys = [np.where(counts[copies] <= max(2, MOST_COPIES * len(part)), copies, alone)]
    if part.persons is not None:
        persons = np.unique(part.persons, return_inverse=True)[1]
        keys.append(np.where(part.persons > 0, persons, alone))
    groups, before = np.argsort(np.argsort(part.digests, kind="stable")), alone
    while not np.array_equal(groups, before):  # a copied row joins two persons' groups
        before = groups
        for key in keys:
            least = np.full(2 * len(part), len(part))
            np.minimum.at(least, key, groups)
            groups = least[key]
    return groups if len(np.unique(groups)) < len(part) else None


def held_out(groups: np.ndarray | None, count: int, wanted: int) -> np.ndarray:
    """Which of `count` samples in random order to hold out: the first groups, but never all."""
    if groups is None or not wanted or (groups == groups[0]).all():
        return np.arange(count) < wanted
    _, firsts, inverse, sizes = np.unique(groups, True, True, True)
    order = np.argsort(firsts)
    last = order[min(int(np.searchsorted(np.cumsum(sizes[order]), wanted)), len(order) - 2)]
    return firsts[inverse] <= firsts[last]
