import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from fruda_jax import cache as cache_command
from fruda_jax.data.cache import Cache
from fruda_jax.data.readers import ArrayReader, open_reader
from fruda_jax.data.settings import DataSettings
from fruda_jax.runtime.errors import UserError

ROWS = np.arange(12, dtype=np.float16).reshape(4, 3)


def produce():
    return ((row, "") for row in ROWS)


@pytest.fixture
def cache(tmp_path):
    return Cache(DataSettings(cache=str(tmp_path)))


def test_rows_come_in_any_order_and_with_repeats(cache):
    samples = cache.part("key", produce).samples
    for rows in ([3, 0, 3, 1], []):
        assert np.array_equal(samples[np.array(rows, int)], ROWS[rows])
    with pytest.raises(IndexError):
        samples[np.array([4])]


def test_rivals_fill_an_entry_once(cache, everything):
    calls = []

    def slowly():
        calls.append(time.sleep(0.1))
        return produce()

    with ThreadPoolExecutor(4) as pool:
        parts = list(pool.map(lambda _: cache.part("key", slowly), range(4)))
    assert len(calls) == 1
    assert all(np.array_equal(everything(part.samples), ROWS) for part in parts)


def test_interrupted_and_damaged_entries_are_rebuilt(cache, everything):
    def interrupted():
        yield ROWS[0], ""
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        cache.part("key", interrupted)
    assert not cache.has_part("key")
    cache.part("key", produce).samples.path.write_bytes(b"cut")
    assert np.array_equal(everything(cache.part("key", produce).samples), ROWS)


def test_an_edited_file_is_read_again(tmp_path, write_classes, save, pixels, load):
    files = write_classes(tmp_path / "a", "{label}/{index}.bmp")
    before = load(tmp_path)
    save(files[0], np.zeros_like(pixels[0]))
    after = load(tmp_path)
    assert after.x.sum() == pixels[1:].sum()
    assert before.domain.fingerprint != after.domain.fingerprint


def test_an_unwritable_cache_names_the_setting(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(UserError, match=r"data\.cache"):
        Cache(DataSettings(cache=str(tmp_path / "file"))).part("key", produce)


@pytest.mark.slow
def test_a_large_file_is_never_held_in_memory(tmp_path):
    rows = np.random.default_rng(0).random((4000, 4096), np.float32)
    np.savez(tmp_path / "a.npz", x=rows, y=np.arange(4000) % 2)
    reader = open_reader(DataSettings(root=str(tmp_path), cache=str(tmp_path / "cache")), 0)
    tracemalloc.start()
    try:
        batch = reader.domain("a", reader.task("a")).train[np.arange(100)]
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert np.isin(batch[:, 0], rows[:, 0]).all()
    assert peak < rows.nbytes / 4


def test_the_command_lists_and_clears_only_what_is_the_caches(tmp_path, capsys):
    settings = DataSettings(cache=str(tmp_path))
    Cache(settings).part("key", lambda: [(np.zeros(500_000, np.float32), "")])
    reader = ArrayReader({"a": (np.arange(600.0).reshape(6, 50, 2), [0, 1] * 3)}, settings, 0)
    reader.domain("a", reader.task("a"))
    (tmp_path / "compiled").mkdir()
    program = tmp_path / "compiled" / f"jit_step-{'0' * 64}-cache"
    own = [tmp_path / "data" / "lab.csv", tmp_path / "compiled" / "notes.txt"]
    for file in (program, *own):
        file.write_text("kept")

    def lines(*words):
        assert cache_command.main([*words, f"--folder={tmp_path}"]) == 0
        return [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()[1:]]

    listed = lines()
    assert listed[0] == "samples 2.0 MB in 1 entry" and listed[1].endswith("in 1 entry")
    assert lines("clear", "samples") == [f"{listed[0]}, cleared"]
    assert lines("list") == ["samples 0.0 MB in 0 entries", *listed[1:]]
    lines("clear")
    assert {file for file in tmp_path.rglob("*") if file.is_file()} == set(own)
