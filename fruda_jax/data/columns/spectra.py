"""Tables whose columns are the bands of a spectrum, and whose headings are their wavelengths."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from fruda_jax.data.columns.cells import Cells
from fruda_jax.data.columns.matching import Mismatch
from fruda_jax.data.columns.table import Batch, Table
from fruda_jax.data.problems import record

FEWEST_BANDS = 20
# The share of the source's bands that a table must lack to count as another wavelength grid. Fewer
# are treated as missing values.
FEWEST_MISSING = 1 / 3
# The largest mean step between neighbouring bands, in standard deviations of the row, at which rows
# count as spectra. Unrelated columns give about 1.1.
ROUGHEST = 0.4
_WAVELENGTH = re.compile(r"\D{0,12}?(\d+(?:[.,]\d+)?)(?:\D{0,8}|\W*cm\W*1\W*)")


def bands(headings: Sequence[str]) -> dict[str, float]:
    """The wavelength of each heading such as 1100, X1100 or 1100 nm. Empty if they are few."""
    matches = {name: _WAVELENGTH.fullmatch(name) for name in headings}
    found = {name: float(own[1].replace(",", ".")) for name, own in matches.items() if own}
    return found if len(found) == len({*found.values()}) >= FEWEST_BANDS else {}


def on_grid(table: Table, wanted: Sequence[str], cells: Cells) -> Table:
    """The table with the bands that `wanted` names, interpolated from its own bands if need be."""
    missing = {*wanted} - {*table.headings} if table.names else ()
    if len(missing) < FEWEST_MISSING * FEWEST_BANDS or not (theirs := bands(wanted)):
        return table
    own = bands([name for name in table.headings if name in theirs or name not in wanted])
    if not own or len(theirs.keys() - own.keys()) < FEWEST_MISSING * len(theirs):
        return table
    places = sorted((wavelength, table.headings.index(name)) for name, wavelength in own.items())
    grid, rest = np.array(places)[:, 0], [at for at, n in enumerate(table.headings) if n not in own]
    step = np.median(np.diff(grid))
    covered = {n: w for n, w in theirs.items() if grid[0] - step <= w <= grid[-1] + step}

    def spectra(batch: Batch) -> np.ndarray:
        """The batch as (rows, bands). Text is NaN, and so are the bands interpolated from it."""
        return np.stack([cells.numbers(batch[at])[0] for _, at in places], axis=1)

    first = next(table.batches(), None)
    if 2 * len(covered) < len(theirs) or first is None or not _are_smooth(spectra(first)):
        return table
    if {*theirs.values()} <= {*own.values()}:  # the same grid, under other headings
        names = {wavelength: name for name, wavelength in theirs.items()}
        record(Mismatch("bands", "", "its bands are matched with the source's by wavelength"))
        return replace(table, names=[names.get(own.get(n, -1), n) for n in table.headings])

    def batches() -> Iterator[Batch]:
        for batch in table.batches():
            rows = [np.interp([*covered.values()], grid, row) for row in spectra(batch)]
            yield [*(batch[at] for at in rest), *np.transpose(rows)]

    said = (
        f"its {len(grid)} bands, from {grid[0]:g} to {grid[-1]:g}, differ from the source's. They "
        f"are interpolated to {len(covered)} of the source's {len(theirs)} bands"
    )
    record(Mismatch("bands", "", said))
    headings = [*(table.headings[at] for at in rest), *covered]
    return replace(table, names=headings, width=len(headings), batches=batches)


def _are_smooth(rows: np.ndarray) -> bool:
    rows = rows[~np.isnan(rows).any(axis=1)]
    steps = np.abs(np.diff(rows)).mean(axis=1)
    return bool(len(rows) and np.median(steps / (rows.std(axis=1) + 1e-30)) < ROUGHEST)
