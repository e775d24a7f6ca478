"""The forest plot of the source's frozen model over the sites that have labels."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import expit, logit

from fruda_jax.algorithms.estimation import meta_analysis
from fruda_jax.reporting.figures import BLUE, GREY, ROW, WIDTH, short
from fruda_jax.runs.results import Results
from fruda_jax.runtime.intervals import Z_95

MOST_SITES = 60  # the most sites that are drawn; the pooled estimate uses them all


class Measure(NamedTuple):
    title: str
    ideal: float | None
    rows: list[list[float] | None]  # each site's value, and its interval
    pooled: list[float] | None


class Forest(NamedTuple):
    event: str
    sites: list[str]
    measures: list[Measure]


def forest_of(results: Results, event: str) -> Forest | None:
    """Each site's AUC, calibration intercept and slope for a class, and their pooled values.

    It is None unless at least two sites have labels of that class.
    """
    sites = {
        target["name"]: own
        for target in results["targets"]
        for own in target.get("validation_unadapted", ())
        if own["class"] == event
    }
    if len(sites) < 2:
        return None
    areas: list[Any] = [[own["auc"], *own["auc_interval"]] for own in sites.values()]
    # An AUC is pooled as its logit, which is nearer to normal (Snell et al. 2018).
    pooled = _pooled([logit(np.clip(np.array(own) / 100, 0.005, 0.995)).tolist() for own in areas])
    measures = [Measure("AUC, %", None, areas, pooled and (100 * expit(pooled)).tolist())]
    for key, ideal in ("intercept", 0), ("slope", 1):
        rows = [own[key] for own in sites.values()]
        measures.append(Measure(f"calibration {key}", ideal, rows, _pooled(rows)))
    return Forest(event, [*sites], measures)


def figure_of(forest: Forest | None) -> Figure | None:
    if forest is None:
        return None
    sites = forest.sites[:MOST_SITES]
    figure = Figure((WIDTH, 1.1 + ROW * (len(sites) + 1)), layout="constrained")
    panels = figure.subplots(1, len(forest.measures), sharey=True)
    for axes, measure in zip(panels, forest.measures, strict=True):
        _draw(axes, measure, len(sites))
    panels[0].set_yticks(range(len(sites) + 1), [*map(short, sites), "pooled"])
    panels[0].set_ylim(len(sites) + 0.6, -0.6)
    return figure


def _pooled(rows: list[list[float] | None]) -> list[float] | None:
    known = np.array([row for row in rows if row and row[2] > row[1]])
    if len(known) < 2:
        return None
    return [*meta_analysis.pooled(known[:, 0], (known[:, 2] - known[:, 1]) / (2 * Z_95))[:3]]


def _draw(axes: Axes, measure: Measure, count: int) -> None:
    for at, row in enumerate(measure.rows[:count]):
        if row:
            axes.plot(row[1:], [at, at], color=BLUE, linewidth=1)
            axes.plot(row[0], at, "s", color=BLUE, markersize=4)
    if measure.pooled:
        mean, low, high = measure.pooled
        axes.fill([low, mean, high, mean], count + np.array([0, -0.3, 0, 0.3]), color="black")
    if measure.ideal is not None:
        axes.axvline(measure.ideal, color=GREY, linewidth=0.7, linestyle=":")
    axes.set_xlabel(measure.title)
