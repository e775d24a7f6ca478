"""Describes the source's columns, on its node: their values, and their predictive importance."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fruda_jax.data.classes import name_key
from fruda_jax.data.comparison import inputs, joint, reference
from fruda_jax.data.comparison.joint import Joint
from fruda_jax.data.comparison.reference import Column, Reference
from fruda_jax.data.domain import FEWEST_SAMPLES, Task
from fruda_jax.data.findings import Finding

# The reference is sent, so it holds only the most important columns and their clear correlations.
MOST_COLUMNS, MOST_PARTNERS, WEAKEST_PARTNER = 256, 3, 0.25
# The ridge penalty on standardised columns, which makes correlated columns share their weight.
RIDGE = 0.1
SURE = 4.0  # the number of standard errors from which an effect is not put down to chance
# With fewer values, the outer quantiles are single rows.
FEWEST_FOR_TAILS = 50
MOST_LEAKS = 2  # if more columns each give the label away, the task is just easy
# A column whose `_mixing` is at most this is likely to be the label in another form.
LEAK_MIXING = 0.02
_CODE_WORDS = re.compile(r"(?:^|[\W_])(code|icd\d*|drg|cpt|zip|type|category)(?:$|[\W_])")


def describe(rows: np.ndarray, labels: np.ndarray, task: Task) -> tuple[Reference, list[str]]:
    """Returns the source's reference, and the columns whose missingness predicts the class.

    `rows` are the labelled rows, in random order.
    """
    if len(rows) < reference.FEWEST_ROWS or len(np.unique(labels)) < 2:
        return Reference([]), []
    labels, where = np.unique(labels, return_inverse=True)[1], inputs.places(task)
    goals = _standardised(np.eye(labels.max() + 1)[labels])
    names, owners = list(where), np.repeat(range(len(where)), [*map(_width, where.values())])

    is_gap = np.isnan(rows[:, [place.start for place in where.values()]])
    enough = np.minimum(is_gap.sum(axis=0), (~is_gap).sum(axis=0)) >= FEWEST_SAMPLES
    marked = np.flatnonzero(enough)
    marked = marked[_clear_effects(_standardised(is_gap[:, marked]), goals, 1.25 * SURE) > 0]
    x = _standardised(np.hstack([rows, is_gap[:, marked]]))
    weights = np.bincount(np.append(owners, marked), _weights(x, goals), len(names))

    kept = np.sort(np.argsort(-weights, kind="stable")[:MOST_COLUMNS])
    kept = np.setdiff1d(kept, owners[inputs.score_places(task)])
    categories = inputs.levels(task)
    values = {names[at]: _as_one(rows[:, where[names[at]]]) for at in kept}
    numbers = {name: own for name, own in values.items() if name not in categories}
    leaks = [name for name, own in values.items() if _mixing(own, labels) <= LEAK_MIXING]
    columns = []
    for at in kept:
        column = Column(names[at], round(weights[at], 2), round(is_gap[:, at].mean(), 2))
        if column.name in leaks and len(leaks) <= min(MOST_LEAKS, len(names) - 1):
            column = replace(column, gives_label_away=True, weight=1.0)
        if column.name in numbers:
            column = _of_numbers(column, numbers, labels)
        columns.append(column)
    found = None
    varied = [name for name, own in numbers.items() if _varies(own)]
    if chosen := most_telling({name: weights[names.index(name)] for name in varied}):
        found = Joint.of_samples(chosen, np.stack([numbers[n] for n in chosen], axis=1), labels)
    return Reference(columns, joint=found), [names[at] for at in marked]


def most_telling(weights: dict[str, float]) -> list[str]:
    """The columns of highest weight, for a `Joint`, in their original order."""
    chosen = {*sorted(weights, key=lambda name: -weights[name])[: joint.MOST_COLUMNS]}
    return [name for name in weights if name in chosen]


def _varies(values: np.ndarray) -> bool:
    """Whether a column varies in enough rows that no single row can be read from its figures."""
    known = values[~np.isnan(values)]
    return (
        len(known) >= reference.FEWEST_ROWS and (known != np.median(known)).sum() >= FEWEST_SAMPLES
    )


def _of_numbers(column: Column, numbers: dict[str, np.ndarray], labels: np.ndarray) -> Column:
    values = numbers[column.name]
    known = values[~np.isnan(values)]
    distinct, counts = np.unique(known, return_counts=True)
    is_common = counts >= max(FEWEST_SAMPLES, reference.COMMON * len(known))
    covered = counts[is_common].sum() / max(len(known), 1)
    column = replace(
        column,
        weight=float(column.weight),
        gaps=float(column.gaps),
        quantiles=reference.class_quantiles(values, labels),
        common=[float(reference.text(value)) for value in distinct[is_common]],
        is_coded=bool(covered >= 0.97 and 2 <= is_common.sum() <= reference.MOST_CODES),
        has_zeros=bool((known == 0).sum() > 0.01 * len(known)),
        should_be_category=_looks_like_codes(column.name, values, labels),
    )
    if column.quantiles and not column.is_coded and len(known) >= FEWEST_FOR_TAILS:
        is_skewed = 0 <= column.span[0] < column.span[1] / 5
        is_compact = column.is_far(known).all(axis=0).mean() < 0.002 and not is_skewed
        column = replace(column, is_compact=bool(is_compact))
    if not column.is_telling:
        return column
    others = {name: reference.correlation(values, own) for name, own in numbers.items()}
    close = [n for n, r in others.items() if n != column.name and abs(r) >= WEAKEST_PARTNER]
    close = sorted(close, key=lambda name: -abs(others[name]))[:MOST_PARTNERS]
    return replace(column, partners={name: round(others[name], 1) for name in close})


def _width(place: slice) -> int:
    return int(place.stop - place.start)


def _as_one(block: np.ndarray) -> np.ndarray:
    """Collapses a column's inputs to one number a row. Levels become 1, 2 and so on."""
    return block @ np.arange(1.0, block.shape[1] + 1)


def _standardised(x: np.ndarray) -> np.ndarray:
    """Standardises each column, with long tails compressed and missing values at the mean."""
    is_known = ~np.isnan(x)
    x, counts = np.where(is_known, x, 0).astype(np.float32), is_known.sum(axis=0).clip(1)
    x = np.arcsinh(x / (np.abs(x).sum(axis=0, dtype=float) / counts + 1e-30).astype(np.float32))
    x = (x - (x.sum(axis=0, dtype=float) / counts).astype(np.float32)) * is_known
    return x / (x.std(axis=0) + 1e-6)


def _clear_effects(x: np.ndarray, goals: np.ndarray, deviations: float) -> np.ndarray:
    """Each column's largest squared correlation with a class, less what luck could give."""
    return np.square(x.T @ goals / len(x)).max(axis=1) - deviations**2 / len(x)


def _weights(x: np.ndarray, goals: np.ndarray) -> np.ndarray:
    """Each input's share of the variance that a ridge regression explains (Pratt 1987)."""
    effects, weights = _clear_effects(x, goals, SURE * 0.75), np.zeros(x.shape[1])
    used = [at for at in np.argsort(-effects, kind="stable")[:MOST_COLUMNS] if effects[at] > 0]
    x = x[:, used].astype(float)
    correlations = x.T @ goals / len(x)
    slopes = np.linalg.solve(x.T @ x / len(x) + RIDGE * np.eye(len(used)), correlations)
    weights[used] = np.abs((slopes * correlations).sum(axis=1))
    return weights / (weights.sum() or 1)


def _mixing(values: np.ndarray, labels: np.ndarray) -> float:
    """How often the label changes along the sorted values, relative to chance.

    It is 0 if the values separate the classes perfectly, and about 1 if they are unrelated.
    """
    by_chance = len(labels) * (1 - np.square(np.bincount(labels) / len(labels)).sum())
    changes = np.count_nonzero(np.diff(labels[np.argsort(values, kind="stable")]))
    return float((changes - labels.max()) / by_chance) if by_chance >= 30 else 1.0


def _looks_like_codes(name: str, values: np.ndarray, labels: np.ndarray) -> bool:
    """Whether a column of integers seems to hold category codes and not amounts.

    Either its heading says so, or its values predict the class far better as categories than by
    their order.
    """
    is_known = ~np.isnan(values)
    distinct, codes, counts = np.unique(values[is_known], return_inverse=True, return_counts=True)
    if (distinct % 1).any() or not 3 <= len(distinct) <= min(100, len(codes) / FEWEST_SAMPLES):
        return False
    if _CODE_WORDS.search(name_key(name)):
        return True
    goals = _standardised(np.eye(labels.max() + 1)[labels[is_known]])
    means = np.stack([np.bincount(codes, goal) for goal in goals.T], axis=1) / counts[:, None]
    curve = np.vander(np.linspace(-1, 1, len(distinct)), 3) * np.sqrt(counts)[:, None]
    means *= np.sqrt(counts)[:, None]
    fitted = curve @ np.linalg.lstsq(curve, means)[0]
    by_order, beyond = np.square(fitted).mean(axis=1).sum(), np.square(means - fitted).mean(axis=1)
    by_luck = len(distinct) + SURE * np.sqrt(2 * len(distinct))
    return bool(beyond.sum() - by_luck > max(by_order, 0.05 * len(codes)))


def findings(described: Reference) -> Iterator[Finding]:
    """Yields the findings about the source's own columns, which concern every site's model."""
    for column in described.columns:
        if column.gives_label_away and not described.is_noisy:
            yield Finding(
                column.name,
                f"At the source, the column '{column.name}' alone predicts the label almost "
                "perfectly, so it may leak the label. If its value is not known until the label "
                "is, leave the column out with data.ignore.",
            )
        if column.should_be_category:
            yield Finding(
                column.name,
                f"The numbers in the column '{column.name}' look like category codes, but are "
                "read as amounts. If they are codes, name the column in data.categories.",
            )
