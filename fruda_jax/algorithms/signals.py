"""What can be seen of a model's errors without labels. `mix` is that of the labelled site."""

import numpy as np

from fruda_jax.algorithms.estimating import Signals, balanced, expected, one_class

TEMPERATURE, ITERATIONS, MOST_ASSIGNED = 0.05, 60, 1024
MISPLACED = 2.0  # times its uncertainty: what a model can misplace. A wider gap is real skew
CLEAR_GAPS, NO_GAPS = 0.75, 0.95  # the doubt on the samples, over that on a blob
SLIGHT_SHIFT = 0.02  # what chance leaves between two samples of a hundred
AMPLE = 50  # samples a class
FULL_CORE, PSEUDO_COUNT, MOST_SPARED = 0.4, 5.0, 0.1
# A rival naming that cuts the first share of edges is as good as the hop's; the second, no rival.
CLEAN_CUT, ROUGH_CUT = 0.09, 0.14


def at_first_sight(probabilities: np.ndarray, mix: np.ndarray) -> Signals:
    """Of a model that has not been adapted."""
    signals = _common(probabilities, mix)
    most = MISPLACED * (1 - signals["start"])
    return signals | {"misfit": min(misfit(probabilities, mix), most)}


def of_vote(labels: np.ndarray, mean_vote: np.ndarray, mix: np.ndarray, accuracy: float) -> Signals:
    """`accuracy` was validated at home. The result's own confidence plays no part.

    A skewed site has another class mix, and at a shifted one the collaborator's classifier is less
    sure of the final labels. Either alone is harmless. Both at once mean error.
    """
    signals = _common(labels, mix) | {"start": accuracy}
    support = float(mean_vote[np.arange(len(labels)), labels.argmax(axis=1)].mean())
    return signals | {"conflict": max(0.0, accuracy - support) * signals["mix_gap"]}


def lean(accuracy: float, skill: float, mix: np.ndarray, shift: float) -> float:
    """What accuracy at home owes to one common class. A site that differs may have another mix."""
    classes = max(2, int((mix > mix.max() / 100).sum()))  # the skill leaves stray labels out
    owed = max(0.0, accuracy - balanced(skill, classes))
    return owed * differs(shift)


def differs(shift: float) -> float:
    """From 0, where chance could explain the shift, to 1."""
    return shift**2 / (shift**2 + SLIGHT_SHIFT**2)


def blur(own: float, on_blob: float, at_home: float, labels: np.ndarray) -> float:
    """Near 1 where classes that stand apart at home leave no gaps here.

    The first three are shares of doubt: on the samples, on a blob in their place, and at home.
    """
    lost = np.interp(own / (on_blob + 1e-6), [CLEAR_GAPS, NO_GAPS], [0, 1])
    apart = max(0.0, 1 - at_home / (on_blob + 1e-6))
    others = min(1.0, 4 * (1 - shares(labels).max()))  # a site of one class has no gaps to lose
    return float(lost * apart * others) ** 2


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


def of_mix(predicted: np.ndarray, mix: np.ndarray) -> Signals:
    return {
        "mix_gap": float(np.abs(predicted - mix).sum() / 2),
        "one_class": one_class(predicted, float(mix.max())),
        "its_share": float(mix[predicted.argmax()]),
    }


def _common(probabilities: np.ndarray, mix: np.ndarray) -> Signals:
    start = float(probabilities.max(axis=1).mean())
    return {"start": start, **of_mix(shares(probabilities), mix), "samples": len(probabilities)}
