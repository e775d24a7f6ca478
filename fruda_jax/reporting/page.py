"""Puts figures and tables into one self-contained page."""

import base64
import io
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from fruda_jax.config.values import shared_values
from fruda_jax.lifecycle.drift.monitor import logged
from fruda_jax.reporting import checks, figures, regression, sites, validation
from fruda_jax.reporting.templating import rendered
from fruda_jax.runs import advice, formatting
from fruda_jax.runs.files import write_atomically
from fruda_jax.runs.verdict import with_verdicts
from fruda_jax.runs.workdir import Workdir, folder_name
from fruda_jax.runtime.errors import UserError
from fruda_jax.sweeps import tables


def write_report(path: Path) -> Path:
    workdir, sweeps = Workdir(path), sorted(path.glob("*.sweep.json"))
    if not (sweeps or (path / "results.json").is_file()):
        raise UserError(f"{path} holds no results. Give the --workdir of a finished run or sweep.")
    with matplotlib.rc_context(figures.STYLE):
        if sweeps:
            template, content = "sweep", {"sweeps": [_sweep(workdir, file) for file in sweeps]}
        else:
            template, content = "run", _run(workdir)
    filters: dict[str, Any] = {
        "percent": formatting.format_percent,
        "amount": formatting.format_amount,
        "size": formatting.format_bytes,
        "expected": formatting.format_expected,
        "next_step": sites.next_step,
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


def _run(workdir: Workdir) -> dict[str, Any]:
    results, (settings, task) = with_verdicts(workdir.read("results.json")), workdir.stored()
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
    if task.is_regression:
        drawn |= regression.figures(workdir, settings, results)
    return {
        "results": results,
        "is_regression": task.is_regression,
        "unseen_change": advice.UNSEEN_CHANGE,
        "warnings": advice.warnings(results),
        "remarks": advice.remarks(results),
        "data_warnings": advice.data_warnings(results),
        "classes": task.classes,
        "priors": sites.class_priors(results, task.classes),
        "columns": sites.shifted_columns(results),
        "moves": None if task.is_regression else sites.moves(results),
        "validated": [
            (
                site,
                _saved(workdir, f"validation_{folder_name(site['name'])}", validation.curves(site)),
            )
            for site in validation.sites_with_curves(results)
        ],
        "checked": [
            (name, own, _saved(workdir, f"checks_{folder_name(name)}", checks.over_time(own)))
            for name in settings.names
            if (own := logged(workdir, name))
        ],
        "guarantees": sites.guarantees(results),
        "config": shared_values(settings),
        "figures": {name: _saved(workdir, name, figure) for name, figure in drawn.items()},
    }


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
