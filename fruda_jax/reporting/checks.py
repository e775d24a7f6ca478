"""The report's figure of a site's checks for drift, over time."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fruda_jax.reporting.figures import BLUE, GREY, RED, WIDTH

MOST_TICKS = 8


def over_time(checks: list[dict[str, Any]]) -> Figure:
    """Plots each drift check's expected accuracy or RMSE, and its share of unfamiliar samples.

    The checks are evenly spaced, not placed by time, since one call may check a year's files.
    """
    figure = Figure((WIDTH, 3.6), layout="constrained")
    is_rmse, steps = checks[-1]["expected_rmse"] is not None, np.arange(len(checks))
    panels = (
        {"expected_rmse": "expected RMSE"}
        if is_rmse
        else {"expected_accuracy": "expected accuracy, %"}
    )
    panels["unfamiliar"] = "unfamiliar, %"
    colours = [RED if check["moved"] else BLUE for check in checks]
    for axes, (key, label) in zip(figure.subplots(2, sharex=True), panels.items(), strict=True):
        values = np.array([check[key] for check in checks], float)
        axes.plot(steps, values, color=GREY, linewidth=0.8, zorder=1)
        axes.scatter(steps, values, 24, colours, zorder=2, clip_on=False)
        axes.set(ylabel=label, ylim=(0, None if key == "expected_rmse" else 100))
    ticks = steps[:: -(-len(steps) // MOST_TICKS)]
    axes.set_xticks(ticks, [f"{checks[at]['time']:%Y-%m-%d}" for at in ticks])
    return figure
