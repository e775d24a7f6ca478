"""The pooled classifier and the pooled post, for each kind of label."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from fruda_jax.algorithms.alignment import vote
from fruda_jax.algorithms.alignment.profile import Profile
from fruda_jax.algorithms.estimation import error_estimates, trust_scores
from fruda_jax.algorithms.pooling import averaging
from fruda_jax.algorithms.pooling.members import POINTS, Given, Member
from fruda_jax.algorithms.training.calibration import Recalibration
from fruda_jax.models.label_scale import LabelScale
from fruda_jax.models.network import Tree
from fruda_jax.runs.records import Post

# The largest class separation that is believed, in standard deviations. Beyond it, the errors lie
# in tails that a Gaussian does not describe.
MOST_SEPARATION = 2.5


class Kept(NamedTuple):
    """The members of a pool that are used."""

    given: list[Given]
    posts: list[Post]
    members: list[Member]
    weights: np.ndarray
    samples: np.ndarray  # what each is worth, in samples without noise


def _of_classes(
    kept: Kept, frame: Given, profile: Profile, features: np.ndarray
) -> tuple[Tree, Post]:
    points = averaging.stand_ins(profile)
    classifier = averaging.pooled_classifier(kept.members, kept.weights, profile, points, features)
    prior = np.asarray(profile.prior, float) / np.sum(profile.prior, dtype=float)
    accuracy, skill, auc = _mean_figures(kept, prior)
    if len(prior) == 2 and len(kept.members) > 1:
        # A pool is better than its members. With two classes, the class means can show by how much.
        gap = averaging.held_out_separation(kept.members, kept.weights, features)
        gap = min(MOST_SEPARATION, gap) + 1e-6
        recalls = ndtr(gap / 2 + np.log(prior / prior[::-1]) / gap)  # for two Gaussian classes
        accuracy = max(accuracy, float(prior @ recalls))
        skill = max(skill, float(2 * ndtr(gap / 2) - 1))
        auc = max(auc or 0.0, float(ndtr(gap / 2**0.5)))

    counts = kept.samples @ [own.profile.prior for own in kept.members]
    seen = counts[counts >= 1]
    trust = trust_scores.trust_at_source(skill, seen) if len(seen) else 0.0
    return classifier, Post(
        "",
        0,
        error=2 * (1 - accuracy),
        uncertainty=1 - accuracy,
        expected_accuracy=round(100 * accuracy, 2),
        trust=max(trust, trust_scores.trust_in_ranking(auc, counts)),
        class_prior=prior.tolist(),
        chance_corrected=skill,
        validated_auc=auc,
        accuracy_error=float(np.linalg.norm(kept.weights * [own.doubt for own in kept.posts])),
    )


def _mean_figures(kept: Kept, prior: np.ndarray) -> tuple[float, float, float | None]:
    """The members' accuracy, chance-corrected accuracy and AUC, at the pool's class prior.

    Accuracies are averaged as leads over guessing, since the event rates differ.
    """
    posts, weights = kept.posts, kept.weights
    overlaps = [vote.overlap(own.believed_accuracy, np.array(own.class_prior)) for own in posts]
    accuracy = float(1 - weights @ overlaps * (1 - prior.max()))
    skill = float(weights @ [own.chance_corrected for own in posts])
    areas = np.array([own.believed_auc or 0.0 for own in posts])
    auc = float(np.average(areas, weights=weights * (areas > 0))) if areas.any() else None
    return accuracy, skill, auc


def _of_numbers(
    kept: Kept, frame: Given, profile: Profile, features: np.ndarray
) -> tuple[Tree, Post]:
    """The pooled regressor and its post.

    The labels are transformed as the frame's are, but with the members' mean centre and standard
    deviation.
    """
    scale, weights, lines, ends = LabelScale.of(frame.model.classifier), kept.weights, [], []
    for given in kept.given:
        its = LabelScale.of(given.model.classifier)
        origin = given.task.label_origin - frame.task.label_origin
        lines.append(np.polyfit(POINTS, scale.scores(origin + its.values(POINTS)), 1))
        ends.append([origin + its.least, origin + its.most])
    slopes, offsets = np.array(lines).T
    spread, centre = max(float(weights @ slopes), 1e-6), float(weights @ offsets)

    rescaled = []
    for own, slope, offset in zip(kept.members, slopes, offsets, strict=True):
        to_common = Recalibration(slope / spread, (offset - centre) / spread)
        rescaled.append(own._replace(classifier=to_common.of_classifier(own.classifier)))
    points = averaging.stand_ins(profile)
    classifier = averaging.pooled_regressor(rescaled, weights, profile, points, features)

    error = float(weights @ (slopes / spread * [own.error / 2 for own in kept.posts]))
    scale = scale._replace(
        centre=scale.centre + scale.spread * centre,
        spread=scale.spread * spread,
        lift=1.0,  # each member's values already include its own lift
        least=np.min(ends),
        most=np.max(ends),
        error=error,
    )
    return scale.into(classifier), Post(
        "",
        0,
        error=2 * error,
        trust=error_estimates.trust_at_source(error, max(1.0, kept.samples.sum())),
        class_prior=[1.0],
        chance_corrected=max(0.0, 1 - error**2),
    )


# Each takes the members, the pool's frame and profile, and the features of the site's samples.
POOLERS: dict[str, Callable[[Kept, Given, Profile, np.ndarray], tuple[Tree, Post]]] = {
    "classification": _of_classes,
    "regression": _of_numbers,
}
