"""A linear classifier and its profile, by noisy class sums and noisy gradient descent."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, softmax

from fruda_jax.algorithms.alignment.profile import Profile
from fruda_jax.algorithms.estimation import trust_scores
from fruda_jax.models.network import Tree
from fruda_jax.privacy import moments
from fruda_jax.privacy.budget import Budget
from fruda_jax.privacy.moments import Spectrum

CLASS_SUMS = 0.4  # the largest share of the remaining budget for a release of the class sums
# The most columns for which the class means get a second round; and the noise in those means that
# is low enough, relative to a row's norm.
NARROW, CLEAR_MEANS = 32, 0.004
TEST = 0.08  # the test's largest share of the budget, where no samples are set aside
# With fewer samples for each weight, a model can memorise them. The share SET_ASIDE of them is then
# held out for the test.
SAMPLES_A_WEIGHT, SET_ASIDE = 10, 0.15
# Every step spends privacy, and draws exact noise for each weight, which is slow.
STEPS, FEWEST_STEPS, MOST_DRAWS = 30, 8, 2**19
# The learning rate follows the gradient's signal-to-noise ratio, up to the most that is stable for
# clipped rows.
MOMENTUM, FASTEST_RATE, RATE_A_SIGNAL = 0.8, 30.0, 0.025
# A gradient's clipping norm, and the constant input of the bias, relative to a row's norm of 1.
LONGEST_GRADIENT, BIAS_INPUT = 0.3, 0.2
# A share of the total variance. Directions with more variance are scaled down to it.
FLATTEST = 0.012
# The log prior odds against a perfect model, in nats. Where noise hides the test's result, it has
# spoilt the model too.
DOUBT = 3.0
SHARPNESS = np.geomspace(1 / 4, 8, 6)  # the inverse temperatures that are tried


class Fitted(NamedTuple):
    classifier: Tree
    profile: Profile
    noise: float  # the noise's standard deviation in a class's mean, times that class's share
    spectrum: Spectrum | None


class Validation(NamedTuple):
    accuracy: float
    chance_corrected: float
    trust: float
    low: float  # the lower end of the accuracy's 90% range, from the noise and sampling error
    high: float
    auc: float | None = None


def fit(budget: Budget, features: np.ndarray, members: np.ndarray, counts: np.ndarray) -> Fitted:
    """Fits a classifier and its profile, and spends all that is left of the budget.

    `members` holds the one-hot labels, and `counts` the noisy class counts.
    """
    described = describe(budget, features, members, counts)
    return described._replace(
        classifier=_descend(budget, 0.999 * budget.left, features, members, counts.sum(), described)
    )


def fit_and_test(
    budget: Budget,
    features: np.ndarray,
    members: np.ndarray,
    counts: np.ndarray,
    users: Tree = None,
) -> tuple[Fitted, Validation, float]:
    """Fits, tests and calibrates a classifier.

    The last value returned is its exact accuracy, which is for the site's own eyes. If `users`, the
    classifier of the user's own model, is given, that is only tested.
    """
    described, count = describe(budget, features, members, counts), counts.sum()
    trained = tested = np.ones(len(features), bool)
    testing, test_share, part = budget, min(TEST, budget.left / 4), 1.0
    if users:
        test_share = budget.left
    elif SAMPLES_A_WEIGHT * features.shape[1] * (len(counts) - 1) > count:
        tested, part = budget.draw(SET_ASIDE), SET_ASIDE
        testing, trained, count = budget.set_aside(tested), ~tested, count * (1 - SET_ASIDE)
        test_share = testing.left
    share = 0.999 * budget.left - test_share * (testing is budget)
    classifier = users or _descend(
        budget, share, features[trained], members[trained], count, described
    )

    logits, truth = features[tested] @ classifier["kernel"] + classifier["bias"], members[tested]
    right = logits.argmax(axis=1) == truth.argmax(axis=1)
    validation = _validation(testing, 0.45 * test_share, right, truth, part * counts)
    validation = _ranked(testing, 0.35 * test_share, logits, truth, part * counts, validation)
    sharpness = (
        1.0
        if users
        else _sharpness(testing, 0.19 * test_share, logits, part * counts.sum(), validation)
    )
    classifier = {name: np.float32(sharpness * values) for name, values in classifier.items()}
    return (
        described._replace(classifier=classifier),
        validation,
        float(right.mean()) if len(right) else 0.0,
    )


def describe(
    budget: Budget, features: np.ndarray, members: np.ndarray, counts: np.ndarray
) -> Fitted:
    count, prior = counts.sum(), counts / counts.sum()
    squares = moments.squares(budget, features, count)
    means, noise = _class_means(budget, features, members, counts, 1.1 * squares.sum() ** 0.5)
    centre = moments.shrunk(prior @ means, noise * len(counts) ** 0.5)
    means = np.where((counts > 0)[:, None], means + centre - prior @ means, centre)
    variance = np.maximum(squares - centre**2, squares / 10)
    found = moments.spectrum(
        budget, features - centre, count, variance.sum() ** 0.5, means - centre
    )
    profile = moments.profile(prior, means, variance, noise, found)
    return Fitted(None, profile, noise, found)


def _class_means(
    budget: Budget, features: np.ndarray, members: np.ndarray, counts: np.ndarray, length: float
) -> tuple[np.ndarray, float]:
    """The noisy class means, and their noise as `Fitted.noise` has it.

    With few columns, a small class may lie far out, where its rows are clipped. A second round then
    sums each row's residual from its class's mean.
    """
    count, rounds = counts.sum(), 1 + (features.shape[1] <= NARROW)
    most, scales = CLASS_SUMS * budget.left, (counts > 0)[:, None] / counts.clip(1)[:, None]
    share = (
        moments.affordable(budget, len(counts) ** 0.5 / count, most, CLEAR_MEANS, False) / rounds
    )
    sums, error = budget.sums("class sums", share, features, length, members)
    if rounds == 1:
        return sums * scales, error / count
    rest = budget.sums("class sums", share, features - members @ (sums * scales), length, members)
    by_noise = 2 * error**2 * features.shape[1] / np.square(rest.values).sum(axis=1, keepdims=True)
    return (
        sums + rest.values * (1 - by_noise.clip(max=1) / 2)
    ) * scales, error / count / rounds**0.5


def _descend(
    budget: Budget,
    share: float,
    features: np.ndarray,
    members: np.ndarray,
    count: float,
    described: Fitted,
) -> Tree:
    """Fits a classifier by noisy gradient descent, and averages the later iterates.

    The learning rate is lower where there is more noise.
    """
    prior = np.asarray(described.profile.prior, float)
    centre, total = prior @ described.profile.means, _total_variance(described)
    flattened = moments.flattening(described.spectrum, total, FLATTEST * total, len(centre))
    x = np.c_[flattened(features - centre), np.full(len(features), BIAS_INPUT)]
    lengths = np.linalg.norm(x, axis=1, keepdims=True)
    headings = x / lengths  # the norm goes with the residuals, so a gradient is clipped as a whole
    # A row's residuals sum to zero, so one direction among the classes needs no noise.
    contrasts = np.linalg.svd(np.ones((1, len(prior))))[2][1:]
    steps = int(np.clip(MOST_DRAWS // (x.shape[1] * len(contrasts)), FEWEST_STEPS, STEPS))
    rate = min(FASTEST_RATE, RATE_A_SIGNAL * count / budget.error(share) / len(prior) ** 0.5)
    weights = np.zeros((x.shape[1], len(prior)))
    weights[-1] = np.log(prior + 1e-6) / BIAS_INPUT
    velocity, later = np.zeros_like(weights), []
    for step in range(steps):
        residuals = (softmax(x @ weights, axis=1) - members) @ contrasts.T * lengths
        found = budget.sums("gradients", share / steps, headings, 1.0, residuals / LONGEST_GRADIENT)
        velocity = MOMENTUM * velocity + found.values.T @ contrasts / count
        weights = weights - rate * velocity
        later += [weights] * (2 * step >= steps)
    weights = np.mean(later, axis=0)
    kernel = flattened(weights[:-1].T).T
    bias = BIAS_INPUT * weights[-1] - centre @ kernel
    return {"kernel": np.float32(kernel), "bias": np.float32(bias)}


def _total_variance(described: Fitted) -> float:
    profile = described.profile
    offsets = profile.means - profile.prior @ profile.means
    by_noise = (
        offsets.shape[1] * described.noise**2 * (1 / profile.prior[profile.prior > 0] - 1).sum()
    )
    between = max(0.0, profile.prior @ np.square(offsets).sum(axis=1) - by_noise)
    return float(profile.variances[0].sum() + between)


def _validation(
    budget: Budget, share: float, right: np.ndarray, members: np.ndarray, expected: np.ndarray
) -> Validation:
    """The accuracy, its range and the trust, from noisy counts of right and wrong answers.

    `expected` holds the classes' sizes, as far as they are known.
    """
    classes, present = len(expected), expected > 0
    cells = members.argmax(axis=1) + classes * right
    counts, error = budget.counts("right and wrong answers", share, cells, 2 * classes)
    misses, hits = counts.reshape(2, classes) * present
    sizes = np.where(hits + misses > 3 * error, hits + misses, expected).clip(1)
    recalls = (0.5 + (hits - misses) / sizes / 2).clip(0, 1)
    # The accuracy is a posterior mean, over a grid from about the majority class's share up to 1.
    total = max((hits + misses).sum(), expected.sum() / 2)
    possible = np.linspace(expected.max() / expected.sum() - 0.05, 1, 1000)
    by_noise = error**2 * present.sum() * (possible**2 + (1 - possible) ** 2) / total**2
    deviation = np.sqrt(by_noise + possible * (1 - possible) / total) + 1e-3
    beforehand = -DOUBT * np.linspace(0, 1, len(possible))
    chances = softmax(beforehand - np.square((hits.sum() / total - possible) / deviation) / 2)
    low, high = np.interp([0.05, 0.95], chances.cumsum(), possible).tolist()
    chance_corrected = trust_scores.chance_corrected(
        float(recalls[present].mean()), int(present.sum())
    )
    # The effective sample sizes, given the noise.
    worth = present * sizes / (1 + 2 * error**2 / sizes)
    trust = trust_scores.trust_at_source(chance_corrected, worth)
    return Validation(float(possible @ chances), chance_corrected, trust, low, high)


def _ranked(
    budget: Budget,
    share: float,
    logits: np.ndarray,
    members: np.ndarray,
    sizes: np.ndarray,
    validation: Validation,
) -> Validation:
    """The `validation` with an AUC, if there are two classes.

    It is the binormal AUC that each class's noisy share above one threshold implies.
    """
    if len(sizes) != 2 or sizes.min() <= 0:
        return validation
    is_above = logits[:, 1] - logits[:, 0] > np.log(sizes[1] / sizes[0])
    cells = members.argmax(axis=1) + 2 * is_above
    counts, error = budget.counts("sides of the border", share, cells, 4)
    worth = sizes / (1 + 2 * error**2 / sizes)
    above = (0.5 + (counts[2:] - counts[:2]) / sizes / 2).clip(0, 1)
    gap = np.diff(ndtri((above * worth + 0.5) / (worth + 1)))[0]
    auc = float(ndtr(gap / 2**0.5))
    # Noise shrinks both classes' effective sizes by one factor, which keeps their shares.
    trust = trust_scores.trust_in_ranking(auc, sizes * (worth / sizes).min())
    return validation._replace(auc=auc, trust=max(validation.trust, trust))


def _sharpness(
    budget: Budget, share: float, logits: np.ndarray, count: float, validation: Validation
) -> float:
    """The inverse temperature at which mean confidence equals accuracy.

    The more noise there is, the more it is shrunk towards 1.
    """
    sureness = np.stack([softmax(s * logits, axis=1).max(axis=1) for s in SHARPNESS], axis=1)
    goal = min(validation.accuracy, (count + 1) / (count + logits.shape[1]))
    found = budget.sums("confidence", share, sureness - goal, len(SHARPNESS) ** 0.5 / 2).over(count)
    # Interpolates, as the grid's steps of a factor of 2 can double a rare outcome's risks.
    between = np.geomspace(SHARPNESS[0], SHARPNESS[-1], 41)
    misses = np.abs(np.interp(np.log(between), np.log(SHARPNESS), found.values))
    return float(between[(misses + found.error * np.abs(np.log2(between)) / 2).argmin()])
