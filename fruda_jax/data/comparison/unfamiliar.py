"""Finds the rows of a site's table that are unlike any class of the source."""

import numpy as np

from fruda_jax.data.classes import listing
from fruda_jax.data.comparison import numbers
from fruda_jax.data.comparison.reference import Column
from fruda_jax.data.comparison.site_table import SiteTable

# A smaller share of far values may be plain outliers.
FEW_UNFAMILIAR = 0.05
# The share of the columns, or of their weight, in which an unfamiliar row must be far out. Among
# hundreds of columns, any row is far out in one or two.
FAR_PART = 0.03
# The least distance of far rows from the others, as a share of the others' range. Nearer rows are
# only their tail.
APART = 0.3


def count(table: SiteTable, columns: list[Column]) -> None:
    """Counts the rows that lie far from the source's classes and from the site's other rows.

    If all rows have moved, that is a domain shift, and they do not count.
    """
    far: dict[str, np.ndarray] = {}
    for column in table.unsettled(columns):
        values = table.values(column.name)
        is_far = np.asarray(column.is_far(values).all(axis=0))
        rest = values[~is_far & ~np.isnan(values)]
        if FEW_UNFAMILIAR <= is_far.mean() < 0.5 and len(rest):
            middle = np.quantile(values[is_far], 0.5, method="nearest")
            far |= {column.name: is_far} if numbers.distance_from(middle, rest) > APART else {}
    if not far:
        return
    weights = [max(table.columns[name].weight, 1 / len(table.columns)) for name in far]
    parts = np.dot(weights, [*far.values()])
    if (is_far := parts >= FAR_PART + 2 * np.median(parts)).sum() < 5:
        return
    table.unfamiliar, name = float(is_far.mean()), max(far, key=lambda name: far[name].sum())
    table.note(
        name,
        f"{table.unfamiliar:.0%} of the rows are unfamiliar: they lie far outside all of the "
        f"source's samples in {listing(list(far), 5)}. They may be of a new kind or in "
        "another unit, and the estimate of the model's performance counts their predictions as "
        f"wrong. They are the rows {table.named(is_far)}.",
    )
