"""Corrects a regressor with a site's own labels, by Bayesian linear regression on its residuals.

A correction has an offset, a gain, and a change of the last layer's weights, so it folds into the
same model. The prior scale of that change, and the labels' noise, are averaged over by the marginal
likelihood.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from fruda_jax.algorithms.training.regressors import scores_of, usual_rows
from fruda_jax.models.label_scale import LabelScale
from fruda_jax.models.network import Tree
from fruda_jax.teaching import queries
from fruda_jax.teaching.kernels import whitening

OFFSET, GAIN = 0.7, 0.5  # their prior standard deviations, on the scale of the scores
# Factors on those two, each with its log prior odds. The larger suits labels in another unit.
BOLDNESS = {1.0: 0.0, 10.0: -3.0}
# The standard deviations that are tried, as multiples of the expected error: of the effect of the
# change in weights, and of the labels' noise.
CHANGES, NOISES = (0.0, 0.25, 0.5, 1.0, 2.0, 4.0, 16.0), 2.0 ** np.arange(-4, 3)
CHANGE_COST = 0.25  # the prior's penalty for each multiple in CHANGES, in log odds
ASKED_CHANGE, ASKED_NOISE = 0.4, 0.1  # what `most_informative` assumes
PRIOR_LABELS = 3  # the weight of the expected error in the new estimate, as a number of labels
# The standard deviations from the median residual beyond which a label is taken for a slip.
WILD_MISS = 5.0
# A model that claims no error would never be corrected.
LEAST_ERROR = 0.02


class Basis(NamedTuple):
    """Maps the last layer's inputs, less their `mean`, to a gain and then to further changes."""

    mean: np.ndarray
    matrix: np.ndarray

    @classmethod
    def of(cls, classifier: Tree, features: np.ndarray) -> "Basis":
        inputs = _last_inputs(classifier, features[usual_rows(features)])
        mean, weights, width = inputs.mean(axis=0), _last_weights(classifier), features.shape[1]
        linear = whitening((inputs - mean)[:, :width])
        blocks = [weights[:, None], np.pad(linear, ((0, len(weights) - width), (0, 0)))]
        if len(weights) > width:
            blocks.append(np.pad(np.diag(weights[width:]), ((width, 0), (0, 0))))
        sizes = [np.linalg.norm((inputs - mean) @ block) / len(inputs) ** 0.5 for block in blocks]
        shares = [GAIN, *[(len(blocks) - 1) ** -0.5] * (len(blocks) - 1)]
        scaled = zip(blocks, shares, sizes, strict=True)
        return cls(
            mean, np.hstack([b * share / size if size else 0 * b for b, share, size in scaled])
        )

    def design(self, classifier: Tree, features: np.ndarray) -> np.ndarray:
        """The design matrix: (samples, 2 + changes), with the offset first and the gain second."""
        changes = (_last_inputs(classifier, features) - self.mean) @ self.matrix
        return np.c_[np.full(len(features), OFFSET), changes]


def most_informative(
    classifier: Tree, unlabelled: np.ndarray, known: np.ndarray, count: int
) -> np.ndarray:
    """The rows whose labels would lower the error most, in the labels' unit. Outliers go last."""
    design = (
        Basis.of(classifier, unlabelled).design(classifier, unlabelled)
        * usual_rows(unlabelled)[:, None]
    )
    design[:, 2:] *= ASKED_CHANGE
    low, high = LabelScale.of(classifier).ranges(scores_of(classifier, unlabelled))[:, 1:].T
    weights = np.square((high - low) / (np.mean(high - low) + 1e-30)) + 1e-6
    return queries.least_variance(design @ design.T, weights, known, count, ASKED_NOISE)


def corrected(
    classifier: Tree, unlabelled: np.ndarray, features: np.ndarray, labels: np.ndarray
) -> Tree:
    """The regressor, corrected by these labels, with its error estimated by leave-one-out."""
    scale, basis = LabelScale.of(classifier), Basis.of(classifier, unlabelled)
    expected, design = max(scale.error, LEAST_ERROR), basis.design(classifier, features)
    misses = scale.scores(labels) - scores_of(classifier, features).clip(*_ends(scale))
    usual = np.median(misses)
    reach = WILD_MISS * max(1.5 * np.median(np.abs(misses - usual)), expected)
    is_usual, misses = np.abs(misses - usual) <= reach, misses.clip(usual - reach, usual + reach)

    evidence, solutions, left_out = [], [], []
    for (boldness, odds), change in itertools.product(BOLDNESS.items(), CHANGES):
        prior = np.r_[boldness, boldness, np.full(design.shape[1] - 2, change * expected)]
        for found in _posteriors(design * prior, misses, expected * NOISES):
            evidence.append(found[0] + odds - CHANGE_COST * change)
            solutions.append(prior * found[1])
            left_out.append(found[2])
    credence = softmax(evidence)
    solution, errors = credence @ np.array(solutions), credence @ np.array(left_out)
    error = np.sqrt((errors @ errors + PRIOR_LABELS * expected**2) / (len(errors) + PRIOR_LABELS))

    change = basis.matrix @ solution[1:]
    classifier = _changed(classifier, change, OFFSET * solution[0] - basis.mean @ change)
    return _widened(scale, labels[is_usual])._replace(error=error).into(classifier)


def to_mean(classifier: Tree, unlabelled: np.ndarray, mean: float) -> Tree:
    """The regressor with its scores shifted by a constant, so that predictions have this mean."""
    from scipy.optimize import brentq  # slow to import, and every run loads this file

    scale, scores = LabelScale.of(classifier), scores_of(classifier, unlabelled)
    usual = scores.clip(*_ends(scale))
    guess = scale.scores(mean) - usual.mean()
    free = scale._replace(least=-1e30, most=1e30, lift=1.0)
    ends = free.values(np.array([usual.min(), usual.max()]) + guess)
    scale = _widened(scale, np.append(ends.clip(0) if min(scale.least, mean) >= 0 else ends, mean))
    low, high = _ends(scale)

    def gap(offset: float) -> float:
        return float(scale.values(scores + offset).mean() - mean)

    offsets = low - scores.max() - 1, high - scores.min() + 1
    offset = offsets[0] if gap(offsets[0]) >= 0 else brentq(gap, *offsets)
    return scale.into(classifier | {"bias": np.float32(classifier["bias"] + offset)})


def _ends(scale: LabelScale) -> np.ndarray:
    return scale.scores(np.array([scale.least, scale.most]))


def _widened(scale: LabelScale, labels: np.ndarray) -> LabelScale:
    own = scale.bounded(labels.min(), labels.max())
    return scale._replace(least=min(scale.least, own.least), most=max(scale.most, own.most))


def _posteriors(
    design: np.ndarray, misses: np.ndarray, noises: np.ndarray
) -> list[tuple[float, np.ndarray, np.ndarray]]:
    """For each noise level: the log evidence, the mean weights, and leave-one-out residuals."""
    left, values, right = np.linalg.svd(design, full_matrices=False)
    along, found = left.T @ misses, []
    for noise in noises:
        totals = values**2 + noise**2
        shares = values**2 / totals
        rest = misses - left @ (shares * along)
        size = np.log(totals).sum() + (len(misses) - len(values)) * np.log(noise**2)
        weights = right.T @ (values / totals * along)
        left_out = rest / (1 - np.square(left) @ shares).clip(1e-12)
        found.append((-(misses @ rest / noise**2 + size) / 2, weights, left_out))
    return found


def _last_inputs(classifier: Tree, features: np.ndarray) -> np.ndarray:
    features = np.asarray(features, float)
    if hidden := classifier.get("hidden"):
        return np.hstack([features, np.tanh(features @ hidden["kernel"] + hidden["bias"])])
    return features


def _last_weights(classifier: Tree) -> np.ndarray:
    out = [classifier["hidden"]["out"]] if "hidden" in classifier else []
    return np.vstack([classifier["kernel"], *out])[:, 0].astype(float)


def _changed(classifier: Tree, change: np.ndarray, offset: float) -> Tree:
    weights, width = (_last_weights(classifier) + change)[:, None], len(classifier["kernel"])
    found = classifier | {
        "kernel": np.float32(weights[:width]),
        "bias": np.float32(classifier["bias"] + offset),
    }
    if hidden := classifier.get("hidden"):
        found["hidden"] = hidden | {"out": np.float32(weights[width:])}
    return found
