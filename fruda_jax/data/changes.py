"""Says how a site's data differs from the data that its model was made with."""

from collections import Counter

import numpy as np

from fruda_jax.data.domain import Domain


def inventory(domain: Domain) -> np.ndarray:
    """Each sample's digest and the bits of its label, as a uint64 array (samples, 2).

    No sample can be read from it.
    """
    assert domain.digests is not None
    labels = np.concatenate([domain.train_labels, domain.test_labels]).astype(float)
    rows = np.stack([domain.digests, labels.view(np.uint64)], axis=1)
    return rows[: len(domain.train)] if domain.test_is_in_train else rows


def described(before: np.ndarray, now: np.ndarray) -> str:
    """How two inventories differ, in words for the user."""
    old, new = (Counter(each[:, 0].tolist()) for each in (before, now))
    same = Counter(map(tuple, before.tolist())) & Counter(map(tuple, now.tolist()))
    counts = {
        "new or edited": (new - old).total(),
        "removed or edited": (old - new).total(),
        "labelled differently": (old & new).total() - same.total(),
    }
    found = [
        f"{count:,} {'sample is' if count == 1 else 'samples are'} {what}"
        for what, count in counts.items()
        if count
    ]
    return (
        ", ".join(found)
        or "its samples are the same, but their split, groups, weights or follow-up differ"
    )
