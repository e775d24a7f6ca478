"""Noisy counts of a table's cells: categories, small whole numbers, zeros and missing values."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fruda_jax.data.columns.inference import MOST_LEVELS, USELESS
from fruda_jax.data.columns.schema import Schema
from fruda_jax.data.comparison import inputs
from fruda_jax.data.domain import FEWEST_SAMPLES, Task
from fruda_jax.privacy import names
from fruda_jax.privacy.budget import Budget
from fruda_jax.privacy.moments import affordable, shrunk
from fruda_jax.privacy.public_facts import with_schema

SHARE, GAP_MARKS = 0.1, 0.03  # the largest shares of the budget: histograms, and `telling_gaps`
CODES = np.array([0, -1, *range(1, 13)], np.float32)
# The most columns for which all CODES are counted. In a wider table, only zero is.
WIDEST_CODED = 256
SURE = 4.0  # the standard errors by which a count must stand out from the noise
EMPTY = 0.01  # a share of the rows; a column with fewer values is not named


@dataclass(frozen=True)
class Histogram:
    """The noisy histogram of one of the model's inputs. Its figures are shares of the rows."""

    codes: np.ndarray  # the share of each of CODES; 0 where noise could explain it
    gaps: float
    nonzero: float
    is_coded: bool  # whether hardly a row has another value
    has_negatives: bool = False
    is_empty: bool = False  # as far as the noise can tell

    @property
    def varies(self) -> bool:
        values = int(np.count_nonzero(self.codes)) + bool(self.gaps)
        return not self.is_empty and (not self.is_coded or values > 1)


class Histograms(NamedTuple):
    task: Task  # with the categories that may be named
    kept: np.ndarray  # the positions of its inputs among those of the site's own task
    inputs: list[Histogram]
    error: float


def columns_of(task: Task) -> tuple[int, int]:
    """The number of the table's columns, and how many of them are categorical.

    Columns that were left out as useless count in both, since one row may make them usable.
    """
    schema = Schema.of(task)
    useless = sum(why in USELESS for _, why in schema.left_out) if schema else 0
    return len(inputs.places(task)) + useless, len(inputs.levels(task)) + useless


def width(task: Task) -> int:
    """The most numbers that a row adds to the histograms."""
    columns, categories = columns_of(task)
    return columns * (len(CODES) + 3 if columns <= WIDEST_CODED else 4) + categories * MOST_LEVELS


def take(budget: Budget, rows: np.ndarray, count: float, task: Task, is_public: bool) -> Histograms:
    """Releases a noisy histogram of each column, and keeps the columns and levels that stand out.

    A row falls in one cell of each column. With `is_public`, the levels are named already, and all
    are kept.
    """
    places, levels = inputs.places(task), inputs.levels(task)
    numbers = [place.start for name, place in places.items() if name not in levels]
    columns, categories = columns_of(task)
    codes = CODES if columns <= WIDEST_CODED else CODES[:1]
    of_numbers = _cells(rows[:, numbers], codes)
    of_levels = [
        np.c_[rows[:, places[name]] == 1, np.isnan(rows[:, places[name].start])] for name in levels
    ]
    cells = np.hstack([of_numbers.reshape(len(rows), len(numbers) * (len(codes) + 3)), *of_levels])
    bound = columns**0.5
    share = affordable(budget, bound / count, SHARE, 0.002 if categories else 0.01, not categories)
    shares, error = budget.sums("cells of the columns", share, cells, bound).over(count)

    start = len(numbers) * (len(codes) + 3)
    found = dict(zip(numbers, _histograms(shares[:start], error, len(codes)), strict=True))
    # A site's own table has no level of fewer rows, so one person can make a level of that many.
    least = names.threshold(budget, error * count, FEWEST_SAMPLES, max(1, categories)) / count
    named: dict[str, list[str]] = {}
    for name, own in levels.items():
        *held, gaps = shares[start : (start := start + len(own) + 1)]
        gaps = float(min(gaps, 0.95) * (gaps > SURE * error))
        for at, level in enumerate(own):
            if is_public or held[at] > least:
                named.setdefault(name, []).append(level)
                found[places[name].start + at] = _of_level(float(held[at]), gaps)
    used = list(places)
    if (schema := Schema.of(task)) and not is_public:
        used = [
            name
            for name, place in places.items()
            if (len(named.get(name, ())) > 1 if name in levels else found[place.start].varies)
            or name in schema.scores
        ]
        named = {name: named[name] for name in used if name in named}
        task = with_schema(task, replace(schema, features=used, levels=named))
    kept = [
        at for name in used for at in range(places[name].start, places[name].stop) if at in found
    ]
    return Histograms(task, np.array(kept, int), [found[at] for at in kept], error)


def telling_gaps(
    budget: Budget, rows: np.ndarray, members: np.ndarray, counts: np.ndarray, cells: Histograms
) -> list[str]:
    """The columns whose missing values are associated with the class. `members` is one-hot."""
    starts = {name: place.start for name, place in inputs.places(cells.task).items()}
    gappy = [name for name, at in starts.items() if 0 < cells.inputs[at].gaps < 0.9]
    if not gappy:
        return []
    is_gap = np.isnan(rows[:, [starts[name] for name in gappy]])
    found = budget.sums("gaps by class", GAP_MARKS, is_gap - 0.5, len(gappy) ** 0.5 / 2, members)
    shares = found.values / counts[:, None]
    overall = found.values.sum(axis=0) / counts.sum()
    by_luck = (0.25 - overall**2).clip(0.01) / counts[:, None] + (
        found.error / counts[:, None]
    ) ** 2
    is_telling = (np.square(shares - overall) > (1.25 * SURE) ** 2 * by_luck).any(axis=0)
    return [name for name, tells in zip(gappy, is_telling, strict=True) if tells]


def of_mark(gaps: float) -> Histogram:
    return _of_level(gaps, 0.0)


def of_amounts(nonzero: float) -> Histogram:
    return Histogram(np.zeros(len(CODES)), 0.0, nonzero, False)


def _cells(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Each value's one-hot cell: (rows, columns, cells).

    The cells are the codes, then other positive values, other negative ones, and missing values.
    """
    coded = values[..., None] == codes
    is_other = ~coded.any(axis=-1)
    others = is_other & (values > 0), is_other & (values < 0), np.isnan(values)
    return np.concatenate([coded, np.stack(others, axis=-1)], axis=-1)


def _histograms(shares: np.ndarray, error: float, codes: int) -> list[Histogram]:
    cells = shares.reshape(-1, codes + 3)
    zeros, gaps = (shrunk(cells[:, at], error).clip(0, 1) for at in (0, -1))
    gaps = np.minimum(gaps, 0.95) * (gaps > 2 * error)
    clear = np.pad(
        cells[:, :codes] * (cells[:, :codes] > SURE * error), ((0, 0), (0, len(CODES) - codes))
    )
    others = cells[:, -3] + cells[:, -2]
    is_coded = (others < 0.03 + 3 * error) & (clear.sum(axis=1) > 0.5 * (1 - gaps)) & (codes > 1)
    negatives = cells[:, -2] > 0.01 + 2 * error
    is_empty = (cells[:, -1] > 0.5) & (cells[:, :-1].max(axis=1) < EMPTY + SURE * error)
    nonzero = (1 - zeros - gaps).clip(0.01)
    return [*map(Histogram, clear, gaps, nonzero, is_coded, negatives, is_empty)]


def _of_level(held: float, gaps: float) -> Histogram:
    held, codes = float(np.clip(held, 0, 1 - gaps)), np.zeros(len(CODES))
    codes[CODES == 1], codes[0] = held, 1 - gaps - held
    return Histogram(codes, gaps, held, True)
