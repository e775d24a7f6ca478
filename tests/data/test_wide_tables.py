"""Tables with far more columns than rows, whose columns Arrow converts many at a time."""

import numpy as np
import pytest

from fruda_jax.data.columns import cells, grid
from fruda_jax.data.formats import delimited
from fruda_jax.runtime.errors import UserError

ROWS, COLUMNS = 60, 900
VALUES = np.random.default_rng(0).normal(size=(ROWS, COLUMNS)).round(4)
LABELS = ["ill", "well"] * (ROWS // 2)
NAMES = [f"gene{at:03}" for at in range(COLUMNS)]


@pytest.fixture(autouse=True)
def tighter_limits(monkeypatch):
    """So that these columns count as very many."""
    monkeypatch.setattr(delimited, "LARGE_BYTES", 0)
    monkeypatch.setattr(cells, "_CELLS_AT_ONCE", 100 * ROWS)
    for module in delimited, grid:
        monkeypatch.setattr(module, "SAMPLE_CELLS", 10 * COLUMNS)


def write(folder, odd=None, above="", name="a"):
    rows = [[*map(str, row), label] for row, label in zip(VALUES.tolist(), LABELS, strict=True)]
    for (row, column), cell in (odd or {}).items():
        rows[row][column] = cell
    text = above + "\n".join(map(",".join, [[*NAMES, "label"], *rows]))
    (folder / f"{name}.csv").write_text(text)


@pytest.mark.parametrize("above", ["", "".join(f"Note {at} of the lab\n" for at in range(30))])
def test_every_value_arrives_in_its_place(tmp_path, load, pairs, above):
    write(tmp_path, above=above)
    found = load(tmp_path)
    assert found.task.preprocessing["columns"] == NAMES
    assert pairs(found.x, found.names) == pairs(VALUES.astype(np.float32), LABELS)


def test_odd_cells_below_the_sampled_rows_are_read_as_in_a_small_file(tmp_path, load, monkeypatch):
    odd = {(50, 3): "NA", (51, 400): "<0.5", (52, 501): " 7 ", (53, 899): "", (54, 700): "-999"}
    write(tmp_path, odd)
    by_arrow = load(tmp_path, missing="-999", cache=str(tmp_path / ".one"))
    monkeypatch.setattr(delimited, "LARGE_BYTES", np.inf)
    by_cell = load(tmp_path, missing="-999", cache=str(tmp_path / ".two"))
    assert by_arrow.task == by_cell.task
    np.testing.assert_array_equal(by_arrow.x, by_cell.x)
    assert by_arrow.x.min() > -999 and by_arrow.x[:, 501].max() == 7


def test_a_number_too_large_for_single_precision_is_named(tmp_path, load):
    write(tmp_path)
    write(tmp_path, {(55, 500): "1e300"}, name="b")
    with pytest.raises(UserError, match="gene500"):
        load(tmp_path, "b", source="a")
