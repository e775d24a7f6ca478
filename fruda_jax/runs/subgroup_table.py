"""Results by subgroup as cells of text, for the terminal and the report."""

from collections.abc import Callable, Sequence
from typing import Any

from fruda_jax.runs.formatting import format_amount, format_expected

Entry = dict[str, Any]  # one item of a site's `subgroups`
TOO_SMALL = "too small"
PERCENTS = {
    "auc": "AUC",
    "accuracy": "accuracy",
    "risk": "mean risk",
    "share": "observed",
    "sensitivity": "sensitivity",
    "specificity": "specificity",
    "coverage": "% in range",
}
AMOUNTS = {"prediction": "mean prediction", "rmse": "RMSE", "offset": "offset"}


def rows_of(
    entries: Sequence[Entry], keys: Sequence[str] = (*AMOUNTS, *PERCENTS)
) -> list[list[str]]:
    """A row of headings, then a row for each group. Only `keys` that some group has are shown."""
    is_measured = all(entry["measured"] for entry in entries)
    keys = [key for key in keys if any(entry.get(key) is not None for entry in entries)]
    # Without labels, the "observed" share would only repeat the mean risk.
    keys = [key for key in keys if is_measured or key != "share"]
    names = [
        ("" if is_measured or key in ("risk", "prediction") else "expected ")
        + (AMOUNTS | PERCENTS)[key]
        for key in keys
    ]
    rows = [["column", "group", "samples", *(names or [""])]]
    for entry in entries:
        size = f"{entry['samples']:,}"
        size += f" of {entry['people']:,} people" * (entry["people"] != entry["samples"])
        cells = [_formatter(key)(entry.get(key), entry.get(f"{key}_interval")) for key in keys]
        if entry["too_small"]:
            cells = [TOO_SMALL, *[""] * (len(keys) - 1)]
        rows.append([entry["column"], entry["group"], size, *cells])
    return rows


def cut_of(entries: Sequence[Entry]) -> str:
    """A sentence that states the cut behind the sensitivities, or "" if there is no cut."""
    known = next((entry for entry in entries if "threshold" in entry), None)
    return (
        f"'{known['class']}' is predicted at a probability of {known['threshold']:.3g} or more"
        if known
        else ""
    )


def _formatter(key: str) -> Callable[[Any, Any], str]:
    return format_expected if key in PERCENTS else _amount


def _amount(value: float | None, bounds: Sequence[float] | None) -> str:
    within = " ({} to {})".format(*map(format_amount, bounds)) if bounds else ""
    return format_amount(value) + within
