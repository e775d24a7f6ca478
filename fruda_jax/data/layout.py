"""Finds a domain's files under the root, and each file's split and class."""

import logging
import os
import re
from collections.abc import Sequence
from pathlib import Path

from fruda_jax.data.cache import Cache
from fruda_jax.data.classes import listing, name_key
from fruda_jax.data.formats.archives import ARCHIVE_SUFFIXES, is_archive, unpack
from fruda_jax.data.formats.array_files import ARRAY_SUFFIXES
from fruda_jax.data.formats.lists import LIST_SUFFIXES, is_list, read_list
from fruda_jax.data.media import MEDIA_SUFFIXES, Entry
from fruda_jax.data.names import SPLITS, WRAPPERS, Split, split_in
from fruda_jax.data.settings import DataSettings
from fruda_jax.data.tree import children, walk
from fruda_jax.errors import UserError

TABLE_SUFFIXES = ARRAY_SUFFIXES | {".csv", ".tsv"}
TFDS_INFO = "dataset_info.json"
# Surely samples, so they are reported as unreadable instead of being skipped.
UNSUPPORTED_SUFFIXES = frozenset((".heic", ".heif", ".dcm", ".jp2", ".m4a", ".aac", ".wma"))
_UNLABELLED = ("unlabelled", "unlabeled")

Nested = list[tuple[tuple[str, ...], Path]]  # files with the folders that lead to each


def data_root(settings: DataSettings, cache: Cache, needed: str) -> Path:
    root = Path(settings.root).expanduser()
    if not settings.root or not (root.is_dir() or is_archive(root)):
        state = f"'{settings.root}' is not a folder" if settings.root else "is not set"
        raise UserError(f"data.root {state}. Set it to a folder ROOT, and put {needed}.")
    if root.is_dir():
        return root
    inside = children(unpacked := unpack(root, cache))
    return inside[0] if len(inside) == 1 and inside[0].is_dir() else unpacked


def domain_entries(root: Path, name: str, settings: DataSettings, cure: str = "") -> list[Entry]:
    """Media files, tables, or a prepared tensorflow-datasets folder's description."""
    places = _places(root, name, cure)
    folders = [place for place in places if place.is_dir()]
    if not folders:
        folders = [unpack(place, Cache(settings)) for place in places if is_archive(place)]
    loose = [
        p for p in places if p.suffix.lower() in LIST_SUFFIXES | TABLE_SUFFIXES and p.is_file()
    ]
    nested = [(f.relative_to(top).parts[:-1], f) for top in folders for f in walk(top)]
    files = [file for _, file in nested]
    if infos := [file for file in files if file.name == TFDS_INFO]:
        if len(infos) > 1:
            raise UserError(f"Domain '{name}' holds several data sets: {_paths(infos)}. Keep one.")
        return [Entry(infos[0])]
    media = [n for n in nested if n[1].suffix.lower() in MEDIA_SUFFIXES | UNSUPPORTED_SUFFIXES]
    texts = loose + [file for above, file in nested if len(above) < 2]
    if lists := [file for file in texts if is_list(file, beside_media=bool(media))]:
        listed = _listed(lists, [*folders, places[0].parent], settings, cure)
        return _completed(listed, media, name)
    tables = [n for n in nested if n[1].suffix.lower() in TABLE_SUFFIXES]
    loose = [file for file in loose if file.suffix.lower() in TABLE_SUFFIXES]
    if loose and (media or tables):
        raise UserError(f"Domain '{name}' is both {loose[0]} and {folders[0]}. Keep one.")
    used = media or tables or [((), file) for file in loose]
    if not used:
        raise UserError(
            f"Domain '{name}' has no images, audio, tables or lists in {_paths(places)}. "
            + (cure or "docs/data.md lists the formats that are read.")
        )
    if skipped := sorted(set(files) - {file for _, file in used}):
        logging.getLogger("fruda_jax").warning(
            "Domain '%s': skipped files of other types: %s.", name, _paths(skipped)
        )
    entries = _assign(used, name, None)
    if media:
        return entries
    return [e if e.label else e._replace(split=_own_split(e, name)) for e in entries]


def _own_split(table: Entry, domain: str) -> Split:
    return split_in(name_key(table.path.stem).removeprefix(name_key(domain)), table.split)


def _places(root: Path, name: str, cure: str) -> list[Path]:
    """The domain's folder, archive, tables and lists: NAME/, NAME.zip, NAME_train.txt, ..."""
    suffixes = "|".join(map(re.escape, (*ARCHIVE_SUFFIXES, *TABLE_SUFFIXES, *LIST_SUFFIXES)))
    pattern = re.compile(rf"(.+?)(?:[-_. ](?:{'|'.join(SPLITS)}))?(?:{suffixes})", re.IGNORECASE)

    def spellings(path: Path) -> list[str]:
        match = None if path.is_dir() else pattern.fullmatch(path.name)
        return [match[1], path.stem] if match else [path.name] if path.is_dir() else []

    inside = children(root)
    wrappers = [
        c for c in inside if c.is_dir() and (c.name.lower() in WRAPPERS or len(inside) == 1)
    ]
    for level in (inside, [child for wrapper in wrappers for child in children(wrapper)]):
        found = [path for path in level if name in spellings(path)]
        found = found or [p for p in level if name_key(name) in map(name_key, spellings(p))]
        if len(twins := [path for path in found if path.is_dir()]) > 1:
            raise UserError(f"Domain '{name}' could be any of {_paths(twins)}. Spell it exactly.")
        if found:
            return found
    present = sorted({names[0] for path in inside if (names := spellings(path))})
    raise UserError(
        f"There is no domain '{name}' in {root}, which holds: {listing(present, 50)}. "
        + (cure or "Name one of those in `domains`, or mend data.root.")
    )


def _listed(
    lists: Sequence[Path], places: Sequence[Path], settings: DataSettings, cure: str
) -> list[Entry]:
    entries: dict[Path, Entry] = {}
    for file in lists:
        near = [file.parent, *places]
        inner = [base / folder for folder in (file.stem, *sorted(WRAPPERS)) for base in near]
        for entry in read_list(file, [*near, *inner], settings, cure):
            if file.parent.name.lower() in SPLITS:
                entry = entry._replace(split=SPLITS[file.parent.name.lower()])
            if entries.setdefault(entry.path, entry) != entry:
                raise UserError(
                    f"{file}: {entry.path} is listed twice, with different labels or splits. "
                    "List it once."
                )
    return list(entries.values())


def _completed(listed: list[Entry], media: Nested, domain: str) -> list[Entry]:
    """Class folders label what the lists do not; lists of test files leave the rest to train."""
    named = {os.path.abspath(entry.path) for entry in listed}
    lists_training = any(entry.split == "train" for entry in listed)
    unlisted = [file for _, file in media if os.path.abspath(file) not in named]
    if unlisted and lists_training:
        logging.getLogger("fruda_jax").warning(
            "Domain '%s': skipped files that no list names: %s.", domain, _paths(unlisted)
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
                f"{_paths(strays)}. Move these into one of those folders."
            )
    if len(heads) == 1 and not loose:
        is_wrapper = name_key(heads[0]) in {*WRAPPERS, name_key(domain)}
        if is_wrapper or all({*above[1:]} - WRAPPERS for above, _ in nested):
            return _assign(below(heads[0]), domain, split)
    labels = {head: "" if head.lower() in _UNLABELLED else head for head in heads}
    return [Entry(f, labels[above[0]] if above else "", split or "train") for above, f in nested]


def _paths(paths: Sequence[Path]) -> str:
    return listing([str(path) for path in paths], 5)
