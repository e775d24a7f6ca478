"""Gathers the entries that a domain's lists and manifests name."""

import logging
import os
from collections.abc import Sequence
from pathlib import Path

from fruda_jax.data.columns.cells import Cells
from fruda_jax.data.formats.lists import read_list
from fruda_jax.data.layout.class_folders import Nested, assign
from fruda_jax.data.layout.manifests import read_manifest
from fruda_jax.data.layout.names import SPLITS, WRAPPERS, Entry
from fruda_jax.data.layout.tree import paths_listing
from fruda_jax.data.settings import DataSettings
from fruda_jax.runtime.errors import UserError

MOST_TABLES = 6  # inputs and labels of three splits; more files than that are samples


def without_gaps(listed: list[Entry], settings: DataSettings) -> list[Entry]:
    """The entries, with an empty label wherever the list's label spells a missing value."""
    labels, codes = Cells(".", settings).levels([entry.label for entry in listed])
    return [e._replace(label=labels[code]) for e, code in zip(listed, codes, strict=True)]


def from_manifests(
    tables: Sequence[Path], samples: Sequence[Path], site: str, settings: DataSettings
) -> list[Entry]:
    if len(tables) > MOST_TABLES or any(file.suffix.lower() == ".txt" for file in samples[:1]):
        tables = [table for table in tables if table.suffix.lower() != ".txt"]
    found = ((table, read_manifest(table, samples, site, settings)) for table in tables if samples)
    return _once([(table, entry) for table, entries in found for entry in entries])


def from_lists(
    lists: Sequence[Path], places: Sequence[Path], settings: DataSettings, cure: str
) -> list[Entry]:
    listed = []
    for file in lists:
        near = [file.parent, *places]
        inner = [base / folder for folder in (file.stem, *sorted(WRAPPERS)) for base in near]
        for entry in read_list(file, [*near, *inner], settings, cure):
            listed.append(
                (file, entry._replace(split=SPLITS.get(file.parent.name.lower(), entry.split)))
            )
    return _once(listed)


def _once(listed: list[tuple[Path, Entry]]) -> list[Entry]:
    entries: dict[Path, Entry] = {}
    for file, entry in listed:
        if entries.setdefault(entry.path, entry) != entry:
            raise UserError(
                f"{file}: {entry.path} is listed twice, with different labels or splits. Only "
                "one label per sample is learnt: list it once."
            )
    return list(entries.values())


def completed(listed: list[Entry], media: Nested, domain: str) -> list[Entry]:
    """The listed entries, completed from the domain's folders.

    Class folders give the labels if the lists have none. If the lists name no training files, the
    unlisted files are added for training.
    """
    named = {os.path.abspath(entry.path) for entry in listed}
    lists_training = any(entry.split == "train" for entry in listed)
    unlisted = [file for _, file in media if os.path.abspath(file) not in named]
    if unlisted and lists_training:
        logging.getLogger("fruda_jax").warning(
            "Domain '%s': skipped files that no list names: %s.", domain, paths_listing(unlisted)
        )
    has_labels = any(entry.label for entry in listed)
    if has_labels and lists_training:
        return listed
    found = {os.path.abspath(entry.path): entry for entry in assign(media, domain, None)}
    if not has_labels:
        listed = [e._replace(label=found.get(os.path.abspath(e.path), e).label) for e in listed]
    return listed + [e for path, e in found.items() if path not in named and not lists_training]
