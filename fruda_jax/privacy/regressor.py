"""A regressor by noisy gradient descent, with a hidden layer where there are samples for one."""

import numpy as np

from fruda_jax.algorithms import validating
from fruda_jax.algorithms.regression.fitting import scores_of
from fruda_jax.models.network import Tree
from fruda_jax.privacy.budget import Budget
from fruda_jax.privacy.classifier import SAMPLES_A_WEIGHT, SET_ASIDE, Fitted

TEST = 0.03  # the share of the budget, where no samples are set aside
STEPS, FEWEST_STEPS, MOST_DRAWS = 200, 20, 2**18
MOMENTUM, RATE_A_SIGNAL, FASTEST_RATE = 0.9, 2e-4, 0.3
LARGEST_MISS = 0.5  # a larger one pulls no harder, which bounds a gradient
FLATTEST = 0.3  # of a column's variance: directions with more are scaled down to it
SIGNAL_A_COLUMN = 30.0  # the least for a hidden layer: the samples, over the noise of their sum
HIDDEN_SHARE = 0.6  # of a step's budget, for the first layer
HIDDEN_SPREAD, OUT_SPREAD = 1.0, 0.1
MOST_MISS = 2.0  # in the test


def fit_and_test(
    budget: Budget, features: np.ndarray, goals: np.ndarray, count: float, described: Fitted
) -> tuple[Tree, float]:
    """And the error of its scores. It spends all that is left."""
    trained = tested = np.ones(len(features), bool)
    testing, test_share, part = budget, min(TEST, budget.left / 4), 1.0
    if SAMPLES_A_WEIGHT * features.shape[1] > count:
        tested, part = budget.draw(SET_ASIDE), SET_ASIDE
        testing, trained = budget.set_aside(tested), ~tested
        test_share = testing.left
    share = 0.999 * budget.left - test_share * (testing is budget)
    kept = count * (1 if part == 1 else 1 - part)
    model = _descend(budget, share, features[trained], goals[trained], kept, described)

    squares = np.square(scores_of(model, features[tested]) - goals[tested]).clip(0, MOST_MISS**2)
    rows = np.c_[squares / MOST_MISS**2, np.full(len(squares), 0.3)]  # the second counts them
    (total, size), noise = testing.sums("squared errors", 0.999 * test_share, rows, 1.05)
    size = count if part == 1 else max(size / 0.3, part * count / 2)
    return model, float(MOST_MISS * np.sqrt(min(1.0, np.hypot(max(total, 0), noise) / size)))


def worth(budget: Budget, count: float) -> float:
    """As many samples without noise, with which an error is known as well."""
    return 1 / (1 / count + (MOST_MISS**2 * budget.error(TEST) / count) ** 2)


def slopes(model: Tree, point: np.ndarray) -> np.ndarray:
    steps = np.eye(len(point)) if "hidden" in model else None
    if steps is None:
        return model["kernel"][:, 0]
    return (scores_of(model, point + steps) - scores_of(model, point - steps)) / 2


def _descend(
    budget: Budget,
    share: float,
    features: np.ndarray,
    goals: np.ndarray,
    count: float,
    described: Fitted,
) -> Tree:
    """The mean of the later steps. The rate is lower where there is more noise."""
    centre, variance = map(np.asarray, described.profile.moments(described.profile.mix))
    width, total, signal = len(centre), variance.sum(), count / budget.error(share)
    directions, cuts = np.zeros((width, 0)), np.zeros(0)
    if described.spectrum:  # a few large directions would set the rate, and the noise, for all
        values, directions = described.spectrum
        cuts = 1 - np.sqrt(FLATTEST / values).clip(max=1)
        total = max(total - values @ (1 - (1 - cuts) ** 2), values @ (1 - cuts) ** 2)

    def flattened(rows: np.ndarray) -> np.ndarray:
        return (rows - (rows @ directions * cuts) @ directions.T) / total**0.5

    x = np.c_[flattened(features - centre), np.full(len(features), 0.5)]
    units = validating.HIDDEN_UNITS * (signal >= SIGNAL_A_COLUMN * width)
    rng = np.random.default_rng(0)  # the start is public
    first = HIDDEN_SPREAD * rng.normal(size=(width + 1, units))
    last = np.r_[np.zeros(width + 1), OUT_SPREAD * rng.choice([-1.0, 1.0], units)]
    steps = int(np.clip(MOST_DRAWS // (first.size + last.size), FEWEST_STEPS, STEPS))
    rate, lengths = min(FASTEST_RATE, RATE_A_SIGNAL * signal), np.linalg.norm(x, axis=1)[:, None]
    shares = np.array([HIDDEN_SHARE, 1 - HIDDEN_SHARE] if units else [0, 1]) * share / steps
    velocity, later = [np.zeros_like(first), np.zeros_like(last)], []
    for step in range(steps):
        hidden = np.tanh(x @ first)
        inputs = np.c_[x * (0 if units else 1), hidden / max(units, 1) ** 0.5]
        inputs[:, width] = 0.5
        misses = ((inputs @ last - goals) / LARGEST_MISS).clip(-1, 1)[:, None]
        pull = budget.sums("gradients", shares[1], misses * inputs, 1.0).values / count
        if units:
            backward = misses * lengths * last[width + 1 :] * (1 - hidden**2)
            backward /= np.linalg.norm(last[width + 1 :]) * SLACK
            found = budget.sums("gradients", shares[0], backward, 1.0, x / lengths)
            velocity[0] = MOMENTUM * velocity[0] + found.values / count
        velocity[1] = MOMENTUM * velocity[1] + pull
        first, last = first - FIRST_RATE * rate * velocity[0], last - rate * velocity[1]
        later += [(first, last)] * (step >= steps * LATER)
    first, last = (np.mean(each, axis=0) for each in zip(*later, strict=True))

    def layer(weights: np.ndarray) -> Tree:
        kernel = flattened(weights[:width].T).T
        return {
            "kernel": np.float32(kernel),
            "bias": np.float32(0.5 * weights[width] - centre @ kernel),
        }

    if not units:
        return layer(last[:, None])
    out = np.float32(last[width + 1 :, None] / units**0.5)
    return layer(last[:, None] * (np.arange(len(last)) == width)[:, None]) | {
        "hidden": layer(first) | {"out": out}
    }


SLACK, FIRST_RATE, LATER = 0.5, 3.0, 0.7
