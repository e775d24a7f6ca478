"""Reports drift in new samples: which columns moved, and what to expect of the model on them."""

import dataclasses
import uuid
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np

from fruda_jax.data.classes import listing
from fruda_jax.data.comparison import inputs
from fruda_jax.data.comparison.reference import Reference
from fruda_jax.data.domain import Task
from fruda_jax.lifecycle.drift.two_sample import Differences
from fruda_jax.models.label_scale import LabelScale
from fruda_jax.models.network import Model
from fruda_jax.runs.files import read_json, write_json
from fruda_jax.runs.records import Record
from fruda_jax.runs.workdir import Workdir

FORMAT = 1
FEATURES = "(features)"  # stands for the columns of data that is no table
MOST_NAMED = 5


class Moved(NamedTuple):
    column: str
    size: float  # from 0 to 1
    evidence: str
    is_far: bool


@dataclass(frozen=True)
class Check:
    """The result of a drift check of one file, or of one folder of samples."""

    path: str
    samples: int
    expected_accuracy: float | None  # in %
    expected_rmse: float | None
    unfamiliar: float  # the % of the samples with a value far outside the site's own
    moved: list[str]  # the columns, those that moved most first

    @property
    def drifted(self) -> bool:
        return bool(self.moved)


def moved_columns(found: Differences, task: Task) -> list[Moved]:
    """The columns that have drifted, each with its evidence, those that moved most first."""
    sizes = np.abs(
        [found.far, 2 * found.moved, found.present, found.gaps, found.narrowed, found.new]
    )
    columns = []
    for name, place in _places(task, sizes.shape[1]).items():
        if (own := sizes[:, place]).any():
            test, at = divmod(int(own.argmax()), own.shape[1])
            test = 0 if own[0, at] > own.max() / 2 else test  # the plainest evidence
            test, at = (5, 0) if own[5, 0] else (test, at)
            evidence = _evidence(test, found[test][place.start + at], name in inputs.levels(task))
            columns.append(Moved(name, float(own.max()), evidence, bool(own[0].any())))
    return sorted(columns, key=lambda column: -column.size)


def categories(task: Task) -> list[slice]:
    """The slice of the inputs that each categorical column takes."""
    places = inputs.places(task) if task.frontend == "table" else {}
    return [places[name] for name in inputs.levels(task) if name in places]


def warning(columns: list[Moved], site: str) -> str:
    """The drift warning for these columns, or "" if there is nothing to warn of.

    Data that is not a table often comes a class at a time, which moves its features but leaves them
    familiar. So its features count only if they lie far outside the site's own.
    """
    if not (columns := [each for each in columns if each.is_far or each.column != FEATURES]):
        return ""
    named = [f"{each.column} ({each.evidence})" for each in columns]
    return (
        f"these samples differ from those that the model of '{site}' adapted to, in "
        f"{listing(named, MOST_NAMED)}. Their predictions may be wrong, even where the model is "
        "confident. Check for a change of unit or a fault in the data. If the change is real, "
        "adapt again with --update."
    )


def weights_of(task: Task, width: int) -> np.ndarray:
    """Each input's share of the predictive weight at the source; uniform where that is unknown."""
    reference = Reference.of(task) if task.frontend == "table" else None
    weights, places = np.zeros(width), _places(task, width)
    for column in reference.columns if reference else ():
        if place := places.get(column.name):
            weights[place] = column.weight / (place.stop - place.start)
    return weights / weights.sum() if weights.any() else np.full(width, 1 / width)


def lost_share(columns: list[Moved], unfamiliar: float, task: Task) -> float:
    """The share of the model's lead over chance that the drift is expected to cost.

    A column counts by its weight at the source.
    """
    if not columns or task.frontend != "table":
        return unfamiliar
    weights, places = weights_of(task, task.shape[0]), inputs.places(task)
    # A column that is far out overrules the others, and does more harm than its absence.
    losses = [
        (2 * each.size if each.is_far else each.size**2) * weights[places[each.column]].sum()
        for each in columns
    ]
    return min(1.0, float(sum(losses)))


def expected_accuracy(
    record: Record, risks: np.ndarray | None, probabilities: np.ndarray, lost: float
) -> float | None:
    """The expected accuracy on the new samples in %, or None if the record has none.

    `risks` are the model's probabilities on its site's own data. A fall in mean confidence from
    theirs lowers the estimate, and a rise earns nothing.
    """
    if record.expected_accuracy is None:
        return None
    sure = probabilities.max(axis=1).mean()
    drop = 0.0 if risks is None else max(0.0, risks.max(axis=1).mean() - sure)
    accuracy, chance = max(0.0, record.expected_accuracy / 100 - drop), 1 / probabilities.shape[1]
    return round(100 * float(accuracy - lost * max(0.0, accuracy - chance)), 1)


def expected_rmse(model: Model, ranges: np.ndarray, lost: float) -> float:
    """The expected RMSE on the new samples, where drift costs the share `lost`.

    A prediction that is independent of its label has a mean squared error of twice the variance.
    """
    scale = LabelScale.of(model.classifier)
    scores = scale.scores(scale.origin + (ranges[:, 0] - scale.origin) / scale.lift)
    return scale._replace(error=np.sqrt(scale.error**2 + 2 * lost)).rmse(scores)


def log_checks(workdir: Workdir, site: str, checks: list[Check]) -> None:
    """Stores the checks in a new file for each call, so that calls need no lock."""
    now = datetime.now(UTC)
    content = {
        "format": FORMAT,
        "time": now.isoformat(),
        "checks": [*map(dataclasses.asdict, checks)],
    }
    name = f"{now:%Y%m%d-%H%M%S-%f}-{uuid.uuid4().hex[:8]}.json"
    write_json(workdir.node(site) / "checks" / name, content)


def logged(workdir: Workdir, site: str) -> list[dict[str, Any]]:
    """The site's logged checks, oldest first, each with its `time`."""
    calls = map(read_json, sorted((workdir.node(site) / "checks").glob("[!.]*.json")))
    return [
        check | {"time": datetime.fromisoformat(call["time"])}
        for call in calls
        if call.get("format") == FORMAT
        for check in call["checks"]
    ]


def _places(task: Task, width: int) -> dict[str, slice]:
    if task.frontend == "table":
        return inputs.places(task)
    if not task.frontend and (names := task.preprocessing.get("columns")):  # a task of version 0.1
        return {name: slice(at, at + 1) for at, name in enumerate(sorted(names))}
    return {FEATURES: slice(0, width)}


def _evidence(test: int, change: float, is_category: bool) -> str:
    more = "more" if change > 0 else "fewer"
    return (
        f"{change:.0%} lie far outside the usual range",
        f"its values are {'higher' if change > 0 else 'lower'}",
        "its categories have different shares"
        if is_category
        else f"{more} of its values are non-zero",
        f"it has {more} missing values",
        "one of its categories no longer occurs" if is_category else "it varies far less",
        f"{change:.0%} have a value that is new",
    )[test]
