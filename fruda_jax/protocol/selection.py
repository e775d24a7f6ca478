"""Ranking the measured candidates, on the target's node: the smallest bound comes first."""

from typing import Any, NamedTuple

import numpy as np

from fruda_jax.algorithms import ocs
from fruda_jax.models.network import Model
from fruda_jax.protocol import inference
from fruda_jax.protocol.board import Board
from fruda_jax.protocol.curves import Curves
from fruda_jax.protocol.site import Site

CHECKED_SAMPLES = 512


class Offer(NamedTuple):
    candidate: str
    model: Model
    distance: float


def rank(site: Site, board: Board, offers: list[Offer]) -> tuple[list[str], list[dict[str, Any]]]:
    """The candidates, best first, and each one's scores for the record."""
    posts, settings = [board.current(offer.candidate) for offer in offers], site.settings.selection
    errors, constants = np.array([(post.error, post.lipschitz) for post in posts]).T
    measured = np.array([offer.distance for offer in offers])
    scores, barred = measured, np.zeros(len(offers), bool)
    if settings.method == "ocs":
        scores = ocs.bounds(errors, constants, measured)
        barred = _screen(site, board, offers) if settings.screen else barred
    require_finite(site, float(np.sum(scores)))
    checked, rows = site.data.scoring.first(CHECKED_SAMPLES), []
    parts = zip(offers, barred.tolist(), errors, constants, measured, scores, strict=True)
    for (candidate, model, _), passed_over, *values in parts:
        named = zip(("error", "lipschitz", "distance", "score"), map(float, values), strict=True)
        # For the report alone: what the bound is a bound on.
        truth = inference.accuracy(site.network, model, checked)
        rows.append(
            {"candidate": candidate, **dict(named), "passed_over": passed_over, "accuracy": truth}
        )
    return [offers[index].candidate for index in np.lexsort((scores, barred))], rows


def require_finite(site: Site, score: float) -> None:
    Curves(f"selection for '{site.name}'", "adapt.encoder_rate").require_finite("a score", score)


def _screen(site: Site, board: Board, offers: list[Offer]) -> np.ndarray:
    probe, source = site.probe(), board.current(board.source)
    predicted = np.array([inference.probabilities(site.network, o.model, probe) for o in offers])
    return ocs.passed_over(predicted.argmax(axis=2), np.array(source.class_mix))
