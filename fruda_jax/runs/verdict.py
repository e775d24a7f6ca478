"""Whether a site's model is fit for use. The table, the report, the export and Python all ask here.

Sites choose their collaborators by a record's `trusted`, which no label may touch. The verdict
starts from that, and the site's own labels overrule it.
"""

from collections.abc import Mapping
from enum import StrEnum
from typing import Any

import numpy as np

from fruda_jax.algorithms.estimation import estimates, indicators, roc, trust_scores
from fruda_jax.algorithms.estimation.trust_scores import SourceScore
from fruda_jax.config.schema import TrustSettings
from fruda_jax.runs.records import Record
from fruda_jax.runtime.intervals import Z_90

Site = Mapping[str, Any]  # a record's JSON, or a site of results.json
# A model is refuted if clearly less than this share of the labels lie in their ranges.
LEAST_COVERAGE = 0.7
# The largest loss of accuracy or AUC against the source, as under the default trust.threshold.
LARGEST_LOSS = 0.1


class Verdict(StrEnum):
    """Whether a model is fit for use at its site, and why. Each member is also a string."""

    TRUSTED = "trusted"  # as far as can be told without labels
    CONFIRMED = "confirmed"  # by the site's labels, against the estimate
    REFUTED = "refuted"  # by the site's labels
    OPEN_QUESTION = "open question"  # about the site's data
    WEAK_SOURCE = "weak source"
    ONE_CLASS = "one class"
    DOUBTED = "doubted"  # it is expected to do much worse than at the source

    @property
    def trusted(self) -> bool:
        return self in (Verdict.TRUSTED, Verdict.CONFIRMED)

    def stored(self) -> dict[str, Any]:
        return {"verdict": self.value, "trusted": self.trusted}


def of_record(record: Record) -> Verdict:
    return of_site(record.to_json())


def of_site(site: Site) -> Verdict:
    """A site's stored verdict, or else the one that its figures imply.

    Results of version 0.7 and before store none.
    """
    if site.get("verdict"):
        return Verdict(site["verdict"])
    if any(warning["open"] for warning in site.get("data_warnings", ())):
        return Verdict.OPEN_QUESTION
    if site.get("class_mix") or site.get("labelled"):  # its labels have made its estimate
        return Verdict.TRUSTED if site["trusted"] else Verdict.WEAK_SOURCE
    source = SourceScore(*site["standard"]) if len(site.get("standard", ())) > 2 else None
    against_source = _against_source(site, source) if source else 0
    if contradiction(site) < 0 or against_source < 0:
        return Verdict.REFUTED
    if site["trusted"]:
        return Verdict.TRUSTED
    if (site.get("standard") or [0, 1])[1] < TrustSettings().threshold:
        return Verdict.WEAK_SOURCE
    if against_source > 0:
        return Verdict.CONFIRMED
    return Verdict.ONE_CLASS if source and _has_collapsed(site, source) else Verdict.DOUBTED


def with_verdicts(results: dict[str, Any]) -> dict[str, Any]:
    """The results of any version, with a verdict for each target."""
    return results | {"targets": [site | of_site(site).stored() for site in results["targets"]]}


def contradiction(site: Site) -> int:
    """-1 or 1 if the site's labels put its accuracy clearly below or above the expected range.

    It is 0 otherwise. For regression, it is -1 if the coverage is clearly below LEAST_COVERAGE.
    """
    count, bounds = _count(site), site.get("expected_range")
    if not count:
        return 0
    if site.get("coverage") is not None:
        return -int(estimates.counted(site["coverage"] / 100 * count, count).high < LEAST_COVERAGE)
    if not bounds or site["accuracy"] is None:
        return 0
    _, low, high = _measured(site)
    return int(100 * low > bounds[1]) - int(100 * high < bounds[0])


def _count(site: Site) -> float:
    """The effective number of independent labels.

    Results of version 0.7 and before hold only the number of rows, which stands in for it.
    """
    return site.get("effective_samples") or site.get("scored_samples") or 0


def _measured(site: Site) -> estimates.Estimate:
    """The accuracy on the site's own labels, with its confidence interval.

    A sample of a class that the model lacks is not scored, but counts here as an error.
    """
    count, known = _count(site), 1 - (site.get("other_classes") or 0) / 100
    return estimates.counted(
        site["accuracy"] / 100 * count, max(count, round(count / max(known, 1e-6)))
    )


def _against_source(site: Site, source: SourceScore) -> int:
    """Compares the site's measured accuracy with the source's, or its AUC for a rare outcome.

    Returns -1 if the labels clearly show a loss that forfeits trust, 1 if they clearly show none,
    and 0 otherwise.
    """
    if not site.get("scored_samples") or site["accuracy"] is None:
        return 0
    (_, low, high), least = _measured(site), source.accuracy - LARGEST_LOSS
    commonest = (site.get("accuracy_commonest") or 0) / 100
    if source.auc and source.commonest >= trust_scores.RARE_OUTCOME:
        if site.get("auc") is None:
            return 0
        cases, others = _count(site) * np.array([1 - commonest, commonest])
        low, high = roc.auc_interval(site["auc"] / 100, cases, others, Z_90)
        least, commonest = source.auc - LARGEST_LOSS, 0.5
    return int(low > max(least, commonest)) - int(high < least)


def _has_collapsed(site: Site, source: SourceScore) -> bool:
    predicted = np.array(site.get("predicted_mix") or [0.5, 0.5])
    is_rare = source.commonest >= trust_scores.RARE_OUTCOME  # a rare class is seldom predicted
    is_usual = is_rare and predicted.argmax() == source.commonest_class
    return not is_usual and bool(indicators.collapse(predicted, source.commonest))
