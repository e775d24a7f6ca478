"""Tells a failed hop from a good one without labels. Confidence cannot: it is high in both."""

import numpy as np

WORST_SHARE = 0.1  # of the samples; with ten equal classes, that is the worst class
PSEUDO_COUNT = 5.0  # so that a class of a few samples cannot decide by chance
LEAST_AGREEMENT = 0.55
LEAST_CORE = 0.1


def continuity(before: np.ndarray, after: np.ndarray, classes: int, spared: float = 0) -> float:
    """Of the samples now called j, the share that the collaborator's model called j too.

    A good hop grows each class from a core that already had the name. A failed one fills some
    class with strangers. The result is the mean share over the worst classes, weighted by their
    size, so absent classes count for nothing. The very worst `spared` of the samples are skipped.
    """
    sizes = np.bincount(after, minlength=classes)
    kept = np.bincount(after[before == after], minlength=classes)
    shares = (kept + PSEUDO_COUNT * kept.sum() / len(after)) / (sizes + PSEUDO_COUNT)
    order = np.argsort(shares, kind="stable")
    covered = np.clip(np.cumsum(sizes[order]) / len(after) - spared, 0, WORST_SHARE)
    return float(np.diff(covered, prepend=0) @ shares[order] / WORST_SHARE)


def overturned(before: np.ndarray, after: np.ndarray) -> bool:
    """Whether a hop renamed about half of the samples or more, and not just a class or two."""
    return bool(np.mean(before == after) < LEAST_AGREEMENT)


def swapped(before: np.ndarray, after: np.ndarray, classes: int) -> bool:
    """Whether several classes are all strangers. One may be: the others leave it a single name."""
    return continuity(before, after, classes, spared=WORST_SHARE) < LEAST_CORE


def lacks_classes(after: np.ndarray, mix: np.ndarray) -> bool:
    """Whether a good part of the source's mix is all but missing from the predictions."""
    return bool(mix[_shares(after, mix) < mix / 3].sum() >= WORST_SHARE / 2)


def merged(earlier: np.ndarray, later: np.ndarray, mix: np.ndarray) -> bool:
    """Whether a domain's later classes lie a class's worth farther from the source's mix."""
    gaps = [np.abs(_shares(classes, mix) - mix).sum() / 2 for classes in (earlier, later)]
    return bool(gaps[1] > gaps[0] + WORST_SHARE)


def _shares(classes: np.ndarray, mix: np.ndarray) -> np.ndarray:
    return np.bincount(classes, minlength=len(mix)) / len(classes)


def uncertainty(probabilities: np.ndarray) -> float:
    return float(np.mean(1 - probabilities.max(axis=1)))


def needless(unadapted: np.ndarray, adapted: np.ndarray, uncertainty_at_home: float) -> bool:
    """Whether a hop changed more predictions than a slight shift can have spoiled."""
    added_doubt = max(0.0, uncertainty(unadapted) - uncertainty_at_home)
    changed = np.mean(unadapted.argmax(axis=1) != adapted.argmax(axis=1))
    return bool(added_doubt < uncertainty_at_home / 2 and changed > added_doubt + 0.01)
