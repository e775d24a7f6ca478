"""The report's external validation: ROC, calibration and decision curves for each site."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fruda_jax.reporting.figures import BLUE, GREY, ORANGE, WIDTH, short
from fruda_jax.runs.results import Results

MOST_SITES = 24
COLOURS = (BLUE, ORANGE, "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#000000", "#8c6d31")


def sites_with_curves(results: Results) -> list[Results]:
    """The sites with validation curves: the targets, or the source if the workdir has no target."""
    sites = results["targets"] or [results["source"]]
    return [site for site in sites if site.get("validation")][:MOST_SITES]


def interval(values: list[float] | None, digits: int = 2) -> str:
    return "-" if not values else "{1:.{0}f} ({2:.{0}f} to {3:.{0}f})".format(digits, *values)


def curves(site: Results) -> Figure:
    classes: list[dict[str, Any]] = site["validation"]
    is_measured = classes[0]["measured"]
    figure = Figure((WIDTH, 3.1), layout="constrained")
    roc, calibration, decisions = figure.subplots(1, 3)
    for at, own in enumerate(classes):
        style = {"color": COLOURS[at % len(COLOURS)], "linestyle": "-" if is_measured else "--"}
        roc.plot(*own["roc"], label=short(own["class"]), **style)
        thresholds, by_model, of_all = own["decisions"]
        decisions.plot(
            thresholds, by_model, label="the model" if len(classes) == 1 else None, **style
        )
        if len(classes) == 1:
            decisions.plot(thresholds, of_all, color=GREY, label="treat all")
        if is_measured:
            risk, share, low, high = np.array(own["calibration"])
            errors = np.abs([share - low, high - share]) if len(classes) == 1 else None
            calibration.errorbar(
                risk, share, errors, marker="o", markersize=3, elinewidth=0.7, **style
            )

    expected = "" if is_measured else "Expected "
    _square(roc, f"{expected}ROC", "1 - specificity", "sensitivity", 1.0)
    roc.legend(loc="lower right", fontsize=7, ncols=1 + (len(classes) > 6))
    if is_measured:
        top = min(1.0, 1.05 * max(np.max(own["calibration"]) for own in classes))
        _square(calibration, "Calibration", "predicted risk", "observed share", top)
    else:
        calibration.set_axis_off()
        calibration.text(
            0.5, 0.5, "Calibration cannot be\nshown without labels", ha="center", color=GREY
        )
    most = max(own["share"] for own in classes)
    decisions.axhline(0, color="black", linewidth=0.7, linestyle=":", label="treat none")
    decisions.set(xlabel="risk threshold", ylabel="net benefit", ylim=(-most / 4, 1.1 * most))
    decisions.set_title(f"{expected}decision curve".capitalize())
    decisions.legend(fontsize=7)
    return figure


def _square(axes: Axes, title: str, across: str, up: str, top: float) -> None:
    axes.plot([0, 1], [0, 1], color=GREY, linewidth=0.7, linestyle=":")
    limits = -0.02 * top, 1.02 * top
    axes.set(title=title, xlabel=across, ylabel=up, xlim=limits, ylim=limits)
