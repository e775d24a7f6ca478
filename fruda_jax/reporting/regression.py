"""The report's figures where labels are numbers. They are of the sites in this workdir."""

import contextlib
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fruda_jax.config.schema import Settings
from fruda_jax.errors import UserError
from fruda_jax.reporting.figures import BLUE, GREY, ORANGE, WIDTH, short
from fruda_jax.reporting.validation import COLOURS, MOST_SITES
from fruda_jax.runs import opening
from fruda_jax.runs.checkpoints import Kept
from fruda_jax.runs.results import Results
from fruda_jax.runs.workdir import Workdir

ACROSS = 3  # panels


def figures(workdir: Workdir, settings: Settings, results: Results) -> dict[str, Figure | None]:
    pairs, shifts = {}, {}
    for site in (results["targets"] or [results["source"]])[:MOST_SITES]:
        with contextlib.suppress(UserError):  # it is on another node
            name = site["name"]
            pairs[name] = opening.finished(workdir, settings, name, None).kept
            shifts[name] = opening.untaught(workdir, settings, name).kept
    return {"pairs": _pairs(_each(pairs, "pairs")), "shifts": _shifts(_each(shifts, "shift"))}


def _each(kept: dict[str, Kept], key: str) -> dict[str, Any]:
    return {name: own[key] for name, own in kept.items() if key in own}


def _pairs(sites: dict[str, np.ndarray]) -> Figure | None:
    if not sites:
        return None
    rows = -(-len(sites) // ACROSS)
    figure = Figure((WIDTH, 2.8 * rows), layout="constrained")
    for at, (name, pairs) in enumerate(sites.items()):
        axes, (labels, values, low, high) = figure.add_subplot(rows, ACROSS, at + 1), pairs.T
        is_held = (low <= labels) & (labels <= high)
        axes.scatter(labels, values, 9, np.where(is_held, BLUE, ORANGE), alpha=0.6, linewidths=0)
        ends = pairs[:, :2].min(), pairs[:, :2].max()
        axes.plot(ends, ends, color=GREY, linewidth=0.7, linestyle=":")
        axes.set(title=short(name), xlabel="true", ylabel="predicted")
        axes.locator_params(nbins=4)
    return figure


def _shifts(sites: dict[str, np.ndarray]) -> Figure | None:
    if not sites:
        return None
    figure = Figure((WIDTH, 4.2), layout="constrained")
    means, spreads = figure.subplots(2, sharex=True)
    lines = []
    for at, (shift, ratio) in enumerate(sites.values()):
        style: Any = {"color": COLOURS[at % len(COLOURS)], "linewidth": 1}
        lines += means.plot(1 + np.arange(len(shift)), shift, **style)
        spreads.plot(1 + np.arange(len(ratio)), ratio, **style)
    for axes, level in (means, 0), (spreads, 1):
        axes.axhline(level, color=GREY, linewidth=0.7, linestyle=":")
    means.set_ylabel("shift of the mean, in spreads")
    spreads.set(xlabel="column", ylabel="ratio of the spreads")
    figure.legend(lines, map(short, sites), loc="outside right upper")
    return figure
