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
FEWEST_ROWS = 2 * FEWEST_SAMPLES  # of a class with quantiles of its own
MOST_CLASSES = 12  # the rest are taken together
COMMON = 0.02  # of the rows
# A column of so few whole numbers may hold codes: months are the longest usual kind.
MOST_CODES = 12
HEAVY_TAIL = 200  # the last decile over the first
TELLING = 0.05  # of the weight
FAR = 4.0  # times the way from a class's median to its outer decile: five standard deviations


@dataclass(frozen=True)
class Column:
    name: str
    weight: float = 0.0  # its share of what tells the classes apart
    gaps: float = 0.0  # share of the rows
    # Of numbers alone:
    quantiles: list[list[float]] = field(default_factory=list)  # (classes, LEVELS), without zeros
    common: list[float] = field(default_factory=list)  # values that many rows hold
    is_coded: bool = False  # whether those are all, or nearly
    has_zeros: bool = False
    is_compact: bool = False  # whether hardly a row lies FAR from every class
    partners: dict[str, float] = field(default_factory=dict)  # columns, and its correlations
    gives_label_away: bool = False
    should_be_category: bool = False

    @property
    def is_telling(self) -> bool:
        return self.weight >= TELLING

    @property
    def span(self) -> tuple[float, float]:
        """From the lowest class's first decile to the highest one's last."""
        return float(np.min(self.quantiles)), float(np.max(self.quantiles))

    @property
    def reaches_zero(self) -> bool:
        """Whether its values come so near zero that zero is one more of them."""
        return self.has_zeros or self.span[0] < self.span[1] / 5

    @property
    def is_heavy_tailed(self) -> bool:
        """Over so many orders of size, a factor of ten is an ordinary difference."""
        return 0 < HEAVY_TAIL * self.span[0] < self.span[1]

    def is_far(self, values: np.ndarray) -> np.ndarray:
        """(classes, rows). A gap is never far, nor is a value that is common at the source."""
        low, middle, high = np.array(self.quantiles)[:, ::2].T[..., None]
        least = (self.span[1] - self.span[0]) / 10
        below, above = (FAR * np.maximum(way, least) for way in (middle - low, high - middle))
        is_outside = (values < middle - below) | (values > middle + above)
        return is_outside & ~holds(values, self.common)


@dataclass(frozen=True)
class Reference:
    columns: list[Column]  # of a wide table, the most telling
    format: int = FORMAT
    is_noisy: bool = False  # then a column that seems to give the label away may only be strong
    joint: Joint | None = None  # version 0.7 and those before have none

    @classmethod
    def of(cls, task: Task) -> "Reference | None":
        """None for the tasks of version 0.2 and before, whose sites are read as they were."""
        if not (stored := task.preprocessing.get("reference")):
            return None
        try:
            if stored["format"] != FORMAT:
                raise UserError("The source's data was described by a newer fruda_jax. Upgrade it.")
            columns = [_checked(Column(**column)) for column in stored["columns"]]
            joint = Joint(**stored["joint"]) if "joint" in stored else None
            if joint and not joint.is_sound:
                raise ValueError("no samples could have given its joint figures")
            return cls(columns, is_noisy=stored.get("is_noisy") is True, joint=joint)
        except (TypeError, KeyError, ValueError, AttributeError) as error:
            raise UserError(f"The source's description of its data is damaged: {error}") from error

    def stored(self) -> dict[str, Any]:
        return {name: part for name, part in asdict(self).items() if part is not None}


def text(value: float) -> str:
    """The shortest that tells it from every other value that a sample can hold."""
    return str(np.float32(value)).removesuffix(".0")


def holds(values: np.ndarray, among: Any) -> np.ndarray:
    """At the precision at which samples are kept."""
    return np.isin(values.astype(np.float32), np.asarray(among, np.float32))


def class_quantiles(
    values: np.ndarray, labels: np.ndarray, fewest: int = FEWEST_ROWS
) -> list[list[float]]:
    """Zero is left out: it is the same in every unit, and often means "none"."""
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
    """Spearman's, over the rows that have both. NaN where either is constant."""
    is_known = ~np.isnan(first + second)
    a, b = (centred_ranks(values[is_known]) for values in (first, second))
    size = math.sqrt((a @ a) * (b @ b))
    return float(a @ b / size) if size else math.nan


def centred_ranks(values: np.ndarray) -> np.ndarray:
    _, inverse, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - counts / 2 - len(values) / 2)[inverse]


def _checked(column: Column) -> Column:
    """It may have come from a peer."""
    quantiles = np.array(column.quantiles, float).reshape(len(column.quantiles), len(LEVELS))
    shares = np.array([column.weight, column.gaps, *np.abs([*column.partners.values()])], float)
    numbers = np.concatenate([quantiles.ravel(), np.array(column.common, float)])
    is_ordered = (np.diff(quantiles) >= 0).all() and (not len(quantiles) or np.ptp(quantiles) > 0)
    is_bounded = (np.abs(numbers) < 1e39).all() and ((shares >= 0) & (shares <= 1)).all()
    is_whole = (column.quantiles or not column.is_compact) and (
        column.common or not column.is_coded
    )
    if not (is_ordered and is_bounded and is_whole and isinstance(column.name, str)):
        raise ValueError(f"no samples could have given the figures of {column.name!r}")
    return column
