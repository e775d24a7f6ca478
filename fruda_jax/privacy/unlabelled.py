"""The whole release of a site without labels: everything that it computes under noise, in order.

The site's own model has seen every row, so one row could change all of its pseudo-labels, and no
bound on the sensitivity would hold. The packet's pseudo-labels are therefore made again, from the
source's packet and noisy sums.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import softmax

from fruda_jax.algorithms.alignment import moves, outliers, summaries, vote
from fruda_jax.algorithms.alignment.profile import Profile
from fruda_jax.algorithms.estimation import estimates, indicators, trust_scores
from fruda_jax.algorithms.padding import Padded
from fruda_jax.data.columns import gaps
from fruda_jax.data.columns.scaling import standardised
from fruda_jax.data.comparison import inputs
from fruda_jax.data.comparison.reference import Reference
from fruda_jax.data.domain import Cohort
from fruda_jax.models.columns import model_with
from fruda_jax.models.network import Tree, classify
from fruda_jax.privacy import classifier, moments
from fruda_jax.privacy.budget import Budget
from fruda_jax.privacy.labelled import Release, held_in_memory, rows_of
from fruda_jax.privacy.names import TOTAL
from fruda_jax.privacy.packet import Packet
from fruda_jax.runs.records import Post

MEANS, GUESSES, CLUSTERS = 0.04, 0.015, 0.03  # shares of the budget, for each round
# The rounds and the clusters' directions are fewer than without noise, as each spends privacy.
ROUNDS, CLUSTER_RANK = 2, 8


def release(budget: Budget, cohort: Cohort, given: Packet) -> Release:
    features, count, total = features_and_count(budget, cohort, given)
    mean, variance = noisy_moments(budget, features, count, given)

    source, origin = given.profile, given.origin or given.post
    assert source is not None
    target = Padded.with_moments(mean, variance)
    shift = float(vote.unexplained_shift(source, target))
    overlap = vote.overlap(origin.believed_accuracy, np.array(origin.class_prior))
    beyond = float(vote.overshoot(given.model.classifier, source, target))
    odds = vote.odds_of_no_change(shift, beyond, origin.chance_corrected, overlap)
    moved, prior = given.model.classifier, np.asarray(source.prior)
    for _ in range(ROUNDS):
        moved = _moved(given.model.classifier, source, target, prior, odds / (odds + 2))
        votes = softmax(np.asarray(classify(moved, jnp.asarray(features)), np.float64), axis=1)
        sizes = budget.sums("guessed class counts", GUESSES, votes, 1.0).values.clip(1)
        prior = sizes / sizes.sum()
    centred, evidence = features - mean, vote.evidence(overlap, round(count))
    labels = _after_em(budget, centred, variance, votes, moved["kernel"], evidence, count * prior)

    members = np.eye(len(prior))[labels]
    counts = budget.counts("guessed class counts", GUESSES, labels, len(prior)).values.clip(1)
    support = budget.sums("confidence", GUESSES, (votes * members).sum(axis=1)[:, None] - 0.5, 0.5)
    fitted = classifier.fit(budget, centred, members, counts)
    learnt = fitted.classifier | {
        "bias": fitted.classifier["bias"] - mean @ fitted.classifier["kernel"]
    }
    if inputs.score_places(given.task):
        learnt = given.model.classifier
    elif "hidden" not in moved:  # the moved classifier knows the classes that this site lacks
        learnt = jax.tree.map(lambda *both: np.mean(both, axis=0), learnt, moved)
    model = model_with(given.model.encoder["columns"]["scales"], jax.tree.map(np.float32, learnt))
    sure = 0.5 + support.values[0] / count
    post, estimate = _judged(given, counts / counts.sum(), sure, overlap, count)
    post = replace(post, noise=fitted.noise, summary=summaries.summary_of_moments(mean, variance))
    profile = fitted.profile._replace(means=(fitted.profile.means + mean).astype(np.float32))
    return Release(
        given.task, model, profile, post, total, (100 * estimate.low, 100 * estimate.high)
    )


def features_and_count(
    budget: Budget, cohort: Cohort, given: Packet
) -> tuple[np.ndarray, float, float]:
    """The features of the rows that are used, their noisy count, and the noisy count of all."""
    count = _count(budget, cohort)
    used, part = held_in_memory(budget, given.task, count, np.ones(len(cohort.labels), bool))
    return _features(cohort, used, given), count * part, count


def summary(budget: Budget, cohort: Cohort, given: Packet) -> list[float]:
    """A noisy summary of the site's features under the source's encoder, from all of its rows."""
    count, features = (
        _count(budget, cohort),
        _features(cohort, np.arange(len(cohort.labels)), given),
    )
    found = noisy_moments(budget, features, count, given, rounds=1)
    return summaries.summary_of_moments(*found)


def noisy_moments(
    budget: Budget, features: np.ndarray, count: float, given: Packet, rounds: int = ROUNDS
) -> tuple[np.ndarray, np.ndarray]:
    """The features' noisy means and variances, refined in rounds.

    The rounds start from the source's, which are 0 and 1, and each can reach further from them.
    After the first, an outlier counts as the mean. Only released figures decide what is an outlier.
    """
    mean, variance = np.zeros(features.shape[1]), np.ones(features.shape[1])
    usual, reach = features, _reach_of_usual_values(given)
    for _ in range(rounds):
        found = budget.sums("means", MEANS, usual - mean, 1.5 * variance.sum() ** 0.5)
        mean = mean + moments.shrunk(*found.over(count))
        variance = moments.squares(budget, usual - mean, count, variance)
        is_odd = np.abs(features - mean) > reach * np.sqrt(variance.clip(1))
        usual = np.where(is_odd, mean, features)
    return mean, variance


def _reach_of_usual_values(given: Packet) -> np.ndarray:
    """For each column, the standard deviations from a site's mean at which outliers begin.

    The limit is infinite, except in the columns that have no tails at the source.
    """
    reach, reference = (
        np.full(len(given.model.classifier["kernel"]), np.inf),
        Reference.of(given.task),
    )
    if reference and given.profile and given.task.frontend == "table":
        places = inputs.places(given.task)
        compact = [
            places[c.name].start for c in reference.columns if c.is_compact and c.name in places
        ]
        reach[compact] = outliers.reach(given.profile)[compact]
    return reach


def _count(budget: Budget, cohort: Cohort) -> float:
    everyone = np.zeros(len(cohort.labels), int)
    return max(1.0, float(budget.counts("number of samples", TOTAL, everyone, 1).values[0]))


def _features(cohort: Cohort, used: np.ndarray, given: Packet) -> np.ndarray:
    rows, task = rows_of(cohort, used), given.task
    if task.frontend == "table":
        rows = gaps.filled_rows(inputs.with_marks(rows, task), task)
    encoder = given.model.encoder
    return (
        standardised(rows.astype(float), encoder["columns"]["scales"], np)
        * encoder["params"]["gain"]
    )


def _moved(
    start: Tree, source: Profile, target: Padded, prior: np.ndarray, unchanged: float
) -> Tree:
    moved = moves.named("columns")(source, target, jnp.asarray(prior)).before(start)
    return jax.tree.map(lambda a, b: unchanged * a + (1 - unchanged) * np.asarray(b), start, moved)


def _after_em(
    budget: Budget,
    centred: np.ndarray,
    variance: np.ndarray,
    votes: np.ndarray,
    kernel: np.ndarray,
    evidence: float,
    sizes: np.ndarray,
) -> np.ndarray:
    """Pseudo-labels from the `votes`, refined by noisy EM as `clusters.fit_em` does.

    The clusters are fitted along the leading directions of the classifier's `kernel`.
    """
    rank, count = min(CLUSTER_RANK, len(sizes) - 1), sizes.sum()
    basis = np.linalg.svd(kernel - kernel.mean(axis=1, keepdims=True), False)[0][:, :rank]
    points, labels = centred @ basis, votes
    reach = 2 * min(variance.sum(), 8 * (variance @ np.square(basis)).sum()) ** 0.5 / 1.5
    total, deviation = budget.sums("clusters", CLUSTERS, points, reach, points / reach).over(
        count / reach
    )
    for _ in range(ROUNDS):
        found = budget.sums("clusters", CLUSTERS, points, reach, labels)
        means = found.values * (sizes / (sizes**2 + (3 * found.error / reach) ** 2 + 1e-9))[:, None]
        values, vectors = np.linalg.eigh((total + total.T) / 2 - (means.T * sizes / count) @ means)
        values = (
            values.clip(0)
            + values.clip(0).mean() / 4
            + 2 * deviation
            + np.trace(total).clip(0) / rank / 50
        )
        slopes = vectors / values @ vectors.T @ means.T
        fit = points @ slopes - (means.T * slopes).sum(axis=0) / 2
        labels = softmax(np.log(votes + 1e-6) + evidence * fit, axis=1)
    return labels.argmax(axis=1)


def _judged(
    given: Packet, predicted: np.ndarray, support: float, overlap: float, count: float
) -> tuple[Post, estimates.Estimate]:
    """The post and expected accuracy, as `assessment.judge` finds them, from released figures."""
    origin, support = given.origin or given.post, float(np.clip(support, 0, 1))
    prior, accuracy = np.array(origin.class_prior), origin.believed_accuracy
    seen = indicators.with_support(indicators.of_prior(accuracy, count, predicted, prior), support)
    seen = replace(seen, overlap=overlap, confidence=support).at_most(given.post.believed_accuracy)
    expected, *_ = estimate = estimates.expected(seen)
    auc = estimates.expected_auc(origin.score.auc, None, seen, len(prior))
    post = Post(
        "",
        0,
        expected_accuracy=round(100 * expected, 1),
        error=round(given.post.error + 2 * (1 - support), 3),
        uncertainty=round(1 - support, 3),
        trust=round(trust_scores.trust(expected, predicted, origin.score, auc), 3),
        collaborator=given.post.domain,
        origin=origin.domain,
    )
    return post, estimate
