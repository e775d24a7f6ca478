"""What a run says of its results: which models not to use, and what to do next."""

import collections

import numpy as np

from fruda_jax.algorithms.estimation import estimates, indicators, trust_scores
from fruda_jax.runs.formatting import (
    format_expected,
)
from fruda_jax.runs.results import Results, is_regression

MOST_NAMED = 12
LEAST_COVERAGE = 0.7  # of the labels. With clearly fewer in their ranges, these are refuted
OUT_OF_DATE = (
    "this model is out of date: the source '{}' has a new version. Run `join` with --update to "
    "adapt to that. Under noise this makes a new packet, which spends privacy budget."
)
BY_NAMES = " With no labels, `fruda teach --names` can learn from what the classes are called."
UNSEEN_CHANGE = (
    "Without labels, an instrument's offset cannot be told from a real change of the labels, and "
    "a change that no column shows cannot be seen. The ranges allow for a usual one. `fruda teach` "
    "settles it, with twenty labels or with --mean."
)


def notes(results: Results) -> list[str]:
    said = [f"! {warning}" for warning in warnings(results)]
    if (commonest := max(results["source"].get("class_mix") or [0])) >= trust_scores.RARE_OUTCOME:
        said.append(
            f"One class has {commonest:.0%} of the source's samples, so accuracy says little. Go "
            "by the AUC, and choose a cut with `fruda predict --positive=CLASS --sensitivity=0.8`."
        )
    untaught = [t for t in results["targets"] if not {"taught", "labelled"} & t.keys()]
    return said + [UNSEEN_CHANGE] * bool(is_regression(results) and untaught)


def contradiction(target: Results) -> int:
    """-1 or 1 if the site's own labels put its accuracy clearly below or above the range."""
    count, bounds = target.get("scored_samples"), target.get("expected_range")
    if count and target.get("coverage") is not None:
        return -int(
            estimates.counted(target["coverage"] / 100 * count, count).high < LEAST_COVERAGE
        )
    if not (count and bounds) or target["accuracy"] is None:
        return 0
    _, low, high = estimates.counted(target["accuracy"] / 100 * count, count)
    return int(100 * low > bounds[1]) - int(100 * high < bounds[0])


def open_questions(site: Results) -> list[Results]:
    return [warning for warning in site.get("data_warnings", ()) if warning["open"]]


def data_warnings(results: Results) -> list[Results]:
    """Of all the sites, once each, and the open questions first."""
    sites = results["source"], *results["targets"]
    found = {w["message"]: w for site in sites for w in site.get("data_warnings", ())}
    return sorted(found.values(), key=lambda warning: not warning["open"])


def warnings(results: Results) -> list[str]:
    """Each piece of advice is given once, for all the sites that it concerns."""
    source, said = results["source"], []
    if any(target.get("out_of_date") for target in results["targets"]):
        said.append(OUT_OF_DATE.format(source["name"]))
    for target in [target for target in results["targets"] if contradiction(target)][:MOST_NAMED]:
        found, expected = (
            target["accuracy"],
            format_expected(target["expected_accuracy"], target["expected_range"]),
        )
        what = "are right"
        if is_regression(results):
            found, expected, what = target["coverage"], "90", "lie in their ranges"
        advice = " Do not use the model as it is: `fruda teach` can learn from those labels."
        said.append(
            f"{target['name']}'s own labels contradict the estimate: {found:.0f}% of "
            f"{target['scored_samples']:,} samples {what}, where {expected} was expected. "
            "Believe the labels." + advice * (contradiction(target) < 0)
        )
    if not source.get("trusted", True):
        said.append(
            f"no model is trusted: even at {source['name']}, the source, it does little better "
            "than guessing. Check that its samples and labels belong together, or add samples."
        )
    by_reason = collections.defaultdict(list)
    for target in results["targets"]:
        # Of a quiet site on another machine nothing is known, not even an estimate.
        is_known = any(map(target.get, ("collaborator", "expected_range", "expected_rmse")))
        if is_known and not target["trusted"] and source.get("trusted", True):
            may_name = results.get("photographs") and "taught" not in target
            by_reason[_reason(target, source) + BY_NAMES * bool(may_name)].append(target["name"])
    for reason, names in by_reason.items():
        listed = ", ".join(names[:MOST_NAMED])
        listed += f" and {len(names) - MOST_NAMED} more" * (len(names) > MOST_NAMED)
        said.append(f"{listed} {'are' if names[1:] else 'is'} not trusted: {reason}")
    return said


def _reason(target: Results, source: Results) -> str:
    if questions := open_questions(target):
        columns = ", ".join(question["column"] or "the sampling rate" for question in questions)
        return (
            f"there is an open question about {columns}. Its warning names the setting that "
            "settles it. Run again with that, in a new workdir; under `join`, first copy the "
            "folder .federation into it."
        )
    predicted, at_source = target.get("predicted_mix"), source.get("class_mix")
    is_usual = at_source and predicted and np.argmax(predicted) == np.argmax(at_source)
    if is_usual and max(at_source or [0]) >= trust_scores.RARE_OUTCOME:
        predicted = None  # a rare class is seldom the likeliest
    if predicted and at_source and indicators.collapse(np.array(predicted), max(at_source)):
        return (
            "the model gives nearly all samples one class, which is right only if the site is "
            "like that. A few labels will tell: `fruda ask` chooses them."
        )
    return (
        "the model is expected to do much worse there than at the source. Twenty labels usually "
        "mend that, and narrow the range: run `fruda ask`, fill in its sheet, and run "
        "`fruda teach`."
    )
