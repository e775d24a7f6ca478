"""How much each member of a pool counts, and which of them disagrees with all the rest."""

import numpy as np

# The variance between the true coefficients of two sites that look alike, on standardised columns.
# It bounds what any one member weighs, however many samples it claims.
BETWEEN_SITES = 0.05
DOUBLING_SHIFT = 0.25  # the shift of the columns at which a member's between-site variance doubles
LEAST_SHARE = 0.01  # the floor on a class's share in `sampling_variance`
# Thresholds on the correlation of a member's logits with the other members' mean.
CONSENSUS, DISSENT, OPPOSITE = 0.35, 0.55, -0.5


def sampling_variance(prior: np.ndarray, samples: float, noise: float) -> float:
    """Returns the variance of the difference between two class means, on a standardised column.

    `noise` is the standard deviation of the noise in a class's mean, times the class's share.
    """
    shares = prior[prior > 0].clip(LEAST_SHARE)
    return float(2 * np.mean(1 / (samples * shares) + np.square(noise / shares)))


def weights_of(variances: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Returns the members' weights, as in a random-effects meta-analysis. They add up to 1."""
    precisions = 1 / (variances + BETWEEN_SITES * (1 + shifts / DOUBLING_SHIFT))
    return precisions / precisions.sum()


def dissenters(logits: np.ndarray) -> list[int]:
    """Returns the members that go against the rest, where the rest agree among themselves.

    `logits` is (members, values), and each row has the norm 1 or 0. Every member counts equally.
    Fewer than half are named, except that both are if a pool's only two contradict each other.
    """
    left = [*range(len(logits))]
    found: list[int] = []
    if len(left) == 2:
        return left if logits[0] @ logits[1] < OPPOSITE else []
    while len(left) > 2 and 2 * (len(found) + 1) < len(logits):
        own = _agreements(logits[left])
        rest = [*left[: (worst := int(own.argmin()))], *left[worst + 1 :]]
        usual = float(np.median(_agreements(logits[rest])))
        if usual < CONSENSUS or own[worst] > min(usual - DISSENT, CONSENSUS / 2):
            break
        found, left = [*found, left[worst]], rest
    return found


def _agreements(logits: np.ndarray) -> np.ndarray:
    others = logits.sum(axis=0) - logits
    return (logits * others).sum(axis=1) / (np.linalg.norm(others, axis=1) + 1e-12)
