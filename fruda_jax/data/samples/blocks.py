"""Files that hold many samples are read in blocks of rows, into the cache or into memory."""

import json
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fruda_jax.data.cache import Cache
from fruda_jax.data.classes import name_key
from fruda_jax.data.columns.side_columns import PERSON, annotations_of
from fruda_jax.data.part import Part, digest, digests_of
from fruda_jax.data.problems import note, record, recording
from fruda_jax.data.rows import DiskRows
from fruda_jax.runtime.allocator import return_freed_memory

Coded = tuple[list[str], np.ndarray]  # distinct values, and each row's position among them


class Block(NamedTuple):
    samples: np.ndarray
    labels: Coded
    splits: Coded  # "" where the rows do not say
    sites: Coded
    sides: Mapping[str, Coded] = {}  # further columns, under PERSON and the keys of `side_columns`


def alike(value: str, count: int) -> Coded:
    """A coded column of `count` rows that all hold `value`."""
    return [value], np.zeros(count, np.int32)


class Rows(NamedTuple):
    """All of a file's or a frame's samples, in its order."""

    part: Part
    splits: Coded
    sites: Coded

    def of_site(self, site: str | None, default_split: str) -> tuple[Part, np.ndarray]:
        """A site's samples and each one's split. If no row names a site, all are returned."""
        names, codes = self.splits
        splits = np.array([name or default_split for name in names], str)[codes]
        names, codes = self.sites
        if site is None or names == [""]:
            return self.part, splits
        if "" in names:
            note(f"{(codes == names.index('')).sum():,} rows name no site, and are in no domain.")
        rows = np.flatnonzero(np.array([name_key(n) == name_key(site) for n in names])[codes])
        return self.part.take(rows), splits[rows]


def in_memory(blocks: Iterable[Block]) -> Rows:
    kept: list[np.ndarray] = []
    digests, values, codes = _gather(blocks, kept.append)
    return _rows(np.concatenate(kept), digests, values, codes)


def cached(cache: Cache, key: Any, produce: Callable[[], Iterable[Block]]) -> Rows:
    def fill(folder: Path) -> None:
        layout: dict[str, Any] = {}

        def write(samples: np.ndarray) -> None:
            layout.update(shape=samples.shape[1:], dtype=samples.dtype.str)
            file.write(np.ascontiguousarray(samples).data)

        with (folder / "samples").open("wb") as file, recording() as notes:
            digests, values, codes = _gather(produce(), write)
        return_freed_memory()
        np.save(folder / "digests.npy", digests)
        np.save(folder / "codes.npy", codes)
        (folder / "layout.json").write_text(json.dumps(layout | {"values": values, "notes": notes}))

    return cache.loaded(["blocks", key], fill, _load)


def _load(folder: Path) -> Rows:
    layout, digests = (
        json.loads((folder / "layout.json").read_text()),
        np.load(folder / "digests.npy"),
    )
    shape, dtype = tuple(layout["shape"]), np.dtype(layout["dtype"])
    samples = DiskRows(folder / "samples", len(digests), shape, dtype).checked()
    for entry in layout["notes"]:
        record(entry)
    return _rows(samples, digests, layout["values"], np.load(folder / "codes.npy"))


def _rows(
    samples: Any, digests: np.ndarray, values: Mapping[str, list[str]], codes: np.ndarray
) -> Rows:
    columns = {key: (values[key], own) for key, own in zip(values, codes, strict=True)}
    labels, persons = np.array(values["labels"], str)[columns["labels"][1]], None
    if PERSON in columns:
        keys = [digest(name_key(name)) if name else 0 for name in values[PERSON]]
        persons = np.array(keys, np.uint64)[columns[PERSON][1]]
    part = Part(samples, digests, labels, None, persons, annotations_of(columns))
    return Rows(part, columns["splits"], columns["sites"])


def _gather(
    blocks: Iterable[Block], keep: Callable[[np.ndarray], None]
) -> tuple[np.ndarray, dict[str, list[str]], np.ndarray]:
    """The samples' digests, each further column's distinct values, and codes as (columns, rows)."""
    seen: dict[str, dict[str, int]] = {}
    digests, codes = [], []

    def recoded(key: str, column: Coded) -> np.ndarray:
        known, (values, own) = seen.setdefault(key, {}), column
        return np.array([known.setdefault(value, len(known)) for value in values], np.int32)[own]

    for samples, labels, splits, sites, sides in blocks:
        keep(samples)
        digests.append(digests_of(samples))
        columns = {"labels": labels, "splits": splits, "sites": sites, **sides}
        codes.append([*map(recoded, columns, columns.values())])
    values = {key: list(known) for key, known in seen.items()}
    return np.concatenate(digests), values, np.concatenate(codes, axis=1)
