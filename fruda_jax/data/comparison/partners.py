"""Finds label leakage and reversed codes, from a column's correlations with other columns."""

import math
import shlex

import numpy as np

from fruda_jax.data import mends
from fruda_jax.data.classes import listing
from fruda_jax.data.comparison.numbers import Fault
from fruda_jax.data.comparison.reference import Column, correlation, text
from fruda_jax.data.comparison.site_table import SiteTable


def check(table: SiteTable, column: Column) -> None:
    """Looks for label leakage or reversed codes in a column's correlations with others."""
    is_respelt = column.name in table.levels and column.name in table.mends.keys() - table.given
    if is_respelt or not (column.gives_label_away or column.is_coded):
        return
    own = table.rows[:, table.places[column.name]]
    if column.gives_label_away and len(np.unique(own[~np.isnan(own[:, 0])], axis=0)) == 1:
        _query_leak(table, column, "is constant")
        return
    slope, error, partners = slope_of(table, column)
    evidence = f"with {listing(partners)} as it does at the source"
    if column.is_coded and slope < min(-0.4, -3 * error):
        codes = list(map(text, column.common))
        rules = tuple(f"{old}={new}" for old, new in zip(codes, codes[::-1], strict=True))
        table.settle(
            column,
            Fault(f"its codes seem reversed: it does not correlate {evidence}", None, rules),
        )
    elif column.gives_label_away and slope < min(0.4, 1 - 4 * error):
        _query_leak(table, column, f"does not correlate {evidence}")


def _query_leak(table: SiteTable, column: Column, evidence: str) -> None:
    """Raises a question about a column that seems to give the label away only at the source.

    No mend at this site can help, as the model relies on the column.
    """
    table.queried.add(column.name)
    table.note(
        column.name,
        f"it leaks the label at the source, but here it {evidence}. Set "
        f"{shlex.quote(f'--config.data.ignore={column.name}')} to train the source's model "
        "without this column. If the column is just as predictive at this site, "
        f"set {mends.flag(table.site, column.name, 'keep')}",
        is_open=True,
        rows=1.0,
        weight=column.weight,
    )


def slope_of(table: SiteTable, column: Column) -> tuple[float, float, list[str]]:
    """Regresses a column's correlations here on its correlations at the source.

    Returns the slope, its standard error, and the partner columns used.
    """
    values = table.values(column.name)
    pairs = {
        name: (at_source, here)
        for name, at_source in column.partners.items()
        if at_source and name in table.places and name not in table.queried
        if not math.isnan(here := correlation(values, table.values(name)))
    }
    if not pairs:
        return 1.0, 0.0, []
    at_source, here = np.array(list(pairs.values())).T
    error = (len(table.known(column)) * at_source @ at_source) ** -0.5
    return at_source @ here / (at_source @ at_source), error, list(pairs)
