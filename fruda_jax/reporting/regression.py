"""The report's figures for regression, which cover only the sites in this workdir."""

import contextlib
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fruda_jax.config.schema import Settings
from fruda_jax.reporting.figures import BLUE, GREY, ORANGE, WIDTH, short
from fruda_jax.reporting.validation import COLOURS, MOST_SITES
from fruda_jax.runs import loader
from fruda_jax.runs.results import Results
from fruda_jax.runs.workdir import Workdir
from fruda_jax.runtime.errors import UserError
from fruda_jax.teaching import store

ACROSS = 3  # panels in a row


def figures(workdir: Workdir, settings: Settings, results: Results) -> dict[str, Figure | None]:
    pairs, shifts = {}, {}
    for name in [site["name"] for site in results["targets"] or [results["source"]]][:MOST_SITES]:
        with contextlib.suppress(UserError):  # it is on another node
            if (own := store.finished(workdir, settings, name, None).extras.pairs) is not None:
                pairs[name] = own
            if (own := loader.untaught(workdir, settings, name).extras.shift) is not None:
                shifts[name] = own
    return {"pairs": _pairs(pairs), "shifts": _shifts(shifts)}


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
    means.set_ylabel("shift of the mean, in\nstandard deviations")
    spreads.set(xlabel="column", ylabel="ratio of the\nstandard deviations")
    figure.legend(lines, map(short, sites), loc="outside right upper")
    return figure
