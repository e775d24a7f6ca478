"""Groups of samples that no split or fold may separate: one person's, and copies of one row."""

import numpy as np

from fruda_jax.data.part import Part
from fruda_jax.data.settings import DataSettings

# The largest share of a table that one row's copies may fill. A more frequent row is a common
# pattern, as among a few yes/no columns, and is not taken for a copy.
MOST_COPIES = 0.1


def groups_of(part: Part, settings: DataSettings) -> np.ndarray | None:
    """Each sample's group, as a number that depends on the samples alone.

    Returns None if every sample is in a group by itself.
    """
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
    """A mask of about `wanted` samples to hold out, among `count` that are in random order.

    Whole groups are taken in order of first appearance, but never all of them.
    """
    if groups is None or not wanted or (groups == groups[0]).all():
        return np.arange(count) < wanted
    _, firsts, inverse, sizes = np.unique(groups, True, True, True)
    order = np.argsort(firsts)
    last = order[min(int(np.searchsorted(np.cumsum(sizes[order]), wanted)), len(order) - 2)]
    return firsts[inverse] <= firsts[last]
