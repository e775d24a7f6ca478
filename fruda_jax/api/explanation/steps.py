"""The changes in a table's columns over which its odds ratios are stated."""

from typing import NamedTuple

import numpy as np

from fruda_jax.algorithms.estimation.subgroups import MISSING
from fruda_jax.data import mends
from fruda_jax.data.columns import gaps
from fruda_jax.data.comparison import inputs
from fruda_jax.data.domain import Task
from fruda_jax.lifecycle.drift.two_sample import LEVELS, Baseline
from fruda_jax.runtime import seeds

MADE_UP_ROWS = 10 * LEVELS


class Step(NamedTuple):
    """A change from one value of a column to another, with both as the site writes them."""

    column: str
    start: str | float
    end: str | float
    inputs: range  # the model's inputs that it concerns
    # Which of those inputs is high at each end of the step, if any. The others are low.
    high_at_start: int | None
    high_at_end: int


class Steps(NamedTuple):
    steps: list[Step]
    ends: np.ndarray  # (2, inputs): each input's low and high value


def steps_of(task: Task, rows: np.ndarray) -> Steps:
    """The steps of every column, given `rows`, the model's inputs at the site.

    A numeric column goes from its lower to its upper quartile. A categorical one goes from its
    commonest value to each of the others.
    """
    ends, steps = np.array([[0], [1]], np.float32).repeat(rows.shape[1], axis=1), []
    levels, own = inputs.levels(task), mends.of_task(task.preprocessing)
    for name, place in inputs.places(task).items():
        at, span = place.start, range(place.start, place.stop)
        if name in levels:
            usual = int((rows[:, place] == 1).sum(axis=0).argmax())
            steps += [
                Step(name, levels[name][usual], level, span, at + usual, at + other)
                for other, level in enumerate(levels[name])
                if other != usual
            ]
            continue
        ends[:, at] = _quartiles(rows[:, at], task.preprocessing["fills"][at])
        mend = own.get(name, mends.Mend())
        start, end = (float(f"{mend.as_written(value):.6g}") for value in ends[:, at].tolist())
        steps += [Step(name, start, end, span, None, at)] * (start != end)
    for name, at in task.indicator_places.items():
        if name not in task.preprocessing.get("unmarked", ()):
            steps.append(Step(name, "(its mean)", MISSING, range(at, at + 1), None, at))
    return Steps(steps, ends)


def made_up_rows(task: Task, baseline: Baseline) -> np.ndarray:
    """Synthetic model inputs, whose columns are independent and distributed as at the site."""
    rng, grid = seeds.generator(0, "explain"), (np.arange(MADE_UP_ROWS) + 0.5) / MADE_UP_ROWS
    rows, levels = (
        np.zeros((len(grid), inputs.as_read(task).shape[0]), np.float32),
        inputs.levels(task),
    )
    for name, place in inputs.places(task).items():
        along, (present, missing, _) = rng.permutation(grid), baseline.shares[:, place]
        if name in levels:
            chosen = np.searchsorted(np.cumsum(present), along)
            rows[:, place] = chosen[:, None] == np.arange(len(present))
        elif present[0]:  # the quantiles leave out zeros
            ranks = (LEVELS * along / present[0]).astype(int)
            values = np.append(baseline.quantiles[:, place.start], 0)
            rows[:, place.start] = values[ranks.clip(max=LEVELS)]
        rows[along > 1 - missing[0], place] = np.nan
    return gaps.filled_rows(inputs.with_marks(rows, task), task)


def _quartiles(values: np.ndarray, fill: float) -> np.ndarray:
    """A column's lower and upper quartiles, or quantiles further out if those are equal.

    Both are values that the column takes.
    """
    known = values[values != np.float32(fill)] if fill % 1 else values
    known = known if len(known) else values
    for tail in 0.25, 0.05, 0.0:
        if np.ptp(ends := np.quantile(known, [tail, 1 - tail], method="nearest")):
            break
    return ends
