"""A sweep's means and standard deviations, as Markdown, CSV and LaTeX."""

import re
import statistics
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from fruda_jax.runs.csv_text import csv_text
from fruda_jax.runs.files import write_atomically
from fruda_jax.runs.results import Results
from fruda_jax.sweeps import picking
from fruda_jax.sweeps.plan import Ablation, Run

FELL_BACK = "† In some run, a target fell back to the unadapted model."


def _bound_rank_correlation(results: Results) -> float | None:
    """Spearman's correlation of the OCS bound with the true error, over all measured pairs."""
    from scipy.stats import spearmanr

    pairs = [
        (score["score"], -score["accuracy"])
        for target in results["targets"]
        for hop in target["hops"]
        for score in hop["scores"]
        if score["accuracy"] is not None
    ]
    varied = all(len(set(values)) > 1 for values in zip(*pairs, strict=True))
    return float(spearmanr(*zip(*pairs, strict=True)).statistic) if pairs and varied else None


METRICS: dict[str, tuple[str, Callable[[Results], float | None]]] = {
    "mean_accuracy": ("accuracy %", lambda r: r["mean_accuracy"]),
    "mean_accuracy_on_arrival": ("on arrival %", lambda r: r["mean_accuracy_on_arrival"]),
    "last_accuracy": ("last target %", lambda r: r["targets"][-1]["accuracy"]),
    "mean_rmse": ("RMSE", lambda r: r.get("mean_rmse")),
    "sync_megabytes": ("sync MB", lambda r: r["traffic_bytes"]["sync"] / 1e6),
    "total_megabytes": ("all MB", lambda r: sum(r["traffic_bytes"].values()) / 1e6),
    "bound_rank_correlation": ("Spearman, bound and error", _bound_rank_correlation),
}


class Cell(NamedTuple):
    row: str
    column: str
    metric: str
    mean: float | None
    deviation: float | None  # the sample standard deviation; none for a single run
    runs: int
    planned: int
    published: float | None
    fell_back: int = 0  # the runs in which a target kept the unadapted model after its hop
    picked: str = ""  # in a row of picks, which rows were picked and how often

    def text(self, plus_minus: str, dagger: str = "†") -> str:
        words = "not run" if not self.runs else "-" if self.mean is None else f"{self.mean:.2f}"
        if self.deviation is not None:
            words += f" {plus_minus} {self.deviation:.2f}"
        words += f" {dagger}" * bool(self.fell_back)
        if 0 < self.runs < self.planned:
            words += f" ({self.runs} of {self.planned} runs)"
        return words + (f" [{self.published:g}]" if self.published is not None else "")


def cells(ablation: Ablation, outcomes: Sequence[tuple[Run, Results | None]]) -> list[Cell]:
    groups: dict[tuple[str, str], list[Results | None]] = {}
    for run, results in outcomes:
        groups.setdefault((run.row, run.column), []).append(results)
    return [cell for place, group in groups.items() for cell in _cells(ablation, *place, group)]


def picked_cells(ablation: Ablation, outcomes: Sequence[tuple[Run, Results | None]]) -> list[Cell]:
    """The cells of three further rows: the picks without and with target labels, and the cost.

    The cost is how much better the pick with labels scores than the pick without them.
    """
    made = []
    for column in dict.fromkeys(run.column for run, _ in outcomes):
        own = [(run, results) for run, results in outcomes if run.column == column]
        blind, seeing = picking.picks(own, by_labels=False), picking.picks(own, by_labels=True)
        for row, picks in (picking.WITHOUT_LABELS, blind), (picking.WITH_LABELS, seeing):
            found = _cells(ablation, row, column, [pick and pick.results for pick in picks])
            made += [cell._replace(picked=picking.tally(picks)) for cell in found]
        for metric in ablation.metrics:
            pairs = [
                (METRICS[metric][1](first.results), METRICS[metric][1](second.results))
                for first, second in zip(blind, seeing, strict=True)
                if first and second
            ]
            sign = -1 if metric == "mean_rmse" else 1
            costs = [sign * (b - a) + 0.0 for a, b in pairs if a is not None and b is not None]
            figures = *_mean_and_deviation(costs), len(pairs), len(blind)
            made.append(Cell(picking.COST, column, metric, *figures, None))
    return made


def _cells(
    ablation: Ablation, row: str, column: str, group: Sequence[Results | None]
) -> Iterator[Cell]:
    done = [results for results in group if results]
    fell_back = sum(
        any(target["kept_unadapted"] and target["collaborator"] for target in results["targets"])
        for results in done
    )
    for index, metric in enumerate(ablation.metrics):
        values = [value for value in map(METRICS[metric][1], done) if value is not None]
        published = None if index else ablation.published.get((row, column))
        figures = *_mean_and_deviation(values), len(done), len(group)
        yield Cell(row, column, metric, *figures, published, fell_back)


def _mean_and_deviation(values: Sequence[float]) -> tuple[float | None, float | None]:
    mean = statistics.fmean(values) if values else None
    return mean, statistics.stdev(values) if len(values) > 1 else None


def notes(made: list[Cell]) -> list[str]:
    """What the marks mean, and which rows were picked."""
    picks = [f"{cell.column}, {cell.row}: {cell.picked}." for cell in made if cell.picked]
    return [*[FELL_BACK] * any(cell.fell_back for cell in made), *dict.fromkeys(picks)]


def latex_text(text: str) -> str:
    named = {"\\": "backslash", "~": "asciitilde", "^": "asciicircum", "<": "less", ">": "greater"}
    special = {char: rf"\text{name}{{}}" for char, name in (named | {"|": "bar"}).items()}
    special |= {char: f"\\{char}" for char in "&%$#_{}"} | {char: f"{{{char}}}" for char in "[]*"}
    return "".join(special.get(char, char) for char in " ".join(text.split()))


def markdown_text(text: str) -> str:
    return re.sub(r"([\\|<>*_`\[\]&])", r"\\\1", " ".join(text.split()))


def grid(made: list[Cell], escape: Callable[[str], str], *signs: str) -> list[list[str]]:
    headings = list(dict.fromkeys((cell.column, cell.metric) for cell in made))
    rows: dict[str, list[str]] = {}
    for cell in made:
        rows.setdefault(cell.row, [escape(cell.row)]).append(cell.text(*signs))
    return [["", *(escape(f"{column}, {METRICS[m][0]}") for column, m in headings)], *rows.values()]


def markdown(title: str, made: list[Cell]) -> str:
    heading, *rows = grid(made, markdown_text, "±")
    lines = [f"| {' | '.join(row)} |" for row in [heading, ["---"] * len(heading), *rows]]
    note = "Mean ± standard deviation over seeds. The paper's figures are in brackets."
    further = [line for own in notes(made) for line in ("", markdown_text(own))]
    return "\n".join([f"## {markdown_text(title)}", "", *lines, "", note, *further, ""])


def latex(made: list[Cell]) -> str:
    table = grid(made, latex_text, r"$\pm$", r"$\dagger$")
    heading, *rows = (" & ".join(row) + r" \\" for row in table)
    layout = "l" + "r" * len({(cell.column, cell.metric) for cell in made})
    lines = [rf"\begin{{tabular}}{{{layout}}}", heading, r"\hline", *rows, r"\end{tabular}", ""]
    return "\n".join(lines)


def write_tables(stem: Path, title: str, made: list[Cell]) -> None:
    write_atomically(Path(f"{stem}.md"), markdown(title, made))
    write_atomically(Path(f"{stem}.csv"), csv_text([Cell._fields, *made]))
    write_atomically(Path(f"{stem}.tex"), latex(made))
