"""What a run says of its results: which models not to use, and what to do next."""

import collections

from fruda_jax.algorithms.estimation import trust_scores
from fruda_jax.runs import verdict
from fruda_jax.runs.formatting import format_expected
from fruda_jax.runs.results import Results, is_regression
from fruda_jax.runs.verdict import Verdict

MOST_NAMED = 12
SLIGHT_SWING = 2.0  # a swing in accuracy between assumed rates, in points, too small to report
OUT_OF_DATE = (
    "this model is out of date: the source '{}' has a new version. Run `join` with --update to "
    "adapt to that version. With privacy noise, this makes a new packet, which spends privacy "
    "budget."
)
OF_A_HORIZON = (
    "The figures are for the event occurring by time {:g}, the horizon. The measured figures allow "
    "for censoring."
)
BY_NAMES = " With no labels, `fruda teach --names` can learn from what the classes are called."
UNSEEN_CHANGE = (
    "Without labels, an instrument's offset cannot be told from a real change of the labels, and a "
    "change that shows in no column cannot be detected. The ranges allow for such a change of a "
    "typical size. To settle this, give `fruda teach` twenty labels, or the site's mean label with "
    "--mean."
)
JOINING = {
    True: "Joining the pool has helped.",
    False: "Joining the pool has not helped.",
    None: "Its labels cannot tell whether joining the pool has helped.",
}
REASONS = {
    Verdict.REFUTED: (
        "the site's own labels refute the model. Do not use the model as it is: `fruda teach` can "
        "learn from those labels."
    ),
    Verdict.OPEN_QUESTION: (
        "there is an open question about {}. The data warning names the setting that settles it. "
        "Run again with that setting, in a new workdir. With `join`, first copy the folder "
        ".federation from the old workdir into the new one."
    ),
    Verdict.WEAK_SOURCE: "the model does little better than guessing even where it was trained.",
    Verdict.ONE_CLASS: (
        "the model gives nearly all samples one class, which is right only if nearly all of the "
        "site's samples do belong to that class. A few labels will show whether they do: `fruda "
        "ask` chooses the samples to label."
    ),
    Verdict.DOUBTED: (
        "the model is expected to do much worse there than at the source. Twenty labels usually "
        "correct that, and narrow the range: run `fruda ask`, label the samples that it lists, "
        "and run `fruda teach`."
    ),
}


def notes(results: Results) -> list[str]:
    said = [f"! {warning}" for warning in warnings(results)] + remarks(results)
    said += assumed_rates(results)
    if (commonest := max(results["source"].get("class_mix") or [0])) >= trust_scores.RARE_OUTCOME:
        said.append(
            f"One class has {commonest:.0%} of the source's samples, so accuracy says little. "
            "Judge the model by its AUC, and choose a cut (a decision threshold) with `fruda "
            "predict --positive=CLASS --sensitivity=0.8`."
        )
    untaught = [t for t in results["targets"] if not {"taught", "labelled"} & t.keys()]
    return said + [UNSEEN_CHANGE] * bool(is_regression(results) and untaught)


def remarks(results: Results) -> list[str]:
    """Notes on how to read the figures: unscored classes, joining a pool, and the horizon."""
    targets = results["targets"]
    said = [
        f"{target['other_classes']:.0f}% of {target['name']}'s labelled samples are of classes "
        "that the model lacks. They are not scored. `fruda teach --new_class` can add a class."
        for target in targets
        if target.get("other_classes")
    ][:MOST_NAMED]
    said += [line for site in (results["source"], *targets) if (line := _joined(site))][:MOST_NAMED]
    if horizon := results.get("horizon"):
        said.append(OF_A_HORIZON.format(horizon))
    return said


def _joined(site: Results) -> str:
    if not (joined := site.get("joined")):
        return ""
    name, figure = ("RMSE", "rmse") if "rmse" in joined else ("log loss", "log_loss")
    losses = ", ".join(f"{model} {loss:.3g}" for model, loss in joined[figure].items())
    return (
        f"{site['name']} uses the {joined['model']} model. {JOINING[joined['helped']]} Held-out "
        f"{name} on its {joined['labels']:,} labels: {losses}."
    )


def assumed_rates(results: Results) -> list[str]:
    """Lines that say which event rate each target's estimate assumes, where that matters."""
    rates = [line for target in results["targets"] if (line := _at_rates(target))][:MOST_NAMED]
    advice = "If you know a site's event rate, give it to `adapt` or `teach` as --mix=CLASS:SHARE"
    return rates + [advice] * bool(rates)


def _at_rates(target: Results) -> str:
    rates = target.get("assumed_rates") or []
    accuracies = [rate["expected_accuracy"] for rate in rates]
    if not rates or max(accuracies) - min(accuracies) < SLIGHT_SWING:
        return ""
    own, lower, higher = (
        f"{r['expected_accuracy']:.0f}% at a rate of {round(r['rate'], 1):.3g}%" for r in rates
    )
    return (
        f"{target['name']}'s estimate assumes a rate of '{rates[0]['event']}'. The expected "
        f"accuracy is {own}, and would be {lower} and {higher}."
    )


def data_warnings(results: Results) -> list[Results]:
    """The distinct data warnings of all the sites, with the open questions first."""
    sites = results["source"], *results["targets"]
    found = {w["message"]: w for site in sites for w in site.get("data_warnings", ())}
    return sorted(found.values(), key=lambda warning: not warning["open"])


def warnings(results: Results) -> list[str]:
    """The warnings about a run's models, such as which are not trusted and why.

    Each piece of advice is given once, for all the sites that it concerns.
    """
    source, said = results["source"], []
    if any(target.get("out_of_date") for target in results["targets"]):
        said.append(OUT_OF_DATE.format(source["name"]))
    said += [line for target in results["targets"] if (line := contradicted(target))][:MOST_NAMED]
    # In a pool, the first site's model is only one of several.
    is_weak = not (source.get("trusted", True) or any(t.get("pool") for t in results["targets"]))
    is_in_question = any(warning["open"] for warning in source.get("data_warnings", ()))
    if is_in_question:
        said.append(f"the source {source['name']} is not trusted: {reason(source)}")
    elif is_weak:
        found = [warning["message"] for warning in source.get("data_warnings", ())]
        cause = "Check that the source's samples and labels belong together, or add samples."
        said.append(
            f"no model is trusted: even at {source['name']}, the source, the model does little "
            f"better than guessing. {f'This may be why: {found[0]}' if found else cause}"
        )
    shares = (share for target in results["targets"] for share in target.get("pool", ()))
    left_out = {share["site"]: share["left_out"] for share in shares if share["left_out"]}
    said += [f"{name} is left out of the pool: {why}." for name, why in left_out.items()][
        :MOST_NAMED
    ]
    by_reason = collections.defaultdict(list)
    for target in results["targets"]:
        # Nothing is known of a quiet site on another machine, not even an estimate.
        is_known = any(map(target.get, ("collaborator", "expected_range", "expected_rmse")))
        if is_known and not (target["trusted"] or is_weak):
            may_name = results.get("photographs") and "taught" not in target
            by_reason[reason(target) + BY_NAMES * bool(may_name)].append(target["name"])
    for why, names in by_reason.items():
        listed = ", ".join(names[:MOST_NAMED])
        listed += f" and {len(names) - MOST_NAMED} more" * (len(names) > MOST_NAMED)
        said.append(f"{listed} {'are' if names[1:] else 'is'} not trusted: {why}")
    return said


def contradicted(target: Results) -> str:
    """A warning that the site's own labels clearly contradict its estimate, or else ""."""
    if not verdict.contradiction(target):
        return ""
    found, what = target["accuracy"], "are predicted correctly"
    expected = format_expected(target["expected_accuracy"], target["expected_range"])
    if target.get("coverage") is not None:
        found, expected, what = target["coverage"], "90", "lie in their predicted ranges"
    if others := target.get("other_classes"):
        what += f", but {others:.0f}% of its labels are of classes that the model lacks"
    return (
        f"{target.get('name') or target['domain']}'s own labels contradict the estimate: "
        f"{found:.0f}% of {target['scored_samples']:,} samples {what}, where {expected} was "
        "expected. Believe the labels rather than the estimate."
    )


def reason(site: Results) -> str:
    """Why a site's model is not trusted. `site` is from results.json, or is a record's JSON."""
    asked = [warning["column"] for warning in site.get("data_warnings", ()) if warning["open"]]
    subjects = ", ".join(dict.fromkeys(column or "its samples" for column in asked))
    return REASONS[verdict.of_site(site)].format(subjects)
