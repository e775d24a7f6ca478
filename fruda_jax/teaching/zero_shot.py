"""Labels from zero-shot scores, as far as the site's own model bears them out.

docs/teaching.md has the method.
"""

import numpy as np
from scipy.special import log_softmax, softmax

from fruda_jax.algorithms.estimation.estimates import counted
from fruda_jax.teaching.clustered import refined

# The least Cohen's kappa between SigLIP and the site's model at which the names are used. Names
# that are numbers or codes stay under 0.1, and informative ones reach 0.3 or more.
LEAST_KAPPA = 0.2
# The cap on a slope. SigLIP's logits are overconfident: even where the names are right, about half
# of their scale fits.
STEEPEST = 0.5
# The penalty that shrinks the slopes towards their mean, so a rare class borrows from the others.
SHRINKAGE = 10.0


def guesses(
    probabilities: np.ndarray, scores: np.ndarray, embeddings: np.ndarray
) -> np.ndarray | None:
    """Soft labels for these samples, or None where the names agree too little with the model.

    `probabilities` come from the site's model. `scores` are SigLIP's logits for each class's name,
    and `embeddings` are its embeddings of the images.
    """
    predicted = probabilities.argmax(axis=1)
    # Some names score high on every image. Their mean on the other classes' images shows that bias,
    # under any class prior.
    is_other = predicted[:, None] != np.arange(scores.shape[1])
    scores = scores - np.average(scores, axis=0, weights=is_other + 1e-9)
    if least_kappa(predicted, scores.argmax(axis=1)) < LEAST_KAPPA:
        return None
    logits = np.log(probabilities + 1e-9) + slopes(scores, predicted) * scores
    return refined(embeddings, softmax(logits, axis=1))


def least_kappa(first: np.ndarray, second: np.ndarray) -> float:
    """The lower end of a range for Cohen's kappa: two labellers' agreement beyond chance."""
    chance = float(np.mean(first[:, None] == second))
    agreement = counted(float(np.sum(first == second)), len(first)).low
    return (agreement - chance) / max(1 - chance, 1e-9)


def slopes(scores: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Each class's slope, in a logistic regression of the labels on that class's score.

    The slopes lie between 0 and STEEPEST.
    """
    from scipy.optimize import minimize  # slow to import, and every run loads this file

    truth = np.eye(classes := scores.shape[1])[labels]
    offsets = np.log(truth.mean(axis=0) + 1e-3)

    def loss(slopes: np.ndarray) -> tuple[float, np.ndarray]:
        logs, spread = log_softmax(slopes * scores + offsets, axis=1), slopes - slopes.mean()
        gradient = ((np.exp(logs) - truth) * scores).sum(axis=0) + 2 * SHRINKAGE * spread
        return SHRINKAGE * spread @ spread - (truth * logs).sum(), gradient

    found = minimize(loss, np.zeros(classes), jac=True, bounds=[(0, STEEPEST)] * classes)
    return np.asarray(found.x)


def are_refuted(untaught: np.ndarray, taught: np.ndarray, labels: np.ndarray) -> bool:
    """Whether people's labels favour the untaught predictions, by over a standard deviation."""
    lost = (untaught == labels).astype(int) - (taught == labels)
    return bool(lost.sum() > np.sqrt(np.count_nonzero(lost)))
