"""The report's Kaplan-Meier curves, by third of predicted risk."""

import numpy as np
from matplotlib.figure import Figure

from fruda_jax.reporting.figures import BLUE, GREY, ORANGE, RED, WIDTH
from fruda_jax.runs.results import Results

COLOURS = {"low": BLUE, "middle": ORANGE, "high": RED}


def curves(site: Results, follow_up: dict) -> Figure | None:
    """Draws a site's Kaplan-Meier curve for each risk group, or returns None if it has none.

    `follow_up` comes from the task, and holds the follow-up column's name and the horizon.
    """
    if not (groups := site.get("risk_groups")):
        return None
    figure, horizon = Figure((WIDTH, 2.8), layout="constrained"), follow_up["horizon"]
    axes = figure.subplots()
    for own in groups:
        (times, free), colour = np.array(own["curve"]), COLOURS[own["group"]]
        label = f"{own['group']} risk, {own['samples']:,} samples"
        axes.step(times, 100 * free, where="post", color=colour, label=label)
        axes.plot(horizon, 100 - own["risk"], "o", color=colour, markerfacecolor="white", zorder=3)
    axes.plot([], [], "o", color=GREY, markerfacecolor="white", label="predicted")
    axes.axvline(horizon, color=GREY, linewidth=0.7, linestyle=":")
    axes.set(xlabel=follow_up["column"], ylabel="free of the event, %", xlim=(0, None))
    figure.legend(loc="outside right upper")
    return figure
