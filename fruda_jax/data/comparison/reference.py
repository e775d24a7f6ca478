"""The source's coarse statistics, with which every site compares its columns."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from fruda_jax.data.comparison.joint import Joint
from fruda_jax.data.domain import FEWEST_SAMPLES, Task
from fruda_jax.runtime.errors import UserError

FORMAT = 1
LEVELS = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
FEWEST_ROWS = 2 * FEWEST_SAMPLES  # the fewest rows with which a class gets its own quantiles
MOST_CLASSES = 12  # the most classes with their own quantiles; the rest are pooled
COMMON = 0.02  # the share of the rows from which a value counts as common
# A column of so few whole numbers may hold codes: months are the longest usual kind.
MOST_CODES = 12
HEAVY_TAIL = 200  # the ratio of the last decile to the first above which a tail is heavy
TELLING = 0.05  # the least `Column.weight` of a telling column: one that predicts the class
# A value counts as far when it lies beyond this multiple of the distance from a class's median to
# its outer decile. That is about five standard deviations.
FAR = 4.0


@dataclass(frozen=True)
class Column:
    name: str
    weight: float = 0.0  # its share of the importance for telling the classes apart
    gaps: float = 0.0  # the share of the rows in which it is missing
    # For numeric columns only:
    quantiles: list[list[float]] = field(default_factory=list)  # (classes, LEVELS), without zeros
    common: list[float] = field(default_factory=list)  # values that many rows hold
    is_coded: bool = False  # whether the `common` values cover nearly all rows
    has_zeros: bool = False
    is_compact: bool = False  # whether hardly a row lies FAR from every class
    # Correlated columns, with their rank correlations.
    partners: dict[str, float] = field(default_factory=dict)
    gives_label_away: bool = False
    should_be_category: bool = False

    @property
    def is_telling(self) -> bool:
        return self.weight >= TELLING

    @property
    def span(self) -> tuple[float, float]:
        """The range from the lowest first decile of any class to the highest last decile."""
        return float(np.min(self.quantiles)), float(np.max(self.quantiles))

    @property
    def reaches_zero(self) -> bool:
        """Whether zero is an ordinary value: the column holds zeros, or comes near zero."""
        return self.has_zeros or self.span[0] < self.span[1] / 5

    @property
    def is_heavy_tailed(self) -> bool:
        """Whether the values span so many orders of magnitude that a factor of ten is ordinary."""
        return 0 < HEAVY_TAIL * self.span[0] < self.span[1]

    def is_far(self, values: np.ndarray) -> np.ndarray:
        """Whether each value lies far from each class, of shape (classes, rows).

        A missing value is never far, nor is a value that is common at the source.
        """
        low, middle, high = np.array(self.quantiles)[:, ::2].T[..., None]
        least = (self.span[1] - self.span[0]) / 10
        below, above = (FAR * np.maximum(way, least) for way in (middle - low, high - middle))
        is_outside = (values < middle - below) | (values > middle + above)
        return is_outside & ~holds(values, self.common)


@dataclass(frozen=True)
class Reference:
    columns: list[Column]  # for a wide table, only the most telling columns
    format: int = FORMAT
    # Whether the figures carry noise. If so, a column that seems to give the label away may only be
    # a strong predictor.
    is_noisy: bool = False
    joint: Joint | None = None  # None in tasks from version 0.7 and before

    @classmethod
    def of(cls, task: Task) -> "Reference | None":
        """The validated reference that a task stores, or None if it has none.

        Tasks from version 0.2 and before have none, and their sites are read without a comparison.
        """
        if not (stored := task.preprocessing.get("reference")):
            return None
        try:
            if stored["format"] != FORMAT:
                raise UserError(
                    "The source's data was described by a newer fruda_jax. Upgrade fruda_jax here."
                )
            columns = [_checked(Column(**column)) for column in stored["columns"]]
            joint = Joint(**stored["joint"]) if "joint" in stored else None
            if joint and not joint.is_sound:
                raise ValueError("no samples could have given its joint statistics")
            return cls(columns, is_noisy=stored.get("is_noisy") is True, joint=joint)
        except (TypeError, KeyError, ValueError, AttributeError) as error:
            raise UserError(f"The source's description of its data is damaged: {error}") from error

    def stored(self) -> dict[str, Any]:
        return {name: part for name, part in asdict(self).items() if part is not None}


def text(value: float) -> str:
    """The shortest text that identifies a value in float32, the precision of samples."""
    return str(np.float32(value)).removesuffix(".0")


def holds(values: np.ndarray, among: Any) -> np.ndarray:
    """Whether each value is in `among`, compared in float32, the precision of samples."""
    return np.isin(values.astype(np.float32), np.asarray(among, np.float32))


def class_quantiles(
    values: np.ndarray, labels: np.ndarray, fewest: int = FEWEST_ROWS
) -> list[list[float]]:
    """Each class's rounded quantiles at `LEVELS`, with small classes pooled.

    Zeros are left out: zero is the same in every unit, and often means "none". The result is empty
    if the values are too few, or the quantiles are all equal.
    """
    is_used = ~np.isnan(values) & (values != 0)
    values, labels = values[is_used], labels[is_used]
    if len(values) < fewest:
        return []
    counts = np.bincount(labels)
    largest = [c for c in np.argsort(-counts)[:MOST_CLASSES] if counts[c] >= fewest]
    groups = [labels == label for label in sorted(largest)]
    if (rest := ~np.isin(labels, largest)).sum() >= fewest or not groups:
        groups.append(rest)
    quantiles = np.array([np.quantile(values[rows], LEVELS) for rows in groups])
    if not (width := np.ptp(quantiles)):
        return []
    finest = min(width / 40, np.abs(quantiles).min() / 10 or width)
    return quantiles.round(-math.floor(math.log10(finest))).tolist()


def correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Spearman's correlation over the rows that have both values; NaN if either is constant."""
    is_known = ~np.isnan(first + second)
    a, b = (centred_ranks(values[is_known]) for values in (first, second))
    size = math.sqrt((a @ a) * (b @ b))
    return float(a @ b / size) if size else math.nan


def centred_ranks(values: np.ndarray) -> np.ndarray:
    _, inverse, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - counts / 2 - len(values) / 2)[inverse]


def _checked(column: Column) -> Column:
    """Validates a column's figures, which may have come from a peer."""
    quantiles = np.array(column.quantiles, float).reshape(len(column.quantiles), len(LEVELS))
    shares = np.array([column.weight, column.gaps, *np.abs([*column.partners.values()])], float)
    numbers = np.concatenate([quantiles.ravel(), np.array(column.common, float)])
    is_ordered = (np.diff(quantiles) >= 0).all() and (not len(quantiles) or np.ptp(quantiles) > 0)
    is_bounded = (np.abs(numbers) < 1e39).all() and ((shares >= 0) & (shares <= 1)).all()
    is_whole = (column.quantiles or not column.is_compact) and (
        column.common or not column.is_coded
    )
    if not (is_ordered and is_bounded and is_whole and isinstance(column.name, str)):
        raise ValueError(f"no samples could have given the statistics of {column.name!r}")
    return column
