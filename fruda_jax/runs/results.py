"""The content of results.json."""

import statistics
from collections.abc import Iterable, Sequence
from typing import Any

from fruda_jax.network import ledger
from fruda_jax.runs import verdict
from fruda_jax.runs.records import Record, best, hops
from fruda_jax.runs.workdir import FORMAT

Results = dict[str, Any]
FIGURES = ("accuracy", "balanced_accuracy", "expected_accuracy", "expected_range")
FURTHER = (
    "auc",
    "expected_auc",
    "log_loss",
    "accuracy_commonest",
    "expected_commonest",
    "brier",
    "brier_of_mix",
)
DETAILS = ("validation", "subgroups", "risk_groups")
MEANS = ("accuracy", "accuracy_on_arrival", "accuracy_unadapted", *FIGURES[1:3], *FURTHER)
OF_NUMBERS = ("rmse", "expected_rmse", "rmse_of_mean", "coverage")
OF_A_HOP = ("collaborator", *FIGURES, "trust", "trusted", "kept_unadapted")


def summarise(history: dict[str, list[Record]]) -> Results:
    """Builds the content of results.json from each domain's attempts, in arrival order."""
    (source, *_), *arrivals = history.values()
    targets = [_target(attempts, listed) for listed, attempts in enumerate(arrivals, start=1)]
    of_source: Results = {}
    if len(source.class_prior) == 1:  # only regression has a class prior of length 1
        of_source = source.picked(*OF_NUMBERS) | {"class_mix": []}
        for target, attempts in zip(targets, arrivals, strict=True):
            target |= best(attempts).picked(*OF_NUMBERS) | {"rmse_unadapted": attempts[0].rmse}
    traffic = [
        entry for attempts in history.values() for record in attempts for entry in record.traffic
    ]
    return {
        "format": FORMAT,
        "data": "; ".join(f"{name}: {attempts[0].data}" for name, attempts in history.items()),
        "devices": sorted({r.device for attempts in history.values() for r in attempts} - {""}),
        **means(targets, MEANS + (*OF_NUMBERS, "rmse_unadapted") * bool(of_source)),
        "source": {
            "name": source.domain,
            **source.picked(*FIGURES, "trusted", "class_mix", "curves", "scored_on_training"),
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
    """Each figure's mean over the targets that came without labels, or over all if none did."""
    counted = [target for target in targets if not target.get("labelled")] or targets
    return {f"mean_{key}": _mean(target.get(key) for target in counted) for key in keys}


def _target(attempts: list[Record], listed: int) -> Results:
    final, made = best(attempts), hops(attempts)
    return {
        "name": final.domain,
        **final.picked(*OF_A_HOP, "predicted_mix", "shifted_columns", "moves", "scored_samples"),
        **final.picked("assumed_rates", "other_classes", "effective_samples", "pool"),
        **verdict.of_record(final).stored(),
        **_further(final),
        "accuracy_on_arrival": attempts[1].accuracy,
        "accuracy_unadapted": attempts[0].accuracy,
        "validation_unadapted": attempts[0].picked("validation")["validation"],
        "bytes": sum(entry.bytes for record in attempts for entry in record.traffic),
        **({"quiet": True} if final.quiet else {}),
        **({"labelled": True} if final.class_prior else {}),
        "arrival": attempts[1].arrival or listed,  # version 0.6 took them as listed
        "hop_used": made.index(final),
        "hops": [record.picked(*OF_A_HOP, "signals", "scores", "curves") for record in made],
    }


def _further(record: Record) -> Results:
    return record.picked(*FURTHER, "recall", "data_warnings", *DETAILS)


def _mean(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return statistics.fmean(known) if known else None
