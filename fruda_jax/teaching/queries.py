"""Which samples to label: each time, the one that tells most about the rest."""

import itertools

import numpy as np

from fruda_jax.teaching.kernels import Kernels, gini

# A label's variance. With none, one answer would seem to settle all samples near it.
NOISE = 0.3
# Labels count as answers to our questions only where this share of those is answered.
LEAST_ANSWERED = 0.4
# A permutation test of whether the user picked the samples, and its level.
DRAWS, BY_CHANCE = 200, 0.02
# A class is rare below this fraction of a uniform share. A likely case of it has at least the
# probability LEAST_LIKELY.
RARE, LEAST_LIKELY = 0.3, 0.05
# Where this share of the predictions is of one class, labels all of that class are no surprise.
ONE_CLASS = 0.8


def most_informative(
    kernels: Kernels, probabilities: np.ndarray, known: np.ndarray, count: int
) -> np.ndarray:
    """The rows to ask for: the middle of each cluster in turn, large and uncertain ones first."""
    kernel = (kernels.cluster + (kernels.linear + kernels.named) / 2).astype(float)
    weights = gini(probabilities) + 1e-6
    return least_variance(kernel, 1 + weights / weights.mean(), known, count, NOISE)


def least_variance(
    kernel: np.ndarray, weights: np.ndarray, known: np.ndarray, count: int, noise: float
) -> np.ndarray:
    """Chooses rows greedily, to lower a Gaussian process's weighted variance over all samples.

    This is the criterion of Cohn et al. 1996. No label is read, and a shorter list is a prefix of a
    longer one.
    """
    steps = min(len(known) + count, len(kernel))
    told, variance = weights @ np.square(kernel), kernel.diagonal().copy()
    factors, order = np.zeros((steps, len(kernel))), list(known)
    for step in range(steps):
        if step >= len(known):
            gains = told / (variance + noise)
            gains[order] = -np.inf
            order.append(gains.argmax())
        row, earlier = order[step], factors[:step]
        # What is left of the kernel is kernel - factors.T @ factors.
        factor = (kernel[row] - earlier[:, row] @ earlier) / np.sqrt(variance[row] + noise)
        weighted = weights * factor
        shared = kernel @ weighted - (earlier @ weighted) @ earlier
        told += factor * (factor * (weighted @ factor) - 2 * shared)
        variance -= np.square(factor)
        factors[step] = factor
    return np.array(order[len(known) :], int)


def with_rare_cases(order: np.ndarray, probabilities: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The `order` with every third place given to the likeliest case of a rare class.

    Once no likely case is left, the `order` goes on as it is.
    """
    shares = probabilities.mean(axis=0)
    likely = (shares < RARE / len(shares)) & (probabilities > np.maximum(2 * shares, LEAST_LIKELY))
    risks = (probabilities * likely).max(axis=1)
    cases = np.argsort(-risks, kind="stable")[: np.count_nonzero(risks)].tolist()
    queues, taken = (iter(order.tolist()), iter(cases)), set(known.tolist())
    merged: list[int] = []
    while len(merged) < len(order):
        queue = itertools.chain(queues[len(merged) % 3 == 2], queues[0])
        merged.append(next(row for row in queue if row not in taken))
        taken.add(merged[-1])
    return np.array(merged, int)


def sheet_of(order: np.ndarray, labelled: np.ndarray) -> np.ndarray:
    """The prefix of `order` that the `labelled` rows answer, with any that were left blank.

    It is empty if they answer none.
    """
    answered = np.isin(order, labelled)
    length = np.cumsum([0, *(answered - LEAST_ANSWERED)]).argmax()
    return order[: length * (answered[:length].sum() >= LEAST_ANSWERED * len(labelled))]


def are_picked(
    kernels: Kernels,
    probabilities: np.ndarray,
    rows: np.ndarray,
    labels: np.ndarray,
    rng: np.random.Generator,
) -> bool:
    """Whether labels that no one asked for differ from a random sample.

    People label the first files of a folder, or the mistakes that they notice. Taken as typical,
    these would turn every sample into one class, or every prediction into its opposite.
    """
    from scipy.stats import rankdata  # slow to import, and every run loads this file

    size, count = len(probabilities), len(rows)
    if count == size:
        return False
    if len(set(labels)) == 1 and np.mean(probabilities.argmax(axis=1) == labels[0]) < ONE_CLASS:
        return True
    draws = np.zeros((1 + DRAWS, size), np.float32)
    draws[:, rows] = 1 / count
    draws[1:] = rng.permuted(draws[1:], axis=1)
    draws -= 1 / size
    ranks = rankdata(gini(probabilities))
    gaps = [np.abs(draws @ ranks)]
    gaps += [(draws @ kernel * draws).sum(axis=1) for kernel in (kernels.named, kernels.cluster)]
    return any(np.mean(gap[1:] >= gap[0]) < BY_CHANCE for gap in gaps)
