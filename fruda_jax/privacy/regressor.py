"""A regressor by noisy gradient descent, with a hidden layer where there are samples for one."""

import numpy as np

from fruda_jax.algorithms.estimation import error_estimates
from fruda_jax.algorithms.training import cross_validation
from fruda_jax.algorithms.training.regressors import scores_of
from fruda_jax.models.network import Tree
from fruda_jax.privacy.budget import Budget
from fruda_jax.privacy.classifier import SAMPLES_A_WEIGHT, SET_ASIDE, Fitted
from fruda_jax.privacy.moments import flattening
from fruda_jax.runtime.intervals import Z_90

TEST = 0.04  # the test's share of the budget, where no samples are set aside
# Every step spends privacy, and draws exact noise for each weight, which is slow.
STEPS, FEWEST_STEPS, MOST_DRAWS = 300, 20, 2**18
AVERAGED = 0.3  # the share of the steps, at the end, whose mean is the result
# The learning rate follows the signal: the number of samples over the noise of their sum.
MOMENTUM, RATE_A_SIGNAL, FASTEST_RATE = 0.9, 3e-4, 1.5
SIGNAL_A_COLUMN = 30.0  # the least signal for each column at which a hidden layer is used
# Residuals are clipped to LARGEST_MISS, as by the Huber loss, which bounds a gradient. BIAS_INPUT
# is the constant input of the bias.
LARGEST_MISS, BIAS_INPUT = 0.25, 0.5
# A share of one column's variance. Directions with more variance are scaled down to it.
FLATTEST = 0.5
# The hidden layer's share of the budget, its learning rate relative to the output layer's, and the
# clipping norm of its gradients.
HIDDEN_SHARE, HIDDEN_RATE, LONGEST_PULL = 0.7, 4.0, 0.25
HIDDEN_SPREAD, OUT_SPREAD = 1.5, 0.5  # the scales of the initial weights
MOST_MISS = 2.0  # in the test, residuals and standardised labels are clipped to this


def fit_and_test(
    budget: Budget, features: np.ndarray, goals: np.ndarray, count: float, described: Fitted
) -> tuple[Tree, list[float], float]:
    """Fits and tests a regressor, and spends all that is left of the budget.

    Returns the model, the RMSE of its scores as [estimate, low, high], and the trust in it.
    """
    trained = tested = np.ones(len(features), bool)
    testing, test_share, part = budget, min(TEST, budget.left / 4), 1.0
    if SAMPLES_A_WEIGHT * features.shape[1] > count:
        tested, part = budget.draw(SET_ASIDE), SET_ASIDE
        testing, trained = budget.set_aside(tested), ~tested
        test_share = testing.left
    share = 0.999 * budget.left - test_share * (testing is budget)
    kept = count if testing is budget else count * (1 - part)
    model = _descend(budget, share, features[trained], goals[trained], kept, described)

    scores, size = scores_of(model, features[tested]), part * count
    return model, *_tested(testing, 0.999 * test_share, scores, goals[tested], size, part < 1)


def _tested(
    budget: Budget,
    share: float,
    scores: np.ndarray,
    goals: np.ndarray,
    count: float,
    is_drawn: bool,
) -> tuple[list[float], float]:
    """The noisy RMSE of the scores as [estimate, low, high], and the trust in the model.

    The labels' noisy standard deviation may be too large, which would flatter the error. So the
    trust goes by their variance as it is measured here, at the low end of its noise.
    """
    misses, goals = (np.clip(each / MOST_MISS, -1, 1) for each in (scores - goals, goals))
    (missed,), noise = budget.sums("squared errors", share * 2 / 3, misses[:, None] ** 2, 1.0)
    rows = np.c_[goals, goals**2, np.ones(len(goals))]
    (total, squares, size), deviation = budget.sums("scale of the labels", share / 3, rows, 3**0.5)
    count = max(size, count / 2) if is_drawn else count
    missed = np.hypot(max(missed, 0), noise)
    varied = max(squares - total**2 / count - deviation, 1e-9)
    trust = error_estimates.trust_at_source(min(1.0, (missed + noise) / varied) ** 0.5, count)
    slack = Z_90 * np.hypot(noise, missed * (2 / count) ** 0.5) * np.array([0, -1, 1])
    return (MOST_MISS * np.sqrt(((missed + slack) / count).clip(0, 1))).tolist(), trust


def slopes(model: Tree, point: np.ndarray) -> np.ndarray:
    if "hidden" not in model:
        return model["kernel"][:, 0]
    steps = np.eye(len(point))
    return (scores_of(model, point + steps) - scores_of(model, point - steps)) / 2


def _descend(
    budget: Budget,
    share: float,
    features: np.ndarray,
    goals: np.ndarray,
    count: float,
    described: Fitted,
) -> Tree:
    centre, variance = map(np.asarray, described.profile.moments(described.profile.prior))
    flattened = flattening(described.spectrum, float(variance.sum()), FLATTEST, len(centre))
    x = np.c_[flattened(features - centre), np.full(len(features), BIAS_INPUT)]
    signal = count / budget.error(share)
    units = cross_validation.HIDDEN_UNITS * int(signal >= SIGNAL_A_COLUMN * len(centre))
    rate = min(FASTEST_RATE, RATE_A_SIGNAL * signal)
    first, last = _steps(budget, share, x, goals, rate / count, units)

    def layer(weights: np.ndarray) -> Tree:
        kernel = flattened(weights[:-1].T).T
        bias = BIAS_INPUT * weights[-1] - centre @ kernel
        return {"kernel": np.float32(kernel), "bias": np.float32(bias)}

    if not units:
        return layer(last[:, None])
    hidden = layer(first) | {"out": np.float32(last[:-1, None] / units**0.5)}
    return layer(np.r_[np.zeros(len(centre)), last[-1]][:, None]) | {"hidden": hidden}


def _steps(
    budget: Budget, share: float, x: np.ndarray, goals: np.ndarray, rate: float, units: int
) -> list[np.ndarray]:
    """Runs noisy gradient descent, and returns the hidden and the output layer's weights.

    The hidden layer may have no units.
    """
    rng, lengths = np.random.default_rng(0), np.linalg.norm(x, axis=1)[:, None]  # a public start
    first = HIDDEN_SPREAD * rng.normal(size=(x.shape[1], units))
    last = np.r_[OUT_SPREAD * rng.choice([-1, 1], units), 0] if units else np.zeros(x.shape[1])
    steps = int(np.clip(MOST_DRAWS // (first.size + last.size), FEWEST_STEPS, STEPS))
    of_hidden = HIDDEN_SHARE * share * bool(units)
    inputs, velocities, later = x, [np.zeros_like(first), np.zeros_like(last)], []
    for step in range(steps):
        if units:
            hidden = np.tanh(x @ first)
            inputs = np.c_[hidden / units**0.5, x[:, -1]]
        misses = ((inputs @ last - goals) / LARGEST_MISS).clip(-1, 1)[:, None]
        if units:
            pulls = misses * lengths * (1 - hidden**2) * last[:-1] / np.linalg.norm(last[:-1])
            found = budget.sums(
                "gradients", of_hidden / steps, pulls / LONGEST_PULL, 1.0, x / lengths
            )
            velocities[0] = MOMENTUM * velocities[0] + HIDDEN_RATE * found.values
        found = budget.sums("gradients", (share - of_hidden) / steps, misses * inputs, 1.0)
        velocities[1] = MOMENTUM * velocities[1] + found.values
        first, last = first - rate * velocities[0], last - rate * velocities[1]
        later += [(first, last)] * (step >= steps * (1 - AVERAGED))
    return [np.mean(each, axis=0) for each in zip(*later, strict=True)]
