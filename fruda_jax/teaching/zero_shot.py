"""Labels from zero-shot scores, as far as the site's own model bears them out.

docs/teaching.md has the method.
"""

import numpy as np
from scipy.special import log_softmax, softmax

from fruda_jax.algorithms.estimation.estimates import counted
from fruda_jax.teaching.clustered import refined

# Of Cohen's kappa. Numbers and codes for names stay under 0.1, and telling names reach 0.3 or more.
LEAST_KAPPA = 0.2
# SigLIP's own scale is too sure: even where its names are right, about half of it fits.
STEEPEST = 0.5
SHRINKAGE = 10.0  # of the slopes towards their mean, so that a rare class borrows the others'


def guesses(
    probabilities: np.ndarray, scores: np.ndarray, embeddings: np.ndarray
) -> np.ndarray | None:
    """Soft labels for these samples, or None where the names mean too little.

    `probabilities` are the site's model's, `scores` are the logits of each class's name, and
    `embeddings` are the images' in the model that gave those.
    """
    predicted = probabilities.argmax(axis=1)
    # Some names draw every image. On the other classes' images, that shows in any class mix.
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
    """Each class's, in a logistic regression of the labels on its own score. None is below 0."""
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
