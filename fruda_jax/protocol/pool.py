"""The labelled sites as one collaborator: their models, profiles and posts, pooled."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from fruda_jax.algorithms.alignment import vote
from fruda_jax.algorithms.alignment.profile import Profile, is_sound
from fruda_jax.algorithms.padding import Padded
from fruda_jax.algorithms.pooling import averaging, members, weighting
from fruda_jax.algorithms.pooling.members import Given, Member
from fruda_jax.data.domain import Task
from fruda_jax.data.outcomes import outcome_of
from fruda_jax.models.network import Model, Tree
from fruda_jax.privacy.packet import Packet
from fruda_jax.protocol.poolers import POOLERS, Kept
from fruda_jax.runs.diagnostics import PoolShare
from fruda_jax.runs.records import Post
from fruda_jax.runtime.jit import brief_jit

# The sample count assumed where no post gives one, as posts of version 0.7 or before do not.
USUAL_SAMPLES = 200
DISAGREES = "its model disagrees with the others'"
UNLIKE = "it has too few of the columns or classes that the others have"
OWN = "it has this site's name, whose labels count already. If it is another's, give --site"
TWICE = "it has the name of another packet, and is taken to be of the same site"
LEAST_SHARED = 0.25  # the least share of its inputs that a member must have in common

_shift = brief_jit(vote.unexplained_shift)


class Contribution(NamedTuple):
    """What one labelled site gives to a pool: its post, task, model and profile."""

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


def pooled(
    contributions: Sequence[Contribution], rows: np.ndarray, frame: Given
) -> tuple[Pool | None, list[PoolShare]]:
    """The pool, and each site's share in it. There is no pool if no member can be used.

    The pool takes its task and column scales from `frame`. `rows` are inputs at this site. With no
    rows, the result follows from the packets alone, and reveals nothing about the site.
    """
    given, posts = [own.given for own in contributions], [own.post for own in contributions]
    encoder = members.common_encoder(frame.task, [frame, *given])
    features = members.features_of(rows, encoder)
    found = [members.member_of(own, frame, encoder, rows) for own in given]

    reasons = {at: UNLIKE for at, own in enumerate(found) if _is_unlike(own, given[at])}
    if alike := [at for at in range(len(found)) if at not in reasons]:
        reasons |= {alike[at]: DISAGREES for at in _dissenters([found[at] for at in alike])}
    used = [at for at in alike if at not in reasons]

    made, weights = None, np.zeros(len(posts))
    if used:
        variances, samples = (part[used] for part in _precision(contributions))
        kept = [found[at] for at in used]
        weights[used] = weighting.weights_of(variances, _shifts(kept, features))
        parts = [given[at] for at in used], [posts[at] for at in used], kept, weights[used], samples
        made = _combined(Kept(*parts), frame, encoder, features)
    return made, [
        PoolShare(post.domain, round(float(weight), 4), post.samples or None, reasons.get(at, ""))
        for at, (post, weight) in enumerate(zip(posts, weights, strict=True))
    ]


def _precision(contributions: Sequence[Contribution]) -> tuple[np.ndarray, np.ndarray]:
    """Each member's sampling variance, and the number of noise-free samples that it is worth."""
    known = [own.post.samples for own in contributions if own.post.samples]
    variances, worth = [], []
    for post, given in contributions:
        count = post.samples or float(np.median(known or USUAL_SAMPLES))
        prior = np.asarray(given.profile.prior, float)
        variances.append(weighting.sampling_variance(prior, count, post.noise))
        worth.append(count * weighting.sampling_variance(prior, count, 0.0) / variances[-1])
    return np.array(variances), np.array(worth)


def _combined(kept: Kept, frame: Given, encoder: Tree, features: np.ndarray) -> Pool | None:
    """The pool of the kept members, or None if a member's extreme values make it unusable."""
    profile = averaging.pooled_profile(kept.members, kept.weights)
    classifier, post = POOLERS[outcome_of(frame.task).kind](kept, frame, profile, features)
    post = replace(
        post,
        domain=kept.posts[kept.weights.argmax()].domain,
        noise=float(np.linalg.norm(kept.weights * [own.noise for own in kept.posts])),
        samples=round(kept.samples.sum()),
    )
    classifier = jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), classifier)
    is_finite = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves([classifier, profile]))
    if not (is_finite and is_sound(profile)):
        return None
    return Pool(Model(encoder, classifier), profile, post)


def _is_unlike(member: Member, own: Given) -> bool:
    varied = int(np.count_nonzero(own.model.encoder["columns"]["scales"][2]))
    needed = max(1, LEAST_SHARED * min(len(member.slopes), varied))
    has_classes = member.has_class.sum() >= min(2, len(member.has_class))
    return not (has_classes and np.count_nonzero(member.slopes) >= needed)


def _shifts(kept: list[Member], features: np.ndarray) -> np.ndarray:
    """How far the site's columns lie from each member's, beyond what a class prior explains."""
    if not len(features):
        return np.zeros(len(kept))
    target, shifts = Padded.of(features), []
    mean, variance = features.mean(axis=0), features.var(axis=0)
    for own in kept:  # a member counts as unshifted in any input that it lacks
        means = np.where(own.slopes > 0, own.profile.means, mean)
        variances = np.where(own.slopes > 0, own.profile.variances, variance)
        parts = (np.float32(part) for part in (own.profile.prior, means, variances, 0, 0))
        shifts.append(float(_shift(Profile._make(parts), target)))
    return np.nan_to_num(shifts, nan=1e6, posinf=1e6)


def _dissenters(found: list[Member]) -> list[int]:
    """The indices of the members whose logits disagree with those of all the rest.

    They are found from the packets alone.
    """
    even = np.full(len(found), 1 / len(found))
    points = averaging.stand_ins(averaging.pooled_profile(found, even))
    logits = np.array([averaging.variation(own, points) for own in found])
    return weighting.dissenters(logits / (np.linalg.norm(logits, axis=1, keepdims=True) + 1e-12))


def repeated(packets: Sequence[Packet], site: str, uses_own_labels: bool) -> dict[str, PoolShare]:
    """The packets that are left out of a pool as repeats, by name, each with its reason.

    Among a site's several packets the least noisy counts, and then the latest. Two hospitals may
    both call their file data.csv. If each gives its first packet, the numbers match and both count.
    With `uses_own_labels`, a packet with this site's name is left out too.
    """
    found: dict[str, PoolShare] = {}
    numbers: dict[str, int] = {}
    for packet in sorted(packets, key=lambda own: (own.post.noise, -own.guarantee.packets)):
        name, number = re.sub(r" \(\d+\)$", "", packet.site), packet.guarantee.packets
        is_own = uses_own_labels and name == site
        if is_own or numbers.setdefault(name, number) != number:
            found[packet.site] = PoolShare(
                packet.site, 0.0, packet.post.samples or None, OWN if is_own else TWICE
            )
    return found


def is_poolable(first: Task, other: Task) -> bool:
    """Whether the features of two tasks mean the same, so that their models can be pooled.

    A table's columns are matched by name. Other data must have the same front end.
    """
    if first.frontend != other.frontend or first.kind != "features":
        return False
    if first.frontend == "table":  # a table that was an array has numbers for column names
        widths = {own.width_as_read for own in (first, other)}
        return len(widths) == 1 or all("table" in own.preprocessing for own in (first, other))
    steps = "model", "model_digest", "backbone", "backbone_digest", "pooling"
    return first.shape == other.shape and all(
        first.preprocessing.get(k) == other.preprocessing.get(k) for k in steps
    )
