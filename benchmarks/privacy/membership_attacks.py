"""Membership inference: scores that are higher for a sample that a message was made from.

Each attack takes a message, and the features of a pool of samples, half of which are members.
"""

from typing import Any

import numpy as np
from sklearn.metrics import roc_auc_score, roc_curve

from fruda_jax.algorithms.alignment import summaries
from fruda_jax.algorithms.alignment.profile import Profile

Scores = list[np.ndarray]  # one for each variant of an attack


def on_model(probabilities: np.ndarray, labels: np.ndarray) -> Scores:
    """Scores samples by the model's log odds of the true label, and of its predicted label.

    A model is more confident on the samples that it was fitted to.
    """
    logs, rows = np.log(np.float64(probabilities).clip(1e-38)), np.arange(len(labels))

    def odds(chosen: np.ndarray) -> np.ndarray:
        others = np.where(np.arange(logs.shape[1]) == chosen[:, None], -np.inf, logs)
        return logs[rows, chosen] - np.logaddexp.reduce(others, axis=1)

    return [odds(labels), odds(logs.argmax(axis=1))]


def on_summary(summary: list[float], features: np.ndarray) -> Scores:
    pool = _projected(features, summaries.SUMMARY_WIDTH)
    mean, spread = np.reshape(summary, (2, -1))
    offsets = pool - pool.mean(axis=0)
    return [
        _pull(offsets, mean - pool.mean(axis=0)),
        _pull(offsets**2 - pool.var(axis=0), spread**2 - pool.var(axis=0)),
    ]


def on_moments(moments: dict[str, Any], features: np.ndarray) -> Scores:
    pool = _projected(features, summaries.MOMENT_WIDTH)
    told, upper = np.zeros((pool.shape[1],) * 2), np.triu_indices(pool.shape[1])
    told[upper] = told.T[upper] = moments["upper"]

    def nearness(mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        ridge = 1e-4 * pool.var(axis=0).mean() * np.eye(len(covariance))
        return -np.sum((pool - mean) * np.linalg.solve(covariance + ridge, (pool - mean).T).T, 1)

    return [nearness(np.float64(moments["mean"]), told) - nearness(pool.mean(0), np.cov(pool.T))]


def on_profile(profile: Profile, features: np.ndarray, labels: np.ndarray) -> Scores:
    pool, classes = np.float64(features), np.eye(len(profile.prior))[labels]
    shares = (classes / classes.sum(axis=0).clip(1)).T
    offsets = pool - (shares @ pool)[labels]
    variances = shares @ offsets**2
    centred = pool - pool.mean(axis=0)
    along = np.square(centred @ profile.directions).sum(axis=1)
    return [
        _pull(offsets, (profile.means - shares @ pool)[labels]),
        _pull(offsets**2 - variances[labels], (profile.variances - variances)[labels]),
        along / np.square(centred).sum(axis=1).clip(1e-12),
    ]


def _projected(features: np.ndarray, width: int) -> np.ndarray:
    wide = features.shape[1]
    return np.float64(features @ summaries._directions(wide, width) if wide > width else features)


def _pull(offsets: np.ndarray, drift: np.ndarray) -> np.ndarray:
    """Scores how far each sample lies in the direction in which a mean has drifted.

    A member pulls the mean towards itself. This is the attack of Homer et al. 2008, whitened.
    """
    scale = offsets.std(axis=0) + 1e-3 * offsets.std() + 1e-12
    left, values, right = np.linalg.svd(offsets / scale, full_matrices=False)
    whitened = (left * values / (values**2 + 1e-2 * np.mean(values**2) + 1e-12)) @ right
    return np.sum(whitened * drift / scale, axis=1)


def calibrated(scores: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Standardises each score by the same sample's scores in other trials (Carlini et al. 2022)."""
    result = np.empty_like(scores)
    for trial in range(len(scores)):
        others, inside = np.delete(scores, trial, 0), np.delete(members, trial, 0)
        high, low = (np.average(others, 0, weights) for weights in (inside, ~inside))
        spread = (others - np.where(inside, high, low)).std(axis=0)
        result[trial] = (scores[trial] - (high + low) / 2) / (spread + spread.mean() + 1e-12)
    return result


def strongest(scores: np.ndarray, members: np.ndarray) -> tuple[float, float]:
    """Returns the best AUC of any variant, and the best true-positive rate at 1% false positives.

    Both are in %. `scores` is (trials, variants, samples), and `members` (trials, samples).
    """
    raw = [own - own.mean(axis=1, keepdims=True) for own in scores.swapaxes(0, 1)]
    fair = [calibrated(own, members) for own in raw]
    areas, found = [], []
    for variant in *raw, *fair, np.sum(fair, axis=0):
        false, true, _ = roc_curve(members.ravel(), variant.ravel())
        areas.append(roc_auc_score(members.ravel(), variant.ravel()))
        found.append(true[false <= 0.01].max())
    return 100 * max(areas), 100 * max(found)
