"""Puts figures and tables into one self-contained page."""

import base64
import io
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from fruda_jax.algorithms.estimation.subgroups import FEWEST_PEOPLE
from fruda_jax.config.values import shared_values
from fruda_jax.data.classes import class_at
from fruda_jax.data.outcomes import Outcome, outcome_of
from fruda_jax.lifecycle.drift.monitor import logged
from fruda_jax.protocol import metrics
from fruda_jax.reporting import (
    checks,
    drivers,
    figures,
    forest,
    regression,
    sites,
    survival,
    validation,
)
from fruda_jax.reporting.choice import with_choice
from fruda_jax.reporting.templating import rendered
from fruda_jax.runs import advice, formatting, subgroup_table
from fruda_jax.runs.files import write_atomically
from fruda_jax.runs.results import Results
from fruda_jax.runs.verdict import with_verdicts
from fruda_jax.runs.workdir import Workdir, folder_name
from fruda_jax.runtime.errors import UserError
from fruda_jax.sweeps import tables


def write_report(path: Path, positive: Any = None, aim: dict[str, Any] | None = None) -> Path:
    """Writes report.html for the run or the sweeps in a workdir, and returns its path.

    `positive` names the event's class, and `aim` sets its cut.
    """
    workdir, sweeps = Workdir(path), sorted(path.glob("*.sweep.json"))
    if not (sweeps or (path / "results.json").is_file()):
        raise UserError(f"{path} holds no results. Give the --workdir of a finished run or sweep.")
    if sweeps and positive is not None:
        raise UserError(f"{path} holds a sweep. --positive is for the workdir of one of its runs.")
    with matplotlib.rc_context(figures.STYLE):
        if sweeps:
            template, content = "sweep", {"sweeps": [_sweep(workdir, file) for file in sweeps]}
        else:
            template, content = "run", _run(workdir, positive, aim or {})
    filters: dict[str, Any] = {
        "percent": formatting.format_percent,
        "amount": formatting.format_amount,
        "size": formatting.format_bytes,
        "expected": formatting.format_expected,
        "next_step": sites.next_step,
        "value": lambda cell: f"{cell:g}" if isinstance(cell, float) else cell,
        "interval": validation.interval,
    }
    write_atomically(path / "report.html", rendered(template, filters, **content))
    return path / "report.html"


def _saved(workdir: Workdir, name: str, figure: Figure | None) -> str | None:
    """Writes the figure as PDF and PNG, and returns the PNG for embedding."""
    if figure is None:
        return None
    for kind in "pdf", "png":
        picture = io.BytesIO()
        figure.savefig(picture, format=kind, dpi=140)
        write_atomically(workdir.path / "figures" / f"{name}.{kind}", picture.getvalue())
    return base64.b64encode(picture.getvalue()).decode()


def _run(workdir: Workdir, positive: Any, aim: dict[str, Any]) -> dict[str, Any]:
    results, (settings, task) = with_verdicts(workdir.read("results.json")), workdir.stored()
    outcome, follow_up = outcome_of(task), task.preprocessing.get("follow_up")
    if positive is not None:
        results = with_choice(results, workdir, settings, task, positive, aim)
    event = _event(results, outcome, positive)
    frozen = forest.forest_of(results, event) if event else None
    key, measure = (
        ("trust", "trust") if results["mean_accuracy"] is None else ("accuracy", "accuracy, %")
    )
    points = [
        (t["name"], t["bytes"] / 1e6, t[key]) for t in results["targets"] if t[key] is not None
    ]
    unit = "MB that the target sent and received"
    drawn = {
        "lineage": figures.lineage(results),
        "accuracy": figures.accuracy(results),
        "scores": figures.scores(results, settings.selection.method),
        "curves": figures.curves(results),
        "bytes": figures.against_bytes(points, measure, unit) if points else None,
    }
    drawn["forest"] = forest.figure_of(frozen)
    if not task.classes:
        drawn |= regression.figures(workdir, settings, results)

    def pictures(site: Results) -> list[str | None]:
        name = folder_name(site["name"])
        by_risk = survival.curves(site, follow_up) if follow_up else None
        return [
            _saved(workdir, f"validation_{name}", validation.curves(site)),
            _saved(workdir, f"survival_{name}", by_risk),
        ]

    grouped = [site for site in results["targets"] or [results["source"]] if site.get("subgroups")]
    return {
        "results": results,
        "outcome": outcome.kind,
        "unseen_change": advice.UNSEEN_CHANGE,
        "warnings": advice.warnings(results),
        "remarks": advice.remarks(results),
        "rates": advice.assumed_rates(results),
        "data_warnings": advice.data_warnings(results),
        "classes": task.classes,
        "priors": sites.class_priors(results, task.classes),
        "columns": sites.shifted_columns(results),
        "moves": sites.moves(results) if task.classes else None,
        "validated": [(site, *pictures(site)) for site in validation.sites_with_curves(results)],
        "forest": frozen,
        "subgroups": [
            (
                site,
                subgroup_table.rows_of(site["subgroups"]),
                subgroup_table.cut_of(site["subgroups"]),
            )
            for site in grouped
        ],
        "fewest_people": FEWEST_PEOPLE,
        "drivers": drivers.of_sites(workdir.path, results, positive)
        if task.frontend == "table"
        else {},
        "checked": [
            (name, own, _saved(workdir, f"checks_{folder_name(name)}", checks.over_time(own)))
            for name in settings.names
            if (own := logged(workdir, name))
        ],
        "guarantees": sites.guarantees(results),
        "config": shared_values(settings),
        "figures": {name: _saved(workdir, name, figure) for name, figure in drawn.items()},
    }


def _event(results: Results, outcome: Outcome, positive: Any) -> str | None:
    """The event's class: the one that the user has chosen, or else the default."""
    classes, prior = outcome.task.classes, results["source"].get("class_mix") or []
    if positive is not None:
        return classes[class_at(positive, classes, "--positive")]
    return classes[metrics.event_class(outcome, prior)] if len(prior) == len(classes) > 0 else None


def _sweep(workdir: Workdir, file: Path) -> dict[str, Any]:
    summary = workdir.read(file.name)
    cells = [tables.Cell(**cell) for cell in summary["cells"]]
    means = {(cell.row, cell.column, cell.metric): cell.mean for cell in cells}
    points = [
        (cell.row, cell.mean, accuracy)
        for cell in cells
        if cell.metric == "sync_megabytes" and cell.mean
        if (accuracy := means.get((cell.row, cell.column, "mean_accuracy"))) is not None
    ]
    figure = figures.against_bytes(points, "accuracy, %", "sync, MB") if points else None
    return {
        "title": summary["title"],
        "grid": tables.grid(cells, str, "±"),
        "notes": tables.notes(cells),
        "figure": _saved(workdir, folder_name(file.name.partition(".")[0]), figure),
    }
