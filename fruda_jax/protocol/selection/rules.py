"""The selection rules: whom a target weighs, how far off they lie, and how they are scored."""

from dataclasses import dataclass, replace

import jax

from fruda_jax.algorithms.fruda import ocs
from fruda_jax.config import plugins
from fruda_jax.config.schema import Settings
from fruda_jax.protocol.peers import Peers
from fruda_jax.protocol.selection import distances, shortlists
from fruda_jax.protocol.selection.distances import Distance


def expected_error(candidates: ocs.Candidates) -> jax.Array:
    return 1 - candidates.expected


@dataclass(frozen=True)
class Rule:
    """One value of selection.method."""

    pick: shortlists.Pick  # the candidates to weigh, from their posts alone
    score: ocs.Score = expected_error
    distance: Distance = distances.SUMMARIES
    compares: bool = False  # whether it weighs several, so that a new one may be worth a revisit
    # A choice by expected accuracy allows for a collaborator's errors, so it need not bar the
    # untrusted. It can also tell when an offer is good enough to look no further.
    is_by_expectation: bool = False
    takes_all: bool = False  # whether every candidate collaborates, and none is scored
    draws: bool = False  # whether its pick depends on how many candidates there are
    is_for_classes: bool = False


RULES = {
    "expected": Rule(shortlists.labelled_and_nearest, compares=True, is_by_expectation=True),
    "ocs": Rule(
        shortlists.nearest_few,
        ocs.bounds,
        distances.BURES,
        compares=True,
        is_for_classes=True,
    ),
    "none": Rule(lambda pool: []),
    "source": Rule(lambda pool: pool.candidates[:1]),
    "random": Rule(shortlists.drawn, draws=True),
    "previous": Rule(lambda pool: pool.candidates[-1:]),
    "pad": Rule(
        shortlists.nearest_few,
        lambda candidates: candidates.distance,
        distances.PROXY_A,
        compares=True,
        is_for_classes=True,
    ),
    "multi": Rule(lambda pool: pool.candidates, takes_all=True, is_for_classes=True),
}


def rule_of(settings: Settings) -> Rule:
    """The selection rule that the settings name. A user's own rule is OCS with another score."""
    if not (rule := RULES.get(name := settings.selection.method)):
        score = plugins.Function.of("selection.method", name, "score(candidates)")
        rule = replace(RULES["ocs"], score=score, is_for_classes=False)
    if rule.distance is distances.BURES and settings.selection.distance == "critic":
        return replace(rule, distance=distances.WASSERSTEIN)
    return rule


def bars_untrusted(settings: Settings) -> bool:
    """Whether only the labelled and the trusted sites are candidates."""
    return settings.trust.enabled and not rule_of(settings).is_by_expectation


def shortlist(
    settings: Settings, peers: Peers, target: str, candidates: list[str], hopeful: bool = False
) -> list[str]:
    """The candidates that the target weighs. With `hopeful`, as if all of them were trusted."""
    labelled = settings.labelled_names
    # It builds on the previous labelled site, which knows all classes so far.
    if target in labelled:
        return [name for name in labelled[: labelled.index(target)] if name in candidates][-1:]
    trusted = candidates if hopeful or not settings.trust.enabled else peers.final()
    return rule_of(settings).pick(shortlists.Pool(settings, peers, target, candidates, trusted))
