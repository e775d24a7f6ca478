"""The whole release of a site whose task is regression: all that it computes under noise."""

from dataclasses import replace

import numpy as np

from fruda_jax.algorithms.alignment import blend, summaries
from fruda_jax.algorithms.alignment.profile import Profile
from fruda_jax.algorithms.estimation import error_estimates
from fruda_jax.algorithms.padding import Padded
from fruda_jax.algorithms.training import regressors
from fruda_jax.data import continuous
from fruda_jax.data.columns.scaling import standardised
from fruda_jax.data.domain import Cohort, Task
from fruda_jax.models.columns import model_with
from fruda_jax.models.label_scale import LabelScale
from fruda_jax.models.network import Tree
from fruda_jax.privacy import (
    classifier,
    labelled,
    moments,
    reference,
    regressor,
    unlabelled,
)
from fruda_jax.privacy.budget import Budget
from fruda_jax.privacy.histograms import SURE
from fruda_jax.privacy.label_scale import REACH, noisy_label_scale
from fruda_jax.privacy.labelled import Release, TooFew
from fruda_jax.privacy.names import TOTAL
from fruda_jax.privacy.packet import Packet
from fruda_jax.runs.records import Post

STRATA, SCORES = 0.01, 0.03  # shares of the budget
THIRDS = np.array([-0.43, 0.43])  # a Gaussian's terciles. Their strata stand in for classes


def of_labelled(budget: Budget, cohort: Cohort, task: Task, given: Packet | None = None) -> Release:
    labels, is_source = continuous.numbers_of(cohort.labels), given is None
    is_known = np.isfinite(labels)
    found = budget.counts("number of samples", TOTAL, is_known - 1, 1)
    if (count := float(found.values[0])) < SURE * found.error:
        raise TooFew("the number of labelled samples does not stand out from the noise")
    used, part = labelled.held_in_memory(budget, task, count, is_known)
    labels, count = labels[used], count * part
    origin, scale = noisy_label_scale(budget, labels, count, None if is_source else task)
    labels = labels - origin
    goals = scale.scores(labels).clip(-2 * REACH, 2 * REACH)
    strata = np.searchsorted(THIRDS, goals)
    counts = budget.counts("sizes of the strata", STRATA, strata, 3).values.clip(count / 20)
    members, counts = np.eye(3)[strata], counts * count / counts.sum()

    public = replace(task, grey_source=False).with_label_origin(origin)
    inputs = labelled.inputs_of(budget, cohort, used, members, counts, public, is_source)
    features = standardised(inputs.rows.astype(float), inputs.scales, np)
    described = classifier.describe(budget, features, members, counts)
    mean, variance = map(np.asarray, described.profile.moments(described.profile.prior))
    model, (error, low, high), trust = regressor.fit_and_test(
        budget, features, goals, count, described
    )
    scale = scale._replace(error=error, lift=np.exp(np.square(scale.spread * min(error, 1)) / 2))
    public = inputs.task
    if is_source and inputs.cells:
        slopes = {"kernel": np.outer(regressor.slopes(model, mean), [-1.0, 0.0, 1.0])}
        fitted = described._replace(classifier=slopes)
        public = reference.of_table(public, inputs.cells, inputs.scales, fitted, count)
    elif is_source and task.frontend == "series":
        public = reference.with_channels(public, inputs.scales, described, count)

    post = Post(
        "",
        0,
        error=round(2 * error, 3),
        chance_corrected=round(max(0.0, 1 - error**2), 3),
        trust=round(trust, 3),
        class_prior=[1.0],
        noise=described.noise * len(counts) ** 0.5,
        summary=summaries.summary_of_moments(mean, variance),
    )
    profile = _profile(mean, variance, described.spectrum)
    misses = scale.values(regressors.scores_of(model, features)) - labels
    own = float(np.sqrt(np.mean(np.square(misses)))) if len(misses) else None
    made = model_with(inputs.scales, scale.into(model))
    return Release(
        public if is_source else task, made, profile, post, count / part, (low, high), own_rmse=own
    )


def of_unlabelled(budget: Budget, cohort: Cohort, given: Packet) -> Release:
    """The release of a site without labels, for regression.

    The hop is made again, from the source's packet and this site's noisy moments.
    """
    features, count, total = unlabelled.features_and_count(budget, cohort, given)
    source, origin = given.profile, given.origin or given.post
    assert source is not None
    mean, variance = unlabelled.noisy_moments(budget, features, count, given)
    length = 1.5 * variance.sum() ** 0.5
    rest = budget.sums("means", 0.3 * budget.left, features - mean, length).over(count)
    mean = mean + moments.shrunk(*rest)
    spectrum = moments.spectrum(budget, features - mean, count, variance.sum() ** 0.5, mean[None])
    here, noise = _profile(mean, variance, spectrum), float(np.hypot(rest.error, given.post.noise))

    shift = blend.shift(source, here, noise)
    move_weights = blend.weights(["unchanged", "columns"], shift)
    target = Padded.with_moments(mean, variance)
    moved: Tree = blend.moved(given.model.classifier, source, target, move_weights)
    scores = regressors.scores_of(moved, features)[:, None]
    offset = float(budget.sums("mean score", SCORES, scores, REACH).values[0] / count)
    seen = error_estimates.ErrorIndicators(shift, offset)
    error = error_estimates.expected(given.post.error / 2, bool(given.origin), seen)
    trust = error_estimates.trust(
        error, error_estimates.SourceError(origin.error / 2, origin.trust)
    )
    post = Post(
        "",
        0,
        error=round(2 * error, 3),
        trust=round(trust, 3),
        collaborator=given.post.domain,
        origin=origin.domain,
        noise=rest.error,
        summary=summaries.summary_of_moments(mean, variance),
    )
    moved = LabelScale.of(moved)._replace(error=error).into(moved)
    return Release(given.task, given.model._replace(classifier=moved), here, post, total, None)


def _profile(mean: np.ndarray, variance: np.ndarray, found: moments.Spectrum | None) -> Profile:
    return moments.profile(np.ones(1), np.asarray(mean)[None], np.asarray(variance), 0.0, found)
