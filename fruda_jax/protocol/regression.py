"""What the parties do where labels are numbers. `tasks.py` sets these beside those for classes.

To the board and the profile, all samples are of one class. A post's `error` is twice the expected
error of the scores, so that what is believed of a model falls from 1 as that grows.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from fruda_jax.algorithms.pool import Pool
from fruda_jax.algorithms.profile import Profile, profile_of
from fruda_jax.algorithms.regression import fitting, moving
from fruda_jax.config.schema import AFFINE_MOVES
from fruda_jax.data import continuous
from fruda_jax.data.findings import blindness
from fruda_jax.models import columns
from fruda_jax.models.label_scale import LabelScale
from fruda_jax.models.network import Model
from fruda_jax.network.transport import HopFailed
from fruda_jax.protocol import closed_form, inference, labelled
from fruda_jax.protocol.assessment import Verdict, trusting
from fruda_jax.protocol.attempt import Attempt, Offer
from fruda_jax.protocol.board import Board
from fruda_jax.protocol.site import Site

FEWEST_BANDS, SMOOTH = 20, 0.9  # of a spectrum: columns, and their correlation with the next


class Proposal(NamedTuple):
    verdict: Verdict
    pool: Pool


def learn(site: Site, start: Model, earlier: Profile | None = None) -> Verdict:
    """Each labelled site fits its own model: no class can be forgotten."""
    start = start if site.name == site.source else labelled.first_model(site)
    bent, labels = labelled.features_of(site, start)
    continuous.require_varied(site.name, labels, None)
    data, probe = site.data.training.first(len(labels)), site.probe()
    unbent = columns.straight(probe[np.arange(len(probe))], start.classifier)
    straight = inference.infer(site.network, unbent, data.inputs)[0]
    found = fitting.best_regressor(site.rng("source"), bent, straight, labels, data.groups)

    model = (unbent if found.is_straight else start)._replace(classifier=found.classifier)
    scale, cases = LabelScale.of(found.classifier), data.groups
    trust = moving.trust_at_home(scale.error, len(labels if cases is None else np.unique(cases)))
    findings = trusting(site, trust) | {
        "error": 2 * scale.error,
        "skill": max(0.0, 1 - scale.error**2),
        "class_mix": [1.0],
        "expected_rmse": scale.rmse(found.held_out),
        "standard": [scale.error, trust],
    }
    return Verdict(model, findings, _profile(straight if found.is_straight else bent))


async def offer(attempt: Attempt, giver: str) -> Offer:
    site, model, home = attempt.site, await attempt.fetch(giver), await attempt.profile(giver)
    if not LabelScale.of(model.classifier).is_sound:
        raise HopFailed(f"the model of '{giver}' has no possible scale of labels.")
    features = _usual(closed_form.seen(site, model)[0])
    here, pool = _profile(features), Pool.of(features)
    shift = moving.shift(home, here, attempt.board.current(giver).noise)
    says = moving.weights([name for name in AFFINE_MOVES if name in site.methods.moves], shift)
    classifier, say = moving.moved(model.classifier, home, pool, says), 1 - says["unchanged"]
    scores, at_home = fitting.scores_of(classifier, features), attempt.board.origin(giver).error / 2
    if not np.isfinite(scores).all():
        raise HopFailed(f"the model and profile of '{giver}' give no finite predictions here.")
    classifier = moving.steadied(classifier, scores.mean(), scores.std(), say, at_home)

    model = model._replace(classifier=classifier)
    verdict = _judged(site, attempt.board, giver, model, features, shift)
    verdict.findings["moves"] = [{"name": name, "weight": own} for name, own in says.items()]
    kept = {"shift": _curves(home, here)} if _is_spectrum(site, features) else None
    proposal = Proposal(verdict._replace(kept=kept), pool)
    return Offer(giver, 1 - verdict.findings["error"] / 2, 0.0, np.ones(1), proposal)


async def hop(attempt: Attempt, giver: str, trained: Verdict | None) -> Verdict:
    verdict = (attempt.offers.get(giver) or await offer(attempt, giver)).proposal.verdict
    shifted = {"shifted_columns": await closed_form.shifted_columns(attempt)}
    return verdict._replace(findings=verdict.findings | shifted)


def unadapted(site: Site, board: Board) -> Verdict:
    model, home = site.model(0), site.told_profile(0)
    features = _usual(inference.infer(site.network, model, site.probe())[0])
    noise = board.current(site.source).noise
    shift = moving.shift(home, _profile(features), noise) if home else moving.EVEN_SHIFT
    verdict = _judged(site, board, site.source, model, features, shift)
    return verdict._replace(findings=verdict.findings | {"kept_unadapted": True})


def own_profile(site: Site, model: Model) -> Profile:
    return _profile(closed_form.seen(site, model)[0])


def _judged(
    site: Site, board: Board, giver: str, model: Model, features: np.ndarray, shift: float
) -> Verdict:
    """The model, with the range that suits this site."""
    post, origin = board.current(giver), board.origin(giver)
    scores, (rows, weight) = (
        fitting.scores_of(model.classifier, features),
        blindness(site.data.findings),
    )
    seen: dict[str, Any] = {"shift": shift, "offset": float(scores.mean())}
    seen["lost"] = rows * weight + site.data.unfamiliar
    error = moving.expected_error(post.error / 2, giver != origin.domain, **seen)
    scale = LabelScale.of(model.classifier)._replace(error=error)
    standard = moving.Standard(origin.error / 2, origin.trust * (not site.data.has_open_question))
    findings = trusting(site, moving.trust(error, standard)) | {
        "error": 2 * error,
        "expected_rmse": scale.rmse(scores),
        "origin": origin.domain,
        "signals": seen,
        "standard": list(standard),
    }
    return Verdict(model._replace(classifier=scale.into(model.classifier)), findings)


def _usual(features: np.ndarray) -> np.ndarray:
    return features[fitting.usual_rows(features)]


def _profile(features: np.ndarray) -> Profile:
    features = _usual(features)
    return jax.device_get(profile_of(features, np.zeros(len(features), int), 1))


def _is_spectrum(site: Site, features: np.ndarray) -> bool:
    if site.task.frontend != "table" or features.shape[1] < FEWEST_BANDS:
        return False
    z = (features - features.mean(axis=0)) / (features.std(axis=0) + 1e-9)
    return bool(np.median(np.mean(z[:, 1:] * z[:, :-1], axis=0)) > SMOOTH)


def _curves(home: Profile, here: Profile) -> np.ndarray:
    """(2, width): how each column's mean moved, in spreads at home, and its spread's ratio."""
    spread = np.sqrt(home.variances[0] + 1e-6)
    return np.stack([here.means[0] - home.means[0], np.sqrt(here.variances[0])]) / spread
