"""Matches a site's headings to the source's, and records headings and values that differ."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fruda_jax.data.classes import name_key
from fruda_jax.data.columns.cells import Texts
from fruda_jax.data.columns.units import without_unit
from fruda_jax.data.problems import record

# The most unseen values that are reported, and that are counted, for one column at one site.
MOST_TOLD, MOST_COUNTED = 20, 1000


class Mismatch(NamedTuple):
    kind: str  # a matched "heading", a "stranger" among them, other "bands", or an unseen "value"
    column: str
    written: str
    share: float = 1.0  # of the site's rows
    site: str = ""  # set where one table holds several sites


def plain_words(text: str) -> list[str]:
    """Splits text into words, without accents or punctuation.

    Signs that carry meaning, as in `A+` and `<50`, are kept.
    """
    plain = (
        c for c in unicodedata.normalize("NFD", name_key(text)) if not unicodedata.combining(c)
    )
    return re.findall(r"[^\W_]+|[<>+%=]|-$|^-|(?<=\d)[-.](?=\d)", "".join(plain))


def matched_headings(missing: Sequence[str], strangers: Sequence[str]) -> dict[str, str]:
    """Maps the source's `missing` headings to a site's unmatched ones, where that is unambiguous.

    The two headings may differ only in a unit, in accents, in word order, or as R rewrites a name.
    """

    def by_words(heading: str) -> str:
        return " ".join(sorted(plain_words(without_unit(heading))))

    def keyed(headings: Sequence[str], key: Callable[[str], str]) -> dict[str, str]:
        counts = Counter(keys := [*map(key, headings)])
        return {own: h for own, h in zip(keys, headings, strict=True) if own and counts[own] == 1}

    found: dict[str, str] = {}
    for key in (by_words, _as_r_writes) if missing else ():
        theirs = keyed([*{*strangers} - {*found.values()}], key)
        ours = keyed([name for name in missing if name not in found], key)
        found |= {name: theirs[own] for own, name in ours.items() if own in theirs}
    return found


def _as_r_writes(heading: str) -> str:
    """The heading as R's `make.names` rewrites it, in lower case. The rewriting is idempotent."""
    return re.sub(r"[^\w.]", ".", "X" * (not heading[:1].isalpha()) + heading).lower()


class Unseen:
    """Counts the values that are none of their category's levels."""

    def __init__(self) -> None:
        self._counts: dict[tuple[str, str], Counter[str]] = {}
        self._rows: Counter[str] = Counter()
        self._sites = Texts([], np.zeros(0, int))

    def begin_batch(self, sites: Texts) -> None:
        self._sites = sites
        self._rows.update(dict(zip(sites.values, np.bincount(sites.codes).tolist(), strict=False)))

    def add(self, column: str, cells: Texts, is_unseen: np.ndarray) -> None:
        """Counts a column's unseen values by site. `is_unseen` is a mask over the batch's rows."""
        pairs = np.stack([self._sites.codes[is_unseen], cells.codes[is_unseen]], axis=1)
        for (site, value), rows in zip(*np.unique(pairs, axis=0, return_counts=True), strict=True):
            counts = self._counts.setdefault((self._sites.values[site], column), Counter())
            if len(counts) < MOST_COUNTED or cells.values[value] in counts:
                counts[cells.values[value]] += int(rows)

    def report(self) -> None:
        for (site, column), counts in self._counts.items():
            for value, rows in counts.most_common(MOST_TOLD):
                record(Mismatch("value", column, value, rows / self._rows[site], site))
