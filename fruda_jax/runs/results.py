"""results.json, and the table that ends a run."""

import statistics
from collections.abc import Iterable
from typing import Any

from fruda_jax.network import ledger
from fruda_jax.runs.records import Record, best
from fruda_jax.runs.workdir import FORMAT

Results = dict[str, Any]


def summarise(history: dict[str, list[Record]]) -> Results:
    """`history` holds each domain's attempts, in arrival order."""
    (source, *_), *arrivals = history.values()
    targets = [_target(attempts) for attempts in arrivals]
    traffic = [entry for attempts in arrivals for record in attempts for entry in record.traffic]
    return {
        "format": FORMAT,
        "data": "; ".join(f"{name}: {attempts[0].data}" for name, attempts in history.items()),
        **{
            f"mean_{key}": _mean(target[key] for target in targets)
            for key in ("accuracy", "accuracy_on_arrival", "accuracy_unadapted")
        },
        "source": {"name": source.domain, "accuracy": source.accuracy, "curves": source.curves},
        "targets": targets,
        "traffic_bytes": ledger.totals(traffic),
        "ledger": [entry._asdict() for entry in ledger.merged(traffic)],
    }


def _target(attempts: list[Record]) -> Results:
    final = best(attempts)
    shown = ["collaborator", "accuracy", "trust", "trusted", "kept_unadapted", "scores", "curves"]
    return {
        "name": final.domain,
        "collaborator": final.collaborator,
        "accuracy": final.accuracy,
        "accuracy_on_arrival": attempts[1].accuracy,
        "accuracy_unadapted": attempts[0].accuracy,
        "trust": final.trust,
        "trusted": final.trusted,
        "kept_unadapted": final.kept_unadapted,
        "bytes": sum(entry.bytes for record in attempts for entry in record.traffic),
        **({"quiet": True} if final.quiet else {}),
        "hop_used": final.attempt - 1,
        "hops": [{key: getattr(record, key) for key in shown} for record in attempts[1:]],
    }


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


def table(results: Results) -> str:
    accuracies = "accuracy_unadapted", "accuracy_on_arrival", "accuracy"
    rows = [["target", "collaborator", "unadapted", "on arrival", "final", "trust", "bytes"]]
    for target in results["targets"]:
        trust = f"{'' if target['trusted'] else '! '}{target['trust']:.2f}"
        scores = [format_percent(target[key]) for key in accuracies]
        collaborator = target["collaborator"] or "-"
        rows.append([target["name"], collaborator, *scores, trust, format_bytes(target["bytes"])])
    means = [format_percent(results[f"mean_{key}"]) for key in accuracies]
    total = format_bytes(sum(results["traffic_bytes"].values()))
    rows.append(["mean; total", "", *means, "", total])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join(
            cell.ljust(width) if index < 2 else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        for row in rows
    ]
    return "\n".join([*lines, *(f"! {warning}" for warning in warnings(results))])


def warnings(results: Results) -> list[str]:
    return [
        f"{target['name']} is not trusted"
        + (" and keeps the unadapted model" if target["kept_unadapted"] else "")
        + ": its predictions did not hold together through the hop, or through one before it. "
        "A domain between it and a trusted one would help, as would more samples. Check its "
        "predictions on a few labelled samples before relying on them."
        for target in results["targets"]
        # Of a quiet site on another machine nothing is known, not even its collaborator.
        if not target["trusted"] and target["collaborator"]
    ]
