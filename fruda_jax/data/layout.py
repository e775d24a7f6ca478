"""Finds the samples among a domain's files, and each file's split and class."""

import logging
import os
from collections.abc import Sequence
from pathlib import Path

from fruda_jax.data import first_release
from fruda_jax.data.cache import Cache
from fruda_jax.data.classes import name_key
from fruda_jax.data.formats import holds, suffix_of
from fruda_jax.data.formats.archives import is_archive, unpack
from fruda_jax.data.formats.lists import is_list, read_list
from fruda_jax.data.formats.tfds_folders import TFDS_INFO
from fruda_jax.data.manifests import read_manifest
from fruda_jax.data.names import (
    INPUT_ARRAYS,
    LABEL_ARRAYS,
    SPLITS,
    WRAPPERS,
    Entry,
    Split,
    split_in,
    words,
)
from fruda_jax.data.problems import reading
from fruda_jax.data.settings import DataSettings
from fruda_jax.data.tree import is_about, paths_listing, walk
from fruda_jax.errors import UserError

# Surely samples, so they are reported as unsupported instead of being skipped.
UNSUPPORTED_SUFFIXES = frozenset((".heic", ".heif", ".jp2", ".m4a", ".aac", ".wma"))
_UNLABELLED = ("unlabelled", "unlabeled")

Nested = list[tuple[tuple[str, ...], Path]]  # files with the folders that lead to each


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
    texts = loose + [file for above, file in nested if len(above) < 2]
    lists = [file for file in texts if is_list(file, beside_media=bool(media))]
    if lists and not settings.domain_column:
        listed = _listed(lists, [*folders, places[0].parent], settings, cure)
        return _completed(listed, media, name)
    tables = [n for n in nested if held[n[1]] in ("table", "arrays")]
    loose = [file for file in loose if held[file] in ("table", "arrays")]
    # A stray text file is no table beside a real one, nor a stray table one beside many texts.
    plain = [n for n in tables if n[1].suffix.lower() in (".txt", ".dat")]
    singles = [n for n in tables if n[1].suffix.lower() == ".npy"]
    singles = media or (singles if len(singles) > 6 else plain if len(plain) > 6 else [])
    if singles and not is_old:
        samples = [file for _, file in singles]
        apart = [
            f for f in texts if held[f] == "table" and (media or f.suffix != samples[0].suffix)
        ]
        described = [read_manifest(file, samples, name, settings) for file in apart]
        if listed := _once(
            [(f, e) for f, own in zip(apart, described, strict=True) for e in own or ()]
        ):
            return listed if settings.domain_column else _completed(listed, singles, name)
    if len(plain) <= 6 and (loose or len(plain) < len(tables)):
        tables = [n for n in tables if n not in plain or _role(n[1]) in LABEL_ARRAYS]
    if media or tables or len(loose) > 1:
        loose = [file for file in loose if file.suffix.lower() != ".txt"] or loose * (not folders)
    if loose and (media or tables):
        raise UserError(f"Domain '{name}' is both {loose[0]} and {folders[0]}. Keep one.")
    used = media or (plain if len(plain) > 6 else tables) or [((), file) for file in loose]
    if not used:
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
    if settings.domain_column and media:
        raise UserError(f"No table in {places[0]} lists files of the domain '{name}'. Add one.")
    entries = _assign(used, name, None)
    if media or len(singles) == len(used):
        return entries
    return paired([e if e.label else e._replace(split=_own_split(e, name)) for e in entries])


def is_document(path: Path) -> bool:
    """Whether a file is one text. A text file with a tab in every line is a table."""
    if path.suffix.lower() != ".txt":
        return False
    with reading(path, "text"), path.open("rb") as file:
        lines = [line for line in file.read(16384).replace(b"\0", b"").splitlines() if line.strip()]
    lines = lines[:-1][:50] or lines
    is_numeric = _mostly_digits(b"".join(lines))
    return len(lines) < 2 or not (is_numeric or all(b"\t" in line.strip() for line in lines))


def _mostly_digits(text: bytes) -> bool:
    return 3 * sum(byte in b"0123456789" for byte in text) > len(b"".join(text.split()))


def _held(path: Path, is_old: bool) -> str | None:
    if path.suffix.lower() in UNSUPPORTED_SUFFIXES:
        return "unsupported"
    if is_old:
        return holds(path) if path.suffix.lower() in first_release.SUFFIXES else None
    return None if holds(path) == "table" and is_about(path) else holds(path)


def _stem_words(path: Path) -> list[str]:
    return words(path.name[: -len(suffix_of(path))])


def _role(path: Path) -> str:
    return next((word for word in reversed(_stem_words(path)) if word not in SPLITS), "")


def paired(entries: list[Entry]) -> list[Entry]:
    """Gives X_test.npy its labels in y_test.npy."""

    def rest(path: Path) -> tuple[Path, tuple[str, ...]]:
        return path.parent, tuple(w for w in _stem_words(path) if w != _role(path))

    inputs = {rest(e.path): e for e in entries if _role(e.path) in INPUT_ARRAYS}
    labels = {rest(e.path): e.path for e in entries if _role(e.path) in LABEL_ARRAYS}
    pairs = {inputs[key].path: labels[key] for key in inputs.keys() & labels.keys()}
    return [
        e._replace(labels_file=pairs.get(e.path)) for e in entries if e.path not in pairs.values()
    ]


def _own_split(table: Entry, domain: str) -> Split:
    return split_in(name_key(table.path.stem).removeprefix(name_key(domain)), table.split)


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
    found = {os.path.abspath(entry.path): entry for entry in _assign(media, domain, None)}
    if not has_labels:
        listed = [e._replace(label=found.get(os.path.abspath(e.path), e).label) for e in listed]
    return listed + [e for path, e in found.items() if path not in named and not lists_training]


def _assign(nested: Nested, domain: str, split: Split | None) -> list[Entry]:
    """Reads [train|test/][CLASS/]FILE, through any folders that only wrap the rest."""

    def below(head: str) -> Nested:
        return [(above[1:], file) for above, file in nested if above[:1] == (head,)]

    heads = sorted({above[0] for above, _ in nested if above})
    loose = [file for above, file in nested if not above]
    splits = {head: SPLITS[head.lower()] for head in heads if head.lower() in SPLITS}
    # A folder called train among others is a class: the vehicle.
    if split is None and splits and (len(splits) == len(heads) or len(set(splits.values())) > 1):
        strays = loose + [file for above, file in nested if above and above[0] not in splits]
        if not strays:
            return [e for head in heads for e in _assign(below(head), domain, splits[head])]
        if len(splits) > 1 or all(len(above) != 1 for above, _ in nested):
            raise UserError(
                f"Domain '{domain}' has {' and '.join(splits)} folders, and files outside them: "
                f"{paths_listing(strays)}. Move these into one of those folders."
            )
    if len(heads) == 1 and not loose:
        is_wrapper = name_key(heads[0]) in {*WRAPPERS, name_key(domain)}
        if is_wrapper or all({*above[1:]} - WRAPPERS for above, _ in nested):
            return _assign(below(heads[0]), domain, split)
    labels = {head: "" if head.lower() in _UNLABELLED else head for head in heads}
    return [Entry(f, labels[above[0]] if above else "", split or "train") for above, f in nested]
