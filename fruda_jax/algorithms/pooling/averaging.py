"""The pooled profile, and the pooled model: a weighted mean of the members' models.

What differs between sites for all classes alike is taken out first. So a site's event rate, and
where its samples lie, do not pass for an effect of a column.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from fruda_jax.algorithms.alignment.profile import RANK, Profile
from fruda_jax.algorithms.pooling.members import Member
from fruda_jax.algorithms.training import calibration
from fruda_jax.models.network import Tree, classify

STAND_INS = 512  # Gaussian samples of the pooled profile, on which the members are compared
# Class means suffer less from a packet's noise than the model's weights do. So linear discriminant
# analysis of the pooled profile has this share of the result. Its ridge is in units of a column's
# mean variance.
DISCRIMINANT, RIDGE = 0.5, 2.0
FOLDS = 4  # folds of members, in `held_out_separation`
SWEEPS = 4  # iterations of `_by_class`, where members lack classes
COPY_RIDGE = 1e-3  # the ridge per sample, when several hidden layers are distilled into one


def pooled_profile(members: Sequence[Member], weights: np.ndarray) -> Profile:
    prior = weights @ [own.profile.prior for own in members]
    # A member whose own scale is much wider than the common one knows little of that input.
    trust = [
        weight * own.slopes.clip(max=1) ** 2 for own, weight in zip(members, weights, strict=True)
    ]
    effects, levels = _by_class(members, [np.asarray(own.profile.means) for own in members], trust)
    means = effects + _mean(levels, trust)
    spreads = [np.dot(own.profile.prior, own.profile.variances) for own in members]
    variances = np.tile(_mean(spreads, trust), (len(prior), 1))
    shares = np.sqrt(np.array(trust) / np.sum(trust, axis=0).clip(1e-12))
    roots = [
        own.profile.directions * np.sqrt(own.profile.spectrum) * share[:, None]
        for own, share in zip(members, shares, strict=True)
    ]
    directions, values, _ = np.linalg.svd(np.hstack(roots), full_matrices=False)
    rank = min(RANK, means.shape[1])
    directions = np.pad(directions * (values > 1e-6), ((0, 0), (0, rank)))[:, :rank]
    parts = prior, means, variances, np.pad(values**2, (0, rank))[:rank], directions
    return Profile._make(np.float32(part) for part in parts)


def stand_ins(profile: Profile) -> np.ndarray:
    """Draws Gaussian samples with the profile's moments, the same ones at every site.

    They come in antithetic pairs, on opposite sides of their class's mean.
    """
    rng, (root, rest) = np.random.default_rng(0), _within(profile)
    labels = np.searchsorted(np.cumsum(profile.prior), (np.arange(STAND_INS) + 0.5) / STAND_INS)
    offsets = rng.standard_normal((STAND_INS // 2, root.shape[1])) @ root.T
    offsets += rng.standard_normal(offsets.shape) * np.sqrt(rest)
    pairs = np.stack([offsets, -offsets], axis=1).reshape(STAND_INS, -1)
    return np.asarray(profile.means)[labels.clip(max=len(profile.prior) - 1)] + pairs


def variation(member: Member, points: np.ndarray) -> np.ndarray:
    """Returns a member's logits at these points, centred over points and classes, and flattened."""
    logits = classify(member.classifier, points, np)
    if member.has_class.sum() > 1:
        logits = logits - logits[:, member.has_class].mean(axis=1, keepdims=True)
        logits = logits * member.has_class
    return (logits - logits.mean(axis=0)).ravel()


def pooled_classifier(
    members: Sequence[Member],
    weights: np.ndarray,
    profile: Profile,
    points: np.ndarray,
    rows: np.ndarray,
) -> Tree:
    """Averages the members' classifiers into one, whose offsets suit the pooled class prior.

    `points` are the profile's `stand_ins`, and `rows` the features of any samples at the site.

    No member's logits are left larger than the median member's, or a model that noise or a forger
    has made sharp would outvote the others. Smaller logits are scaled up half of the way, on a
    logarithmic scale.
    """
    sizes = np.array([np.linalg.norm(variation(own, points)) for own in members]) + 1e-9
    centre, neutral = np.dot(profile.prior, profile.means), []
    ratios = np.quantile(sizes, 0.5, method="inverted_cdf", weights=weights) / sizes
    for own, factor in zip(members, np.minimum(ratios, np.sqrt(ratios)), strict=True):
        even = calibration.Recalibration(
            factor, -factor * np.log(own.profile.prior + ~own.has_class)
        )
        neutral.append(own._replace(classifier=even.of_classifier(own.classifier)))
    found = _averaged(neutral, weights, centre, np.vstack([points, rows]))
    if "hidden" not in found:
        other = _discriminant(profile)
        every = members[0]._replace(has_class=np.asarray(profile.prior) > 0)
        own_size, its_size = (
            np.linalg.norm(variation(every._replace(classifier=c), points)) for c in (found, other)
        )
        factor = DISCRIMINANT * own_size / (its_size + 1e-9)
        found = {name: (1 - DISCRIMINANT) * found[name] + factor * other[name] for name in found}
    offsets = calibration.to_prior(classify(found, points, np), np.asarray(profile.prior, float))
    return offsets.of_classifier(found)


def held_out_separation(members: Sequence[Member], weights: np.ndarray, rows: np.ndarray) -> float:
    """Returns how far a pool separates the two classes at held-out members, in standard deviations.

    It rests on the members' class means, so no member's own test result, lucky or not, has a part
    in it. A noisy profile misses how columns vary together, so the site's `rows` may widen the
    standard deviation.
    """
    folds, gaps = np.arange(len(members)) % FOLDS, np.zeros(len(members))
    for fold in np.unique(folds):
        seen = [own for own, at in zip(members, folds, strict=True) if at != fold]
        shares = weights[folds != fold] / weights[folds != fold].sum()
        profile = pooled_profile(seen, shares)
        points, centre = stand_ins(profile), np.dot(profile.prior, profile.means)
        scores = partial(_log_odds, pooled_classifier(seen, shares, profile, points, rows))
        variance = max(scores(own).var() for own in (points, rows) if len(own))
        for at in np.flatnonzero(folds == fold).tolist():
            prior, means = members[at].profile[:2]
            offsets = (means - prior @ means) * members[at].slopes.clip(max=1) ** 2
            gap = np.diff(scores(centre + offsets))[0]
            within = max(variance - np.prod(profile.prior) * gap**2, variance / 3)
            gaps[at] = gap / (np.sqrt(within) + 1e-9)
    return max(0.0, float(weights @ gaps))


def _log_odds(classifier: Tree, rows: np.ndarray) -> np.ndarray:
    return np.diff(classify(classifier, np.asarray(rows), np), axis=1)[:, 0]


def pooled_regressor(
    members: Sequence[Member],
    weights: np.ndarray,
    profile: Profile,
    points: np.ndarray,
    rows: np.ndarray,
) -> Tree:
    """Averages the members' regressors into one, which has no `LabelScale` yet.

    The members' scores must be on one scale, with the mean 0. The intercept is set anew, since one
    instrument's model may be far off at the mean of all instruments.
    """
    found = _averaged(members, weights, np.asarray(profile.means[0]), np.vstack([points, rows]))
    return found | {"bias": found["bias"] - classify(found, points, np).mean()}


def _averaged(
    members: Sequence[Member], weights: np.ndarray, centre: np.ndarray, points: np.ndarray
) -> Tree:
    """Averages the members' models.

    Each input's coefficient is the mean over the members that have that input.
    """
    knowing = [
        weight * np.append(own.slopes > 0, True)
        for own, weight in zip(members, weights, strict=True)
    ]
    tables = [
        np.vstack([c["kernel"], c["bias"] + centre @ c["kernel"]]).T
        for c in (own.classifier for own in members)
    ]
    has_classes = len(tables[0]) > 1
    table = (_by_class(members, tables, knowing)[0] if has_classes else _mean(tables, knowing)).T
    found = {"kernel": table[:-1], "bias": table[-1] - centre @ table[:-1]}
    layers = [
        (weight, own.classifier["hidden"])
        for own, weight in zip(members, weights, strict=True)
        if "hidden" in own.classifier
    ]
    if not layers:
        return found
    # A model has one hidden layer, so all members' layers are distilled into the heaviest member's.
    goals = sum(weight * np.tanh(classify(own, points, np)) @ own["out"] for weight, own in layers)
    weight, kept = max(layers, key=lambda pair: pair[0])
    units = np.tanh(classify(kept, points, np))
    basis, missed = np.c_[units, points, np.ones(len(points))], goals - weight * units @ kept["out"]
    ridge = COPY_RIDGE * len(basis) * np.eye(basis.shape[1])
    more, count = np.linalg.solve(basis.T @ basis + ridge, basis.T @ missed), units.shape[1]
    hidden = kept | {"out": weight * kept["out"] + more[:count]}
    return {
        "kernel": found["kernel"] + more[count:-1],
        "bias": found["bias"] + more[-1],
        "hidden": hidden,
    }


def _by_class(
    members: Sequence[Member], tables: Sequence[np.ndarray], weights: Sequence[np.ndarray]
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Fits each member's (classes, width) table as a class effect plus that member's own level.

    Returns the class effects and the members' levels.
    """
    effects = np.zeros(tables[0].shape)
    shares = [np.outer(own.has_class, weight) for own, weight in zip(members, weights, strict=True)]
    for _ in range(1 if all(own.has_class.all() for own in members) else SWEEPS):
        levels = [
            (table - effects)[own.has_class].mean(axis=0)
            for own, table in zip(members, tables, strict=True)
        ]
        effects = _mean(
            [table - level for table, level in zip(tables, levels, strict=True)], shares
        )
    return effects, levels


def _mean(values: Sequence[np.ndarray], weights: Sequence[np.ndarray]) -> np.ndarray:
    """Returns the weighted mean entry by entry, and 0 where no member has a weight."""
    total = sum(own * weight for own, weight in zip(values, weights, strict=True))
    return total / np.maximum(sum(weights), 1e-12)


def _within(profile: Profile) -> tuple[np.ndarray, np.ndarray]:
    """Returns the within-class covariance, as a low-rank factor (width, rank) plus a diagonal."""
    prior, means, variances, spectrum, directions = (np.asarray(part, float) for part in profile)
    offsets = (means - prior @ means) @ directions
    values, vectors = np.linalg.eigh(np.diag(spectrum) - (offsets.T * prior) @ offsets)
    root, variance = directions @ vectors * np.sqrt(values.clip(0)), prior @ variances
    return root, np.maximum(variance - np.square(root).sum(axis=1), variance / 20)


def _discriminant(profile: Profile) -> Tree:
    """Returns the profile's linear discriminant, for classes that are equally likely.

    The covariance is inverted by Woodbury's identity.
    """
    (root, rest), means = _within(profile), np.asarray(profile.means, float)
    rest, centre = rest + RIDGE * np.mean(profile.variances) + 1e-9, profile.prior @ means
    offsets, scaled = (means - centre).T / rest[:, None], root / rest[:, None]
    kernel = offsets - scaled @ np.linalg.solve(
        np.eye(root.shape[1]) + root.T @ scaled, root.T @ offsets
    )
    return {"kernel": kernel, "bias": -((means + centre).T * kernel).sum(axis=0) / 2}
