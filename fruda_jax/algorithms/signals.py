"""What can be seen of a model's errors without labels. `mix` is that of the labelled site."""

import numpy as np

from fruda_jax.algorithms.estimating import Signals, expected

TEMPERATURE, ITERATIONS, MOST_ASSIGNED = 0.05, 60, 1024
MISPLACED = 2.0  # times its uncertainty: what a model can misplace. A wider gap is real skew
SLIGHT_DOUBT = 0.02
AMPLE = 50  # samples a class
FULL_CORE, PSEUDO_COUNT, MOST_SPARED = 0.4, 5.0, 0.1
# A rival naming that cuts the first share of edges is as good as the hop's; the second, no rival.
CLEAN_CUT, ROUGH_CUT = 0.09, 0.14


def at_first_sight(probabilities: np.ndarray, mix: np.ndarray) -> Signals:
    """Of a model that has not been adapted."""
    signals = _common(probabilities, mix)
    most = MISPLACED * (1 - signals["confidence"])
    return signals | {"misfit": min(misfit(probabilities, mix), most)}


def of_votes(
    labels: np.ndarray,
    mean_vote: np.ndarray,
    before: np.ndarray,
    moved: np.ndarray,
    mix: np.ndarray,
) -> Signals:
    """`before` holds the classes with no change, and `moved` each other move's, (moves, samples).

    A skewed site does not fit the mix, and a shifted one divides the moves or is much changed by
    them. Either alone is harmless. Both at once mean error.
    """
    signals = _common(labels, mix)
    divided = float(np.mean((moved != moved[0]).any(axis=0)))
    changed = float(np.mean(before != labels.argmax(axis=1)))
    conflict = divided * misfit(mean_vote, mix)
    return signals | {"conflict": conflict, "swing": changed * signals["mix_gap"]}


def blur(own: float, on_blob: float, at_home: float) -> float:
    """Near 1 where classes that stand apart at home leave no gaps here. All three are doubts."""
    room = max(0.0, on_blob - at_home)
    lost = np.clip((own - at_home) / (room + SLIGHT_DOUBT), 0, 1)
    return float(lost**4 * room / (on_blob + SLIGHT_DOUBT))


def of_training(
    first: np.ndarray, probabilities: np.ndarray, rival: np.ndarray, cut: float, mix: np.ndarray
) -> Signals:
    """`first` holds the collaborator's predictions, and `rival` the result's classes in the mix.

    Merged classes look like skew. But they part cleanly, whereas skew must `cut` through clusters.
    And few samples are learnt by heart, so that a model grows sure of them and keeps its errors.
    """
    before = first.argmax(axis=1)
    own, others = (strangers(before, c, len(mix)) for c in (probabilities.argmax(axis=1), rival))
    doubt = np.interp(cut, [CLEAN_CUT, ROUGH_CUT], [max(own, others), own])
    scarcity = max(0.0, 1 - len(first) / (AMPLE * len(mix)))
    rote = scarcity * (1 - expected(at_first_sight(first, mix)).accuracy)
    return _common(probabilities, mix) | {"strangers": float(doubt), "rote": rote}


def misfit(probabilities: np.ndarray, mix: np.ndarray) -> float:
    """The confidence that is lost when the samples must be dealt out to the classes in this mix.

    It is an optimal transport's cost, as in Lu et al. 2023, found by Sinkhorn's iteration.
    """
    rows = probabilities[:MOST_ASSIGNED].astype(float)
    kernel, factors = np.exp(rows / TEMPERATURE), np.ones(len(mix))
    for _ in range(ITERATIONS):
        factors = (mix + 1e-9) / ((1 / (kernel @ factors)) @ kernel)
    plan = kernel * factors / (kernel @ factors)[:, None]
    return float(np.mean(rows.max(axis=1) - (plan * rows).sum(axis=1)))


def strangers(before: np.ndarray, after: np.ndarray, classes: int) -> float:
    """The share of the samples in classes that did not grow from a core that had the name.

    The worst class is spared, since the others leave it a single name.
    """
    sizes = np.bincount(after, minlength=classes)
    kept = np.bincount(after[before == after], minlength=classes)
    cores = (kept + PSEUDO_COUNT * kept.sum() / len(after)) / (sizes + PSEUDO_COUNT)
    shares = sizes / len(after) * np.maximum(1 - cores / FULL_CORE, 0)
    return float(shares.sum() - min(shares.max(), MOST_SPARED))


def shares(probabilities: np.ndarray) -> np.ndarray:
    """The mix of the predicted classes."""
    counts = np.bincount(probabilities.argmax(axis=1), minlength=probabilities.shape[1])
    return counts / len(probabilities)


def _common(probabilities: np.ndarray, mix: np.ndarray) -> Signals:
    return {
        "confidence": float(probabilities.max(axis=1).mean()),
        "mix_gap": float(np.abs(shares(probabilities) - mix).sum() / 2),
        "samples": len(probabilities),
    }
