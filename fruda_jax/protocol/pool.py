"""The labelled sites as one collaborator: their models, profiles and posts, pooled."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import ndtr

from fruda_jax.algorithms.alignment import vote
from fruda_jax.algorithms.alignment.profile import Profile, is_sound
from fruda_jax.algorithms.estimation import error_estimates, trust_scores
from fruda_jax.algorithms.padding import Padded
from fruda_jax.algorithms.pooling import averaging, members, weighting
from fruda_jax.algorithms.pooling.members import Given, Member
from fruda_jax.algorithms.training import calibration
from fruda_jax.data.domain import Task
from fruda_jax.data.outcomes import outcome_of
from fruda_jax.models.label_scale import LabelScale
from fruda_jax.models.network import Model, Tree
from fruda_jax.privacy.packet import Packet
from fruda_jax.runs.diagnostics import PoolShare
from fruda_jax.runs.records import Post
from fruda_jax.runtime.jit import brief_jit

USUAL_SAMPLES = 200  # of a site whose post is of version 0.7 or before, and does not say
DISAGREES = "its model disagrees with the others'"
UNLIKE = "it has too few of the columns or classes that the others have"
MOST_SEPARATION = 2.5  # spreads. Beyond it the errors lie in tails that a Gaussian does not know
LEAST_SHARED = 0.25  # of a member's inputs

_shift = brief_jit(vote.unexplained_shift)


class Contribution(NamedTuple):
    """What one labelled site gives."""

    post: Post
    given: Given

    @classmethod
    def of(cls, packet: Packet) -> "Contribution":
        assert packet.profile
        return cls(packet.post, Given(packet.task, packet.model, packet.profile))


class Pool(NamedTuple):
    model: Model
    profile: Profile
    post: Post  # under the name of the member that weighs most
    shares: list[PoolShare]  # of every site that was considered


class _Kept(NamedTuple):
    """The members that are used."""

    contributions: list[Contribution]
    members: list[Member]
    weights: np.ndarray
    samples: np.ndarray  # what each is worth, in samples without noise

    @property
    def posts(self) -> list[Post]:
        return [own.post for own in self.contributions]


def pooled(
    contributions: Sequence[Contribution], rows: np.ndarray, frame: Given | None = None
) -> tuple[Pool | None, list[PoolShare]]:
    """The pool, and each site's share in it. There is none if no member can be used.

    Its task and scales are those of the `frame`, or else of the first. `rows` are inputs at this
    site. With none, the result follows from the packets alone, and tells nothing of the site.
    """
    given, posts = [own.given for own in contributions], [own.post for own in contributions]
    frame = frame or given[0]
    encoder = members.common_encoder(frame.task, [frame, *given])
    features = members.features_of(rows, encoder)
    found = [members.member_of(own, frame, encoder, rows) for own in given]
    reasons = [UNLIKE * _is_unlike(*pair) for pair in zip(found, given, strict=True)]

    known = [post.samples for post in posts if post.samples]
    counts = np.array([post.samples or np.median(known or USUAL_SAMPLES) for post in posts], float)
    priors = [np.asarray(own.profile.prior, float) for own in given]
    variances, exact = (
        np.array([*map(weighting.sampling_variance, priors, counts, noises)])
        for noises in ([post.noise for post in posts], [0.0] * len(posts))
    )
    shifts = _shifts(found, reasons, features)

    def kept() -> _Kept:
        used = [at for at, reason in enumerate(reasons) if not reason]
        weights = weighting.weights_of(variances[used], shifts[used])
        worth = (counts * exact / variances)[used]
        return _Kept([contributions[at] for at in used], [found[at] for at in used], weights, worth)

    if "" in reasons:
        for at in _dissenters(kept()):
            reasons[[at for at, reason in enumerate(reasons) if reason != UNLIKE][at]] = DISAGREES
    weights = np.zeros(len(posts))
    if "" in reasons:
        weights[np.array(reasons) == ""] = (used := kept()).weights
    shares = [
        PoolShare(post.domain, round(float(weight), 4), post.samples or None, reason)
        for post, weight, reason in zip(posts, weights, reasons, strict=True)
    ]
    if not weights.any():
        return None, shares
    profile = averaging.pooled_profile(used.members, used.weights)
    classifier, post = POOLERS[outcome_of(frame.task).kind](used, frame, profile, features)
    noise = np.linalg.norm(used.weights * [own.noise for own in used.posts])
    post = replace(
        post,
        domain=posts[weights.argmax()].domain,
        noise=float(noise),
        samples=round(used.samples.sum()),
    )
    classifier = jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), classifier)
    is_finite = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves([classifier, profile]))
    return Pool(Model(encoder, classifier), profile, post, shares) if is_finite and is_sound(
        profile
    ) else None, shares


def _is_unlike(member: Member, own: Given) -> bool:
    varied = int(np.count_nonzero(own.model.encoder["columns"]["scales"][2]))
    needed = max(1, LEAST_SHARED * min(len(member.slopes), varied))
    has_classes = member.has_class.sum() >= min(2, len(member.has_class))
    return not (has_classes and np.count_nonzero(member.slopes) >= needed)


def _shifts(found: list[Member], reasons: list[str], features: np.ndarray) -> np.ndarray:
    """Of the site's columns from each member's, beyond what another class prior explains."""
    if not len(features):
        return np.zeros(len(found))
    target, shifts = Padded.of(features), np.zeros(len(found))
    mean, variance = features.mean(axis=0), features.var(axis=0)
    for at, own in enumerate(found):
        if not reasons[at]:  # in an input that it lacks, it does not differ
            means, variances = (
                np.where(own.slopes > 0, *pair)
                for pair in ((own.profile.means, mean), (own.profile.variances, variance))
            )
            profile = Profile._make(
                np.float32(part) for part in (own.profile.prior, means, variances, 0, 0)
            )
            shifts[at] = _shift(profile, target)
    return np.nan_to_num(shifts, nan=1e6, posinf=1e6)


def _dissenters(kept: _Kept) -> list[int]:
    """Those that tell the classes apart otherwise than all the rest, on the packets alone."""
    even = np.full(len(kept.members), 1 / len(kept.members))
    points = averaging.stand_ins(averaging.pooled_profile(kept.members, even))
    logits = np.array([averaging.variation(own, points) for own in kept.members])
    return weighting.dissenters(logits / (np.linalg.norm(logits, axis=1, keepdims=True) + 1e-12))


def _of_classes(
    kept: _Kept, frame: Given, profile: Profile, features: np.ndarray
) -> tuple[Tree, Post]:
    """The posted figures are averaged as leads over guessing, since the event rates differ."""
    points, posts, weights = averaging.stand_ins(profile), kept.posts, kept.weights
    classifier = averaging.pooled_classifier(kept.members, weights, profile, points, features)
    prior = np.asarray(profile.prior, float) / np.sum(profile.prior, dtype=float)
    overlap = weights @ [
        vote.overlap(own.believed_accuracy, np.array(own.class_prior)) for own in posts
    ]
    accuracy, skill = (
        float(1 - overlap * (1 - prior.max())),
        float(weights @ [own.chance_corrected for own in posts]),
    )
    areas = [
        (own.believed_auc, weight)
        for own, weight in zip(posts, weights, strict=True)
        if own.believed_auc
    ]
    auc = float(np.average([a for a, _ in areas], weights=[w for _, w in areas])) if areas else None
    if (
        len(prior) == 2 and len(posts) > 1
    ):  # a pool is better than its members, and this can show it
        gap = (
            min(MOST_SEPARATION, averaging.held_out_separation(kept.members, weights, features))
            + 1e-6
        )
        recalls = ndtr(gap / 2 + np.log(prior / prior[::-1]) / gap)  # of two Gaussian classes
        accuracy, skill = (
            max(accuracy, float(prior @ recalls)),
            max(skill, float(2 * ndtr(gap / 2) - 1)),
        )
        auc = max(auc or 0.0, float(ndtr(gap / 2**0.5)))
    counts = kept.samples @ [own.profile.prior for own in kept.members]
    trust = max(
        trust_scores.trust_at_source(skill, counts[counts >= 1]) if (counts >= 1).any() else 0.0,
        trust_scores.trust_in_ranking(auc, counts),
    )
    return classifier, Post(
        "",
        0,
        error=2 * (1 - accuracy),
        uncertainty=1 - accuracy,
        expected_accuracy=round(100 * accuracy, 2),
        trust=trust,
        class_prior=prior.tolist(),
        chance_corrected=skill,
        validated_auc=auc,
        accuracy_error=float(np.linalg.norm(weights * [own.doubt for own in posts])),
    )


def _of_numbers(
    kept: _Kept, frame: Given, profile: Profile, features: np.ndarray
) -> tuple[Tree, Post]:
    """The labels are bent as the frame's are, and take the members' mean centre and spread."""
    scale, weights, lines, ends = LabelScale.of(frame.model.classifier), kept.weights, [], []
    for own in kept.contributions:
        its, offset = (
            LabelScale.of(own.given.model.classifier),
            own.given.task.label_origin - frame.task.label_origin,
        )
        lines.append(
            np.polyfit(members.POINTS, scale.scores(offset + its.values(members.POINTS)), 1)
        )
        ends.append([offset + its.least, offset + its.most])
    slopes, offsets = np.array(lines).T
    spread, centre = max(float(weights @ slopes), 1e-6), float(weights @ offsets)
    rescaled = [
        own._replace(
            classifier=calibration.Recalibration(
                slope / spread, (offset - centre) / spread
            ).of_classifier(own.classifier)
        )
        for own, slope, offset in zip(kept.members, slopes, offsets, strict=True)
    ]
    classifier = averaging.pooled_regressor(
        rescaled, weights, profile, averaging.stand_ins(profile), features
    )
    error = float(weights @ (slopes / spread * [own.error / 2 for own in kept.posts]))
    scale = scale._replace(
        centre=scale.centre + scale.spread * centre,
        spread=scale.spread * spread,
        lift=1.0,  # the members' values have theirs in them
        least=np.min(ends),
        most=np.max(ends),
        error=error,
    )
    trust = error_estimates.trust_at_source(error, max(1.0, kept.samples.sum()))
    post = Post(
        "",
        0,
        error=2 * error,
        trust=trust,
        class_prior=[1.0],
        chance_corrected=max(0.0, 1 - error**2),
    )
    return scale.into(classifier), post


POOLERS: dict[str, Callable[[_Kept, Given, Profile, np.ndarray], tuple[Tree, Post]]] = {
    "classification": _of_classes,
    "regression": _of_numbers,
}


def is_poolable(first: Task, other: Task) -> bool:
    """Whether their features mean the same: a table's by name, and others by their front end."""
    if first.frontend != other.frontend or first.kind != "features":
        return False
    if first.frontend == "table":  # one that was an array has numbers for names
        widths = {own.shape[0] - len(own.marked_gaps) for own in (first, other)}
        return len(widths) == 1 or all("table" in own.preprocessing for own in (first, other))
    steps = "model", "model_digest", "backbone", "backbone_digest", "pooling"
    return first.shape == other.shape and all(
        first.preprocessing.get(k) == other.preprocessing.get(k) for k in steps
    )
