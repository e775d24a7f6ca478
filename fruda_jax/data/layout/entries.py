"""Finds the samples among a domain's files, and each file's split and class."""

import logging
import os
from collections.abc import Sequence
from pathlib import Path

from fruda_jax.data import first_release
from fruda_jax.data.cache import Cache
from fruda_jax.data.formats import holds, suffix_of
from fruda_jax.data.formats.archives import is_archive, unpack
from fruda_jax.data.formats.lists import is_list, read_list
from fruda_jax.data.formats.tfds_folders import TFDS_INFO
from fruda_jax.data.layout.class_folders import Nested, assign, paired, role_of, with_own_split
from fruda_jax.data.layout.manifests import read_manifest
from fruda_jax.data.layout.names import LABEL_ARRAYS, SPLITS, WRAPPERS, Entry
from fruda_jax.data.layout.tree import is_about, paths_listing, walk
from fruda_jax.data.settings import DataSettings
from fruda_jax.errors import UserError

# Surely samples, so they are reported as unsupported instead of being skipped.
UNSUPPORTED_SUFFIXES = frozenset((".heic", ".heif", ".jp2", ".m4a", ".aac", ".wma"))
_MOST_TABLES = 6  # inputs and labels of three splits; more files than that are samples


def entries_in(
    places: Sequence[Path], name: str, settings: DataSettings, cure: str = "", is_old: bool = False
) -> list[Entry]:
    """Files of samples, or a prepared tensorflow-datasets folder's description."""
    folders = [place for place in places if place.is_dir()]
    if not folders:
        folders = [unpack(place, Cache(settings)) for place in places if is_archive(place)]
    loose = [place for place in places if place.is_file() and not is_archive(place)]
    nested = [(f.relative_to(top).parts[:-1], f) for top in folders for f in walk(top)]
    files = [file for _, file in nested]
    if infos := [file for file in files if file.name == TFDS_INFO]:
        if len(infos) > 1:
            raise UserError(
                f"Domain '{name}' holds several data sets: {paths_listing(infos)}. Keep one."
            )
        return [Entry(infos[0])]
    held = {file: _held(file, is_old) for file in (*files, *loose)}
    media = [n for n in nested if held[n[1]] in ("image", "sound", "unsupported")]
    shallow = loose + [file for above, file in nested if len(above) < 2]
    lists = [file for file in shallow if is_list(file, beside_media=bool(media))]
    if lists and not settings.domain_column:
        listed = _listed(lists, [*folders, places[0].parent], settings, cure)
        return _completed(listed, media, name)
    tables = [n for n in nested if held[n[1]] in ("table", "arrays")]
    singles = media or _of_type(tables, ".npy") or _of_type(tables, ".txt")
    manifests = [file for file in shallow if held[file] == "table" and not is_old]
    if listed := _described(manifests, [file for _, file in singles], name, settings):
        return listed if settings.domain_column else _completed(listed, singles, name)
    if settings.domain_column and media:
        raise UserError(f"No table in {places[0]} lists files of the domain '{name}'. Add one.")
    beside: Nested = [((), file) for file in loose if held[file] in ("table", "arrays")]
    used = _without_strays(beside + ([] if media else tables), beside_media=bool(media))
    if set(used) & set(beside) and (media or set(used) - set(beside)):
        raise UserError(f"Domain '{name}' is both {used[0][1]} and {folders[0]}. Keep one.")
    if not (used := media or used):
        types = sorted({suffix_of(file) or "no suffix" for file in held})
        raise UserError(
            f"Domain '{name}' has no images, audio, tables or lists in {paths_listing(places)}"
            + (f", only files of unsupported types: {', '.join(types[:10])}. " if types else ". ")
            + (cure or "docs/data.md lists the formats that are read.")
        )
    if skipped := sorted(set(files) - {file for _, file in used}):
        logging.getLogger("fruda_jax").warning(
            "Domain '%s': skipped files of other types: %s.", name, paths_listing(skipped)
        )
    entries = assign(used, name, None)
    return entries if media else paired([with_own_split(entry, name) for entry in entries])


def _held(path: Path, is_old: bool) -> str | None:
    if path.suffix.lower() in UNSUPPORTED_SUFFIXES:
        return "unsupported"
    if is_old:
        return holds(path) if path.suffix.lower() in first_release.SUFFIXES else None
    return None if is_about(path) else holds(path)


def _of_type(nested: Nested, suffix: str) -> Nested:
    found = [n for n in nested if n[1].suffix.lower() == suffix]
    return found if len(found) > 2 else []


def _without_strays(tables: Nested, beside_media: bool) -> Nested:
    """A few text files beside other data are notes, and so is a table beside many texts."""
    plain = [n for n in tables if n[1].suffix.lower() in (".txt", ".dat")]
    others = [n for n in tables if n[1].suffix.lower() not in (".txt", ".dat")]
    if beside_media:
        return others
    if not others or len(plain) > max(_MOST_TABLES, len(others)):
        return plain
    return others + [n for n in plain if role_of(n[1]) in LABEL_ARRAYS]


def _described(
    tables: Sequence[Path], samples: Sequence[Path], site: str, settings: DataSettings
) -> list[Entry]:
    if len(tables) > _MOST_TABLES or any(file.suffix.lower() == ".txt" for file in samples[:1]):
        tables = [table for table in tables if table.suffix.lower() != ".txt"]
    found = ((table, read_manifest(table, samples, site, settings)) for table in tables if samples)
    return _once([(table, entry) for table, entries in found for entry in entries])


def _listed(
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
                "one label a sample is learnt: list it once."
            )
    return list(entries.values())


def _completed(listed: list[Entry], media: Nested, domain: str) -> list[Entry]:
    """Class folders label what the lists do not; lists of test files leave the rest to train."""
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
