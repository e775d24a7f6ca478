"""results.json, and the table that ends a run."""

import collections
import statistics
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from fruda_jax.algorithms import estimating
from fruda_jax.network import ledger
from fruda_jax.runs.records import Record, best, hops
from fruda_jax.runs.workdir import FORMAT

Results = dict[str, Any]
FIGURES = ("accuracy", "balanced_accuracy", "expected_accuracy", "expected_range")
FURTHER = ("auc", "expected_auc", "log_loss", "accuracy_commonest", "expected_commonest")
MEANS = ("accuracy", "accuracy_on_arrival", "accuracy_unadapted", *FIGURES[1:3], *FURTHER)
OF_NUMBERS = ("rmse", "expected_rmse", "rmse_of_mean", "coverage")
MOST_NAMED = 12
LEAST_COVERAGE = 0.7  # of the labels. With clearly fewer in their ranges, these are refuted
OUT_OF_DATE = (
    "this model is out of date: the source '{}' has a new version. Run `join` with --update to "
    "adapt to that. Under noise this makes a new packet, which spends privacy budget."
)
UNSEEN_CHANGE = (
    "Without labels, an instrument's offset cannot be told from a real change of the labels, and "
    "a change that no column shows cannot be seen. The ranges allow for a usual one. `fruda teach` "
    "settles it, with twenty labels or with --mean."
)
OF_A_HOP = ("collaborator", *FIGURES, "trust", "trusted", "kept_unadapted")


def summarise(history: dict[str, list[Record]]) -> Results:
    """`history` holds each domain's attempts, in arrival order."""
    (source, *_), *arrivals = history.values()
    targets = [_target(attempts) for attempts in arrivals]
    of_source: Results = {}
    if len(source.class_mix) == 1:  # as is that of numbers alone
        of_source = _picked(source, *OF_NUMBERS) | {"class_mix": []}
        for target, attempts in zip(targets, arrivals, strict=True):
            target |= _picked(best(attempts), *OF_NUMBERS) | {"rmse_unadapted": attempts[0].rmse}
    traffic = [entry for attempts in arrivals for record in attempts for entry in record.traffic]
    return {
        "format": FORMAT,
        "data": "; ".join(f"{name}: {attempts[0].data}" for name, attempts in history.items()),
        "devices": sorted({r.device for attempts in history.values() for r in attempts} - {""}),
        **means(targets, MEANS + (*OF_NUMBERS, "rmse_unadapted") * bool(of_source)),
        "source": {
            "name": source.domain,
            **_picked(source, *FIGURES, "trusted", "class_mix", "curves", "scored_on_training"),
            **_further(source),
            **of_source,
        },
        "targets": targets,
        "traffic_bytes": ledger.totals(traffic),
        "ledger": [entry._asdict() for entry in ledger.merged(traffic)],
    }


def is_regression(results: Results) -> bool:
    return "mean_rmse" in results


def means(targets: list[Results], keys: Sequence[str] = MEANS) -> Results:
    """Over the targets that came without labels, if there are any."""
    counted = [target for target in targets if not target.get("labelled")] or targets
    return {f"mean_{key}": _mean(target.get(key) for target in counted) for key in keys}


def _target(attempts: list[Record]) -> Results:
    final, made = best(attempts), hops(attempts)
    return {
        "name": final.domain,
        **_picked(final, *OF_A_HOP, "predicted_mix", "shifted_columns", "moves", "scored_samples"),
        **_further(final),
        "accuracy_on_arrival": attempts[1].accuracy,
        "accuracy_unadapted": attempts[0].accuracy,
        "bytes": sum(entry.bytes for record in attempts for entry in record.traffic),
        **({"quiet": True} if final.quiet else {}),
        **({"labelled": True} if final.class_mix else {}),
        "hop_used": made.index(final),
        "hops": [_picked(record, *OF_A_HOP, "signals", "scores", "curves") for record in made],
    }


def _further(record: Record) -> Results:
    lists = {"data_warnings": list(record.data_warnings), "validation": list(record.validation)}
    return _picked(record, *FURTHER, "recall") | lists


def _picked(record: Record, *keys: str) -> Results:
    return {key: getattr(record, key) for key in keys}


def _mean(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return statistics.fmean(known) if known else None


def format_bytes(count: float) -> str:
    for unit in "B", "kB", "MB":
        if count < 1000:
            return f"{count:.0f} B" if unit == "B" else f"{count:.1f} {unit}"
        count /= 1000
    return f"{count:.1f} GB"


def format_percent(value: float | None) -> str:
    return "-" if value is None else f"{value:.2f}"


def format_amount(value: float | None) -> str:
    """In the label's unit, to three digits."""
    return "-" if value is None else f"{value:,.0f}" if 100 <= value < 1e9 else f"{value:.3g}"


def format_score(score: str, on_training: bool) -> str:
    return score + " on its training samples, which flatters it" * on_training


def format_measured(record: Record) -> str:
    is_of_classes = record.expected_rmse is None
    score = format_percent(record.accuracy) if is_of_classes else format_amount(record.rmse)
    return format_score(
        f"{'accuracy' if is_of_classes else 'RMSE'} {score}", record.scored_on_training
    )


def format_expectation(record: Record) -> str:
    if record.expected_rmse is None:
        return format_expected(record.expected_accuracy, record.expected_range)
    return f"RMSE {format_amount(record.expected_rmse)}"


def format_expected(accuracy: float | None, bounds: Sequence[float] | None) -> str:
    if accuracy is None:
        return "-"
    return f"{accuracy:.0f}" + (f" ({bounds[0]:.0f} to {bounds[1]:.0f})" if bounds else "")


def _measured_or_expected(measured: float | None, expected: float | None) -> str:
    if measured is None and expected is not None:
        return f"exp. {expected:.0f}"
    return format_expected(measured, None)


def table(results: Results) -> str:
    """The measured figures are left out where no target has labels."""
    rows = _rows_of_numbers(results) if is_regression(results) else _rows_of_classes(results)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join(
            cell.ljust(width) if index < 2 else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        for row in rows
    ]
    return "\n".join([*lines, *_notes(results)])


def _trust(target: Results) -> str:
    if contradiction(target) < 0:
        return "! refuted"
    return f"{'' if target['trusted'] else '! '}{target['trust']:.2f}"


def _rows_of_numbers(results: Results) -> list[list[str]]:
    scored = {"unadapted": "rmse_unadapted", "RMSE": "rmse", "of the mean": "rmse_of_mean"}
    scored = scored | {"% in range": "coverage"} if results["mean_rmse"] is not None else {}
    shown = scored | {"expected RMSE": "expected_rmse"}
    rows = [["target", "collaborator", *shown, "trust", "bytes"]]
    for target in results["targets"]:
        names = target["name"], target["collaborator"] or "-"
        scores = [format_amount(target[key]) for key in shown.values()]
        rows.append([*names, *scores, _trust(target), format_bytes(target["bytes"])])
    scores = [format_amount(results[f"mean_{key}"]) for key in shown.values()]
    total = format_bytes(sum(results["traffic_bytes"].values()))
    return [*rows, ["mean; total", "", *scores, "", total]]


def _rows_of_classes(results: Results) -> list[list[str]]:
    scored = {"unadapted": "accuracy_unadapted", "on arrival": "accuracy_on_arrival"}
    scored = scored | {"final": "accuracy"} if results["mean_accuracy"] is not None else {}
    beside = {
        "commonest": ("accuracy_commonest", "expected_commonest"),
        "AUC": ("auc", "expected_auc"),
    }
    rows = [["target", "collaborator", *scored, *beside, "expected", "trust", "bytes"]]
    for target in results["targets"]:
        scores = [format_percent(target[key]) for key in scored.values()]
        scores += [_measured_or_expected(*map(target.get, keys)) for keys in beside.values()]
        expected = format_expected(target.get("expected_accuracy"), target.get("expected_range"))
        names = target["name"], target["collaborator"] or "-"
        rows.append([*names, *scores, expected, _trust(target), format_bytes(target["bytes"])])
    scores = [format_percent(results[f"mean_{key}"]) for key in scored.values()]
    scores += [
        _measured_or_expected(*(results.get(f"mean_{key}") for key in keys))
        for keys in beside.values()
    ]
    expected = format_expected(results.get("mean_expected_accuracy"), None)
    total = format_bytes(sum(results["traffic_bytes"].values()))
    return [*rows, ["mean; total", "", *scores, expected, "", total]]


def outcome(results: Results) -> str:
    """Of a workdir that holds one site, which may be the source."""
    if results["targets"]:
        return table(results)
    source = results["source"]
    expected = format_expected(source["expected_accuracy"], source["expected_range"])
    score = f"accuracy {format_percent(source['accuracy'])}"
    if is_regression(results):
        expected = format_amount(source["expected_rmse"])
        score = f"RMSE {format_amount(source['rmse'])}"
    score = format_score(score, source["scored_on_training"])
    first = f"The source '{source['name']}' has {score}, and expects {expected}."
    if source.get("auc") is not None:
        first += (
            f" Guessing the commonest class gives {source['accuracy_commonest']:.0f}, and its AUC "
            f"is {source['auc']:.0f}."
        )
    return "\n".join([first, *_notes(results)])


def _notes(results: Results) -> list[str]:
    notes = [f"! {warning}" for warning in warnings(results)]
    if (commonest := max(results["source"].get("class_mix") or [0])) >= estimating.RARE_OUTCOME:
        notes.append(
            f"One class has {commonest:.0%} of the source's samples, so accuracy says little. Go "
            "by the AUC, and choose a cut with `fruda predict --positive=CLASS --sensitivity=0.8`."
        )
    untaught = [t for t in results["targets"] if not {"taught", "labelled"} & t.keys()]
    return notes + [UNSEEN_CHANGE] * bool(is_regression(results) and untaught)


def contradiction(target: Results) -> int:
    """-1 or 1 if the site's own labels put its accuracy clearly below or above the range."""
    count, bounds = target.get("scored_samples"), target.get("expected_range")
    if count and target.get("coverage") is not None:
        return -int(
            estimating.counted(target["coverage"] / 100 * count, count).high < LEAST_COVERAGE
        )
    if not (count and bounds) or target["accuracy"] is None:
        return 0
    _, low, high = estimating.counted(target["accuracy"] / 100 * count, count)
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
            by_reason[_reason(target, source)].append(target["name"])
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
    predicted, at_home = target.get("predicted_mix"), source.get("class_mix")
    is_usual = at_home and predicted and np.argmax(predicted) == np.argmax(at_home)
    if is_usual and max(at_home or [0]) >= estimating.RARE_OUTCOME:
        predicted = None  # a rare class is seldom the likeliest
    if predicted and at_home and estimating.one_class(np.array(predicted), max(at_home)):
        return (
            "the model gives nearly all samples one class, which is right only if the site is "
            "like that. A few labels will tell: `fruda ask` chooses them."
        )
    return (
        "the model is expected to do much worse there than at the source. Twenty labels usually "
        "mend that, and narrow the range: run `fruda ask`, fill in its sheet, and run "
        "`fruda teach`."
    )
