"""The whole release of a site with labels: everything that it computes under noise, in order."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fruda_jax.algorithms.alignment import summaries
from fruda_jax.algorithms.alignment.profile import Profile
from fruda_jax.data.columns import gaps
from fruda_jax.data.columns.scaling import standardised
from fruda_jax.data.comparison import inputs
from fruda_jax.data.domain import Cohort, Task
from fruda_jax.data.outcomes import outcome_of
from fruda_jax.data.rows import Subset
from fruda_jax.frontends import frontend_of
from fruda_jax.models import scores
from fruda_jax.models.columns import model_with
from fruda_jax.models.network import Model, Tree
from fruda_jax.privacy import classifier, histograms, names, reference
from fruda_jax.privacy.budget import Budget
from fruda_jax.privacy.packet import Packet
from fruda_jax.privacy.scales import noisy_scales
from fruda_jax.runs.records import Post
from fruda_jax.runtime.intervals import Z_90

MOST_ROWS, MOST_VALUES = 2**16, 2**24  # the most rows and values that are held in memory
ORIENTATION = 0.1  # the share of the budget for finding which class a single score stands for


class TooFew(Exception):
    """The noise leaves nothing to learn from."""


class Release(NamedTuple):
    task: Task
    model: Model
    profile: Profile
    post: Post  # the site's name is filled in later
    samples: float  # the noisy number of privacy units: rows, or persons
    expected_range: tuple[float, float] | None  # of the post's accuracy in %, or of its error
    own_accuracy: float | None = None  # exact, and never sent
    own_rmse: float | None = None  # exact, and never sent


class Inputs(NamedTuple):
    task: Task  # the task as it may be published
    rows: np.ndarray  # with missing values filled
    scales: np.ndarray
    cells: histograms.Histograms | None  # only for a table


def release(budget: Budget, cohort: Cohort, task: Task, given: Packet | None = None) -> Release:
    """Releases a labelled site's task, model, profile and post, under noise.

    At the source, `task` is the site's own, with exact figures. Any other site is `given` the task
    in a packet.
    """
    is_source = given is None
    if is_source and not outcome_of(task).takes_new_classes:
        classes = names.declared_classes(budget, cohort.labels, task.classes)
    elif is_source:
        classes = names.named_classes(budget, cohort.labels)
    else:
        classes = names.counted_classes(budget, cohort.labels, task.classes)
    if np.count_nonzero(classes.counts) < 2:
        raise TooFew("fewer than two of its classes stand out from the noise")
    used, part = held_in_memory(budget, task, classes.counts.sum(), classes.labels >= 0)
    counts, members = part * classes.counts, np.eye(len(classes.names))[classes.labels[used]]
    public = replace(task, classes=classes.names, grey_source=False)
    public, rows, scales, found = inputs_of(
        budget, cohort, used, members, counts, public, is_source
    )

    users = None
    if places := inputs.score_places(public):
        scales = scores.unbent(scales, places)
        kept = names.indices_of(np.array(classes.names), task.classes)
        users = (
            given.model.classifier if given else _users(budget, rows, members, counts, places, kept)
        )
    features = standardised(rows.astype(float), scales, np)
    fitted, validation, own_accuracy = classifier.fit_and_test(
        budget, features, members, counts, users
    )
    if is_source and found:
        public = reference.of_table(public, found, scales, fitted, counts.sum())
    elif is_source and task.frontend == "series":
        public = reference.with_channels(public, scales, fitted, counts.sum())
    summary = summaries.summary_of_moments(*fitted.profile.moments(fitted.profile.prior))
    post = Post(
        "",
        0,
        expected_accuracy=round(100 * validation.accuracy, 1),
        error=round(2 * (1 - validation.accuracy), 3),
        uncertainty=round(1 - validation.accuracy, 3),
        chance_corrected=round(validation.chance_corrected, 3),
        trust=round(validation.trust, 3),
        validated_auc=validation.auc and round(validation.auc, 3),
        class_prior=fitted.profile.prior.astype(float).tolist(),
        noise=fitted.noise,
        accuracy_error=round((validation.high - validation.low) / (2 * Z_90), 4),
        summary=summary,
    )
    model = model_with(scales, fitted.classifier)
    told = public if is_source else task, model, fitted.profile, post, classes.counts.sum()
    return Release(*told, (100 * validation.low, 100 * validation.high), own_accuracy)


def inputs_of(
    budget: Budget,
    cohort: Cohort,
    used: np.ndarray,
    members: np.ndarray,
    counts: np.ndarray,
    task: Task,
    is_source: bool,
) -> Inputs:
    """The model's inputs, their noisy scales, and the task as it may be published.

    `members` holds the one-hot labels, and `counts` the noisy class counts.
    """
    rows = rows_of(cohort, used)

    public, found = task, None
    if task.frontend == "table":
        is_named = not is_source or task.has_codebook
        found = histograms.take(budget, rows, counts.sum(), inputs.as_read(public), is_named)
        if not found.inputs:
            raise TooFew("none of its columns stands out from the noise")
        rows, marked = rows[:, found.kept], task.marked_gaps
        if is_source:
            marked = histograms.telling_gaps(budget, rows, members, counts, found)
        public = inputs.with_gap_marks(found.task, marked)
        rows, scales, public = _filled(budget, rows, counts.sum(), public, found)
    else:
        scales = noisy_scales(budget, rows, counts.sum(), None, frontend_of(task).blocks)
    if is_source and task.frontend == "series":
        public = reference.of_series(budget, Subset(cohort.raw, used), members, counts, public)
    return Inputs(public, rows, scales, found)


def _users(
    budget: Budget,
    rows: np.ndarray,
    members: np.ndarray,
    counts: np.ndarray,
    places: list[int],
    kept: np.ndarray,
) -> Tree:
    """The classifier of the user's own model, for the classes that are `kept`."""
    if len(places) > 1:
        return scores.classifier(rows.shape[1], [places[at] for at in kept])
    found = budget.sums("class sums", ORIENTATION, np.tanh(rows[:, places] / 2), 1.0, members)
    return scores.classifier(rows.shape[1], places, int((found.values[:, 0] / counts).argmax()))


def held_in_memory(
    budget: Budget, task: Task, count: float, usable: np.ndarray
) -> tuple[np.ndarray, float]:
    """Subsamples the `usable` rows to fit in memory, and restricts the budget to that sample.

    Returns its rows, and their expected share of the usable ones.
    """
    width = histograms.width(task) if task.frontend == "table" else int(np.prod(task.shape))
    part = min(1.0, min(MOST_ROWS, max(MOST_VALUES // width, 2048)) / count)
    budget.keep(used := usable & budget.draw(part))
    return np.flatnonzero(used), part


def rows_of(cohort: Cohort, used: np.ndarray) -> np.ndarray:
    rows = np.asarray(cohort.samples[used])
    rows = rows / np.float32(255) if rows.dtype == np.uint8 else rows
    return rows.reshape(len(used), int(np.prod(rows.shape[1:])))


def _filled(
    budget: Budget, rows: np.ndarray, count: float, task: Task, found: histograms.Histograms
) -> tuple[np.ndarray, np.ndarray, Task]:
    """The inputs with missing values filled, their scales, and the task with the fills.

    A column's fill is its centre.
    """
    places = inputs.places(task)
    marks = [histograms.of_mark(found.inputs[places[name].start].gaps) for name in task.marked_gaps]
    rows, counted = inputs.with_marks(rows, task), [*found.inputs, *marks]
    unit, centre, _ = scales = noisy_scales(budget, rows, count, counted)
    fills = [float(f"{fill:.5g}") for fill in unit * np.sinh(centre)]
    task = task.at_site({"fills": fills[: len(found.inputs)] + [1.0] * len(marks)})
    return gaps.filled_rows(rows, task), scales, task
