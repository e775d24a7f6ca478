"""The report's tables of sites: what to do next, how each differs, and what each move did."""

from typing import Any

import numpy as np

from fruda_jax.privacy.description import guarantee_lines
from fruda_jax.privacy.packet import Guarantee
from fruda_jax.runs.results import Results
from fruda_jax.runs.verdict import Verdict

MOST_CLASSES, MOST_COLUMNS = 12, 4
# An expected range wider than this, in points of accuracy, calls for a check on labels.
WIDE_RANGE = 25
SLIGHT = 0.25  # a column's shift up to this, in standard deviations, is not shown


def next_step(target: Results) -> str:
    bounds = target.get("expected_range")
    if not (bounds or target["collaborator"] or target.get("expected_rmse")):
        return "see its own report"
    if target.get("out_of_date"):
        return "join with --update"
    if target["verdict"] == Verdict.OPEN_QUESTION:
        return "settle the data question"
    if target["verdict"] == Verdict.REFUTED:
        return "teach with its labels"
    if not target["trusted"]:
        return "label some more" if target.get("taught", {}).get("labels") else "label 20 samples"
    if target["verdict"] == Verdict.CONFIRMED:
        return "use it"
    is_wide = bounds and bounds[1] - bounds[0] > WIDE_RANGE
    may_be_offset = "rmse" in target and not {"taught", "labelled"} & target.keys()
    return "check on 20 labels" if is_wide or may_be_offset else "use it"


def class_priors(results: Results, classes: tuple[str, ...]) -> dict[str, Any] | None:
    """The table of class priors in %, from the source's labels and each target's predictions.

    Where there are many classes, it shows those whose shares moved most.
    """
    source = results["source"]
    priors = {t["name"]: t["predicted_mix"] for t in results["targets"] if t.get("predicted_mix")}
    if not (priors and source.get("class_mix")):
        return None
    shares = 100 * np.array([source["class_mix"], *priors.values()])
    moved = np.abs(shares - shares[0]).max(axis=0)
    shown = np.sort(np.argsort(-moved, kind="stable")[:MOST_CLASSES])
    return {
        "classes": [classes[index] for index in shown],
        "rows": list(zip([source["name"], *priors], shares[:, shown].tolist(), strict=True)),
        "largest": shares[:, shown].max(),
    }


def shifted_columns(results: Results) -> dict[str, list[dict[str, Any]]]:
    return {
        target["name"]: [
            column
            for column in target["shifted_columns"][:MOST_COLUMNS]
            if np.hypot(column["shift"], column["spread"] - 1) > SLIGHT
        ]
        for target in results["targets"]
        if target.get("shifted_columns")
    }


def guarantees(results: Results) -> dict[str, list[str]]:
    found = {}
    for site in results["source"], *results["targets"]:
        if stored := site.get("privacy"):
            guarantee = Guarantee(**{k: v for k, v in stored.items() if "own_" not in k})
            found[site["name"]] = guarantee_lines(guarantee)
    return found


def moves(results: Results) -> dict[str, Any] | None:
    rows = {
        target["name"]: {move["name"]: move for move in target["moves"]}
        for target in results["targets"]
        if target.get("moves")
    }
    names = list(dict.fromkeys(name for row in rows.values() for name in row))
    return {"names": names, "rows": rows} if rows else None
