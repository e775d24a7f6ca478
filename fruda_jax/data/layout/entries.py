"""Finds the samples among a domain's files, and each file's split and class."""

import logging
from collections.abc import Sequence
from pathlib import Path

from fruda_jax.data import first_release
from fruda_jax.data.cache import Cache
from fruda_jax.data.formats import holds, suffix_of
from fruda_jax.data.formats.archives import is_archive, unpack
from fruda_jax.data.formats.lists import UnlocatedError, has_measurements, is_list
from fruda_jax.data.formats.tfds_folders import TFDS_INFO
from fruda_jax.data.layout.class_folders import Nested, assign, paired, role_of, with_own_split
from fruda_jax.data.layout.listed import (
    MOST_TABLES,
    completed,
    from_lists,
    from_manifests,
    without_gaps,
)
from fruda_jax.data.layout.manifests import is_manifest_name
from fruda_jax.data.layout.names import LABEL_ARRAYS, Entry
from fruda_jax.data.layout.tree import is_about, paths_listing, walk
from fruda_jax.data.problems import note
from fruda_jax.data.settings import DataSettings
from fruda_jax.runtime.errors import UserError

# Such files are surely samples, so they are reported as unsupported instead of being skipped.
UNSUPPORTED_SUFFIXES = frozenset((".heic", ".heif", ".jp2", ".m4a", ".aac", ".wma"))


def entries_in(
    places: Sequence[Path], name: str, settings: DataSettings, cure: str = "", is_old: bool = False
) -> list[Entry]:
    """The entries for a domain's files of samples.

    A prepared tensorflow-datasets folder gives one entry, its description file. With `is_old`, the
    files are chosen as in version 0.1.
    """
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
    unlocated = None
    if lists and not settings.domain_column:
        try:
            listed = from_lists(lists, [*folders, places[0].parent], settings, cure)
            return completed(listed if is_old else without_gaps(listed, settings), media, name)
        except UnlocatedError as error:  # the list may give bare names, or be a table of features
            unlocated = error
    tables = [n for n in nested if held[n[1]] in ("table", "arrays")]
    singles = media or _of_type(tables, ".npy") or _of_type(tables, ".txt")
    manifests = [file for file in shallow if held[file] == "table" and not is_old]
    # One table for each series, and one that labels them.
    if not singles and settings.kind == "series":
        manifests = [file for file in manifests if is_manifest_name(file)]
        singles = [n for n in tables if n[1] not in manifests]
    if listed := from_manifests(manifests, [file for _, file in singles], name, settings):
        return listed if settings.domain_column else completed(listed, singles, name)
    if unlocated and (media or not all(map(has_measurements, lists))):
        raise unlocated
    if settings.domain_column and media:
        raise UserError(
            f"No table in {places[0]} lists files of the domain '{name}'. Add a table that names "
            "each file, with its site in the column data.domain_column."
        )
    beside: Nested = [((), file) for file in loose if held[file] in ("table", "arrays")]
    used = _without_strays(beside + ([] if media else tables), beside_media=bool(media))
    if set(used) & set(beside) and (media or set(used) - set(beside)):
        raise UserError(
            f"Domain '{name}' has data in both {used[0][1]} and {folders[0]}. Keep only one of "
            "them."
        )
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
    entries = assign(used if media else _without_copies(used), name, None)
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
    """The files that hold data. A few text files beside other data are left out as notes.

    So is a table beside many texts.
    """
    plain = [n for n in tables if n[1].suffix.lower() in (".txt", ".dat")]
    others = [n for n in tables if n[1].suffix.lower() not in (".txt", ".dat")]
    if beside_media:
        return others
    if not others or len(plain) > max(MOST_TABLES, len(others)):
        return plain
    return others + [n for n in plain if role_of(n[1]) in LABEL_ARRAYS]


def _without_copies(tables: Nested) -> Nested:
    """The files without their copies in other formats, such as lab.xlsx beside lab.csv.

    The types that version 0.1 read are preferred.
    """

    def stem(path: Path) -> str:
        return str(path)[: -len(suffix_of(path))]

    kept: dict[str, Path] = {}
    usual = {file for _, file in tables if file.suffix.lower() in first_release.SUFFIXES}
    for file in (*sorted(usual), *(file for _, file in tables if file not in usual)):
        if kept.setdefault(stem(file), file) != file and file not in usual:
            note(f"{file} is assumed to be a copy of {kept[stem(file)].name}, and is not read.")
    return [n for n in tables if n[1] in usual or kept[stem(n[1])] == n[1]]
