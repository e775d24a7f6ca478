"""The report's figures, from results.json alone."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fruda_jax.algorithms.fruda.ocs import CROSS_ENTROPY_CONSTANT
from fruda_jax.config.schema import METHODS
from fruda_jax.runs.results import Results

STYLE: Any = {
    "text.parse_math": False,  # a name with dollars in it is still a name
    "axes.spines.top": False,
    "axes.spines.right": False,
    "font.size": 9,
    "legend.frameon": False,
}
BLUE, ORANGE, GREY, RED = "#2563a8", "#e69f00", "#9aa0a6", "#c62828"
WIDTH, ROW = 8.5, 0.24  # inches
LONGEST_NAME, MOST_LABELLED, MOST_SCORES = 28, 12, 3


def short(name: str) -> str:
    return name if len(name) <= LONGEST_NAME else name[: LONGEST_NAME - 1] + "…"


def _figure(rows: int) -> tuple[Figure, Axes]:
    figure = Figure((WIDTH, 1.3 + ROW * rows), layout="constrained")
    return figure, figure.subplots()


def _label_rows(axes: Axes, labels: list[str]) -> None:
    axes.set_yticks(range(len(labels)), labels)
    axes.set_ylim(len(labels) - 0.4, -0.6)


def _descend(
    name: str, children: dict[str, list[str]], depth: int = 0
) -> Iterator[tuple[str, int]]:
    stack = [(name, depth)]
    while stack:
        name, depth = stack.pop()
        yield name, depth
        stack += [(child, depth + 1) for child in reversed(children.get(name, []))]


def lineage(results: Results) -> Figure:
    """Draws which site adapted from which, as a tree.

    Each domain has its own row, so that the tree stays readable at any size.
    """
    source, targets = results["source"]["name"], {t["name"]: t for t in results["targets"]}
    parents = {name: (t["collaborator"] or source).split(",")[0] for name, t in targets.items()}
    # After revisits, two domains can each have helped the other. And in a federation, a site's
    # workdir knows no more of its collaborator than the name.
    for name in targets:
        above = [name]
        while above[-1] in parents and parents[above[-1]] not in above:
            above.append(parents[above[-1]])
        if above[-1] != source:
            parents[above[-1]] = source
    children: dict[str, list[str]] = {}
    for name, parent in parents.items():
        children.setdefault(parent, []).append(name)
    places = {name: (depth, row) for row, (name, depth) in enumerate(_descend(source, children))}
    figure, axes = _figure(len(places))
    for name, (x, y) in places.items():
        target = targets.get(name, {"trust": 1.0, "trusted": True, "kept_unadapted": False})
        if name != source:
            from_x, from_y = places[parents[name]]
            dashes = ":" if target["kept_unadapted"] else "-"
            axes.plot([from_x, from_x, x], [from_y, y, y], dashes, color=GREY, zorder=1)
        colour = colormaps["Blues"](0.25 + 0.75 * target["trust"]) if target["trusted"] else RED
        axes.scatter(x, y, 90, [colour], marker="o" if target["trusted"] else "X", zorder=2)
        role = "source" if name == source else "collaborator"
        note = f"trust {target['trust']:.2f}" if name in targets else role
        label = f"{short(name)}  ({note}{'' if target['trusted'] else ', not trusted'})"
        axes.annotate(label, (x, y), (9, 0), textcoords="offset points", va="center")
    deepest = max(x for x, _ in places.values())
    axes.set(xlim=(-0.3, 1.35 * deepest + 1), ylim=(len(places) - 0.4, -0.6), yticks=[])
    axes.set_xticks(range(0, deepest + 1, 1 + deepest // 20))
    axes.set_xlabel("hops from the source")
    axes.spines["left"].set_visible(False)
    return figure


def accuracy(results: Results) -> Figure | None:
    targets = [target for target in results["targets"] if target["accuracy"] is not None]
    if not targets:
        return None
    figure, axes = _figure(len(targets))
    rows = np.arange(len(targets))
    before, arrival, final = (
        [target[key] for target in targets]
        for key in ("accuracy_unadapted", "accuracy_on_arrival", "accuracy")
    )
    axes.hlines(rows, before, final, GREY, linewidth=1, zorder=1)
    axes.scatter(before, rows, 30, GREY, label="unadapted")
    axes.scatter(arrival, rows, 80, "none", edgecolors=ORANGE, label="on arrival")
    axes.scatter(final, rows, 30, BLUE, label="final")
    _label_rows(axes, [short(target["name"]) for target in targets])
    axes.set(xlim=(-1, 102), xlabel="accuracy, %")
    axes.grid(axis="x", alpha=0.25)
    figure.legend(loc="outside upper center", ncols=3)
    return figure


def _rank(score: dict[str, Any]) -> tuple[bool, float]:
    return score.get("passed_over", False), score["score"]


def scores(results: Results, method: str) -> Figure | None:
    """Draws the scores of the best few candidates of each target that had a choice."""
    bars = [
        (f"{short(target['name'])} ← {short(score['candidate'])}", score, rank)
        for target in results["targets"]
        for rank, score in enumerate(
            sorted(target["hops"][target["hop_used"]]["scores"], key=_rank)[:MOST_SCORES]
        )
    ]
    if not bars:
        return None
    figure, axes = _figure(len(bars))
    rows, totals = np.arange(len(bars)), np.array([score["score"] for _, score, _ in bars])
    errors = np.array([CROSS_ENTROPY_CONSTANT * s["error"] * (method == "ocs") for _, s, _ in bars])
    colours = [GREY if rank else BLUE for _, _, rank in bars]
    axes.barh(rows, totals - errors, left=errors, color=colours)
    axes.barh(rows, errors, color=ORANGE)
    for row, (_, score, _) in enumerate(bars):
        parts = "ε {error:.2f}, θ {lipschitz:.3g}, W {distance:.3g}".format(**score)
        parts += "; ignored" * score.get("passed_over", False)
        if method == "ocs":
            axes.annotate(
                parts, (totals[row], row), (4, 0), textcoords="offset points", va="center"
            )
    _label_rows(axes, [label for label, _, _ in bars])
    axes.set_xlim(min(0, totals.min()), 1.7 * max(totals.max(), 1e-6))
    names = {"ocs": "√2 (ε + 2 θ W)", "pad": "proxy A-distance"}
    axes.set_xlabel(
        names.get(method, "expected error" if method in METHODS else "your rule's score")
    )
    return figure


def curves(results: Results) -> Figure | None:
    hops = [hop for target in results["targets"] for hop in target["hops"]]
    if not any(stage["curves"] for stage in [results["source"], *hops]):
        return None
    figure = Figure((WIDTH, 5.2), layout="constrained")
    first, *others = figure.subplots(2, 2).ravel()
    source = results["source"]["curves"]
    first.plot(source.get("step", []), source.get("classification", []), color=BLUE)
    first.set(title="source: classification loss", xlabel="step")
    few, lines = len(results["targets"]) <= MOST_LABELLED, {}
    is_local = any("method" in hop["curves"] for hop in hops)
    names = ["method"] if is_local else ["refinement", "mapping", "discriminator"]
    for axes in others[len(names) :]:
        axes.remove()
    for axes, name in zip(others, names, strict=False):
        for index, target in enumerate(results["targets"]):
            if name in (curve := target["hops"][target["hop_used"]]["curves"]):
                colour = colormaps["tab20"]((2 * index + index // 10) % 20) if few else BLUE
                look = {"color": colour} if target["trusted"] else {"color": RED, "linestyle": "--"}
                (lines[target["name"]],) = axes.plot(curve["step"], curve[name], lw=1, **look)
        axes.set(title=f"targets: {name} loss", xlabel="step")
    if few and lines:
        figure.legend(lines.values(), map(short, lines), loc="outside right upper")
    return figure


def against_bytes(points: list[tuple[str, float, float]], measure: str, unit: str) -> Figure:
    """A scatter plot of a measure against traffic. Points are (name, megabytes, value)."""
    figure, axes = _figure(10)
    few = len(points) <= MOST_LABELLED
    markers = [
        axes.scatter(size, value, 40, [colormaps["Paired"](index) if few else BLUE], zorder=2)
        for index, (_, size, value) in enumerate(points)
    ]
    if few:
        figure.legend(markers, [short(name) for name, _, _ in points], loc="outside right upper")
    sizes = [size for _, size, _ in points]
    if max(sizes) > 30 * min(sizes) > 0:
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:g}")
    else:
        axes.set_xlim(0, 1.1 * max(*sizes, 1e-6))
    axes.set(xlabel=unit, ylabel=measure)
    axes.grid(alpha=0.25)
    return figure
