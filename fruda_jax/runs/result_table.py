"""The table that ends a run."""

from fruda_jax.runs import subgroup_table
from fruda_jax.runs.advice import notes
from fruda_jax.runs.formatting import (
    aligned,
    format_amount,
    format_bytes,
    format_collaborator,
    format_expected,
    format_percent,
    format_score,
)
from fruda_jax.runs.results import Results, is_regression
from fruda_jax.runs.verdict import Verdict, with_verdicts

# The most subgroups that the terminal shows, and the figures that it shows for each.
MOST_GROUPS = 30
IN_BRIEF = "prediction", "rmse", "offset", "auc", "risk", "share", "sensitivity", "specificity"


def _measured_or_expected(measured: float | None, expected: float | None) -> str:
    if measured is None and expected is not None:
        return f"exp. {expected:.0f}"
    return format_expected(measured, None)


def table(results: Results) -> str:
    """A run's results as text: a table of the targets, then notes and any subgroups.

    The measured figures are left out where no target has labels.
    """
    results = with_verdicts(results)
    rows = _rows_of_numbers(results) if is_regression(results) else _rows_of_classes(results)
    return "\n".join([*aligned(rows), *notes(results), *_by_group(results["targets"])])


def _by_group(sites: list[Results]) -> list[str]:
    sites = [site for site in sites if site.get("subgroups")]
    if sum(len(site["subgroups"]) for site in sites) > MOST_GROUPS:
        return ["The results by subgroup are in results.json, and `fruda report` shows them."]
    lines = []
    for site in sites:
        cut, rows = (
            subgroup_table.cut_of(site["subgroups"]),
            subgroup_table.rows_of(site["subgroups"], IN_BRIEF),
        )
        lines += ["", f"{site['name']}, by subgroup" + f". {cut}" * bool(cut) + ":", *aligned(rows)]
    return lines


def _trust(target: Results) -> str:
    is_by_labels = target["verdict"] in (Verdict.REFUTED, Verdict.CONFIRMED)
    return "! " * (not target["trusted"]) + (
        target["verdict"] if is_by_labels else f"{target['trust']:.2f}"
    )


def _rows_of_numbers(results: Results) -> list[list[str]]:
    scored = {"unadapted": "rmse_unadapted", "RMSE": "rmse", "of the mean": "rmse_of_mean"}
    scored = scored | {"% in range": "coverage"} if results["mean_rmse"] is not None else {}
    shown = scored | {"expected RMSE": "expected_rmse"}
    rows = [["target", "collaborator", *shown, "trust", "bytes"]]
    for target in results["targets"]:
        names = target["name"], format_collaborator(target) or "-"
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
        if scores and (others := target.get("other_classes")):
            scores[-1] += f" of {100 - others:.0f}%"
        scores += [_measured_or_expected(*map(target.get, keys)) for keys in beside.values()]
        expected = format_expected(target.get("expected_accuracy"), target.get("expected_range"))
        names = target["name"], format_collaborator(target) or "-"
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
    """The results as text, for a workdir that holds one site, which may be the source."""
    if results["targets"]:
        return table(results)
    source = results["source"]
    expected = format_expected(source["expected_accuracy"], source["expected_range"])
    score = f"accuracy {format_percent(source['accuracy'])}"
    if is_regression(results):
        expected = format_amount(source["expected_rmse"])
        score = f"RMSE {format_amount(source['rmse'])}"
    score = format_score(score, source["scored_on_training"])
    first = f"The source '{source['name']}' has {score}, and expects {expected} on new samples."
    if source.get("auc") is not None:
        first += (
            f" Guessing the commonest class gives {source['accuracy_commonest']:.0f}, and the "
            f"model's AUC is {source['auc']:.0f}."
        )
    return "\n".join([first, *notes(results), *_by_group([source])])
