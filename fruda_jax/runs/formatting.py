"""Figures as people read them, in the terminal and in the report."""

from collections.abc import Mapping, Sequence
from typing import Any

from fruda_jax.runs.records import Record


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """The lines of a table whose first two columns hold names."""
    rows = [[cell if cell.isprintable() else ascii(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            cell.ljust(width) if index < 2 else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    ]


def format_bytes(count: float) -> str:
    for unit in "B", "kB", "MB":
        if count < 1000:
            return f"{count:.0f} B" if unit == "B" else f"{count:.1f} {unit}"
        count /= 1000
    return f"{count:.1f} GB"


def format_percent(value: float | None) -> str:
    return "-" if value is None else f"{value:.2f}"


def format_amount(value: float | None) -> str:
    """An amount in the label's unit, to three digits, or as a whole number from 100 to 1e9."""
    return "-" if value is None else f"{value:,.0f}" if 100 <= abs(value) < 1e9 else f"{value:.3g}"


def format_collaborator(site: Mapping[str, Any]) -> str:
    """The name of a site's collaborator, with "+ N" for the further sites in its pool.

    It is empty if the site has no collaborator.
    """
    further = sum(bool(share["weight"]) for share in site.get("pool", ())) - 1
    return (site["collaborator"] or "") + f" + {further}" * (further > 0)


def format_score(score: str, on_training: bool) -> str:
    return score + " on its training samples, which is optimistic" * on_training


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
