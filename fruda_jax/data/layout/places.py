"""Finds the domains under the root."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from fruda_jax.data.cache import Cache
from fruda_jax.data.classes import listing, name_key
from fruda_jax.data.columns.cells import texts
from fruda_jax.data.columns.schema import site_position
from fruda_jax.data.columns.table import Table, open_table
from fruda_jax.data.formats import holds, suffixes
from fruda_jax.data.formats.archives import ARCHIVE_SUFFIXES, is_archive, unpack
from fruda_jax.data.formats.lists import LIST_SUFFIXES
from fruda_jax.data.layout.names import SPLITS, WRAPPERS, Entry, words
from fruda_jax.data.layout.tree import children, is_about, paths_listing
from fruda_jax.data.settings import TFDS, DataSettings
from fruda_jax.runtime.errors import UserError


def data_root(settings: DataSettings, cache: Cache, needed: str) -> Path:
    root = Path(settings.root).expanduser()
    if settings.root.startswith(TFDS):
        raise UserError(
            f"data.root={settings.root} is for the configs folders, rmnist and domainnet. Use one "
            f"of those configs, or set data.root to a folder ROOT, and put {needed}."
        )
    if holds(root) == "table" and root.is_file():
        if settings.domain_column:
            return root
        raise UserError(
            f"data.root is the table {root}. Name its column of sites in data.domain_column, or "
            "set data.root to a folder with a table for each site."
        )
    if not settings.root or not (root.is_dir() or is_archive(root)):
        state = f"'{settings.root}' is not a folder" if settings.root else "is not set"
        raise UserError(f"data.root {state}. Set it to a folder ROOT, and put {needed}.")
    if root.is_dir():
        return root
    inside = children(unpacked := unpack(root, cache))
    return inside[0] if len(inside) == 1 and inside[0].is_dir() else unpacked


def places_of(root: Path, name: str, settings: DataSettings, cure: str = "") -> list[Path]:
    """The domain's folder, archive, tables and lists: NAME/, NAME.zip, NAME_train.txt, ..."""
    if settings.domain_column:
        return [root]
    levels = [{path: _spellings(path) for path in level} for level in _levels(root)]
    for level in levels:
        found = [path for path, names in level.items() if name in names]
        found = found or [p for p, names in level.items() if name_key(name) in map(name_key, names)]
        if len(twins := [path for path in found if path.is_dir()]) > 1:
            raise UserError(
                f"Domain '{name}' could be any of {paths_listing(twins)}. Spell it exactly."
            )
        if found:
            return found
    # The name may be one word of a file's: cleveland in processed.cleveland.data, ant in
    # ant-1.7.csv.
    files = [names[0] for path, names in levels[0].items() if names and path.is_file()]
    if len(longer := {own for own in files if name_key(name) in words(own)}) == 1:
        return places_of(root, longer.pop(), settings, cure)
    for path in levels[0]:
        if path.is_file() and name_key(path.name.split(".")[0]) == name_key(name):
            raise UserError(
                f"{path}: is of an unsupported type. Save it as CSV, Parquet, Excel or NPZ; "
                "docs/data.md lists the formats."
            )
    raise UserError(
        f"There is no domain '{name}' in {root}, which holds: {listing(_names(levels[0]), 50)}. "
        + (cure or "Name one of those in `domains`, or mend data.root.")
    )


def domains_under(root: Path) -> list[str]:
    inside, wrapped = _levels(root)
    is_wrapped = wrapped and all(p.name.lower() in WRAPPERS or len(inside) == 1 for p in inside)
    return _names(wrapped if is_wrapped else inside)


def sites_in(tables: Iterable[Table], settings: DataSettings) -> list[str]:
    """The values of data.domain_column, in the order in which they first come."""
    sites: dict[str, str] = {}
    for table in tables:
        if (at := site_position(table, settings)) is None:
            raise UserError(
                f"{table.where}: has no column '{settings.domain_column}'. Set data.domain_column "
                f"to one of: {listing(table.headings)}."
            )
        for values, codes in (texts(batch[at]) for batch in table.batches()):
            for code in dict.fromkeys(codes.tolist()):
                sites.setdefault(name_key(values[code]), values[code])
    return [site for site in sites.values() if site]


def check_site(name: str, entries: Sequence[Entry], settings: DataSettings) -> None:
    files = [entry.path for entry in entries if holds(entry.path) == "table"]
    if not settings.domain_column or not files:
        return
    sites = sites_in((open_table(file, settings) for file in files), settings)
    if name_key(name) not in map(name_key, sites):
        raise UserError(
            f"There is no domain '{name}' in the column '{settings.domain_column}', which holds: "
            f"{listing(sites, 50)}. Name one of those in `domains`."
        )


def _levels(root: Path) -> tuple[list[Path], list[Path]]:
    inside = children(root)
    wrappers = [
        c for c in inside if c.is_dir() and (c.name.lower() in WRAPPERS or len(inside) == 1)
    ]
    return inside, [child for wrapper in wrappers for child in children(wrapper)]


def _names(paths: Iterable[Path]) -> list[str]:
    return sorted(
        {names[0] for path in paths if (names := _spellings(path)) and not is_about(path)}
    )


def _spellings(path: Path) -> list[str]:
    """The domains that a file or a folder may belong to, the likeliest first."""
    if path.is_dir():  # Spark calls a folder of parts NAME.parquet
        return [path.name.removesuffix(".parquet"), path.name]
    held = "|".join(map(re.escape, (*suffixes("table", "arrays"), *LIST_SUFFIXES)))
    packed = "|".join(map(re.escape, ARCHIVE_SUFFIXES))
    whole = re.fullmatch(rf"(.+?)(?:{held}|(?:{held})?(?:{packed}))", path.name, re.IGNORECASE)
    if not whole:
        return []
    # x and y mark inputs and labels in lab_X.npy and lab_y.npy, but site_x.csv and site_y.csv are
    # two sites.
    letters = "x|y" if path.suffix.lower() == ".npy" else "(?!)"
    role = rf"(?:[-_. ](?:{letters}|features|labels))?"
    split = rf"(?:[-_. ](?:{'|'.join(SPLITS)}))?"
    name = re.sub(rf"(?i)^(?:{letters})_(?=.)|(?<=.){role}{split}{role}$", "", whole[1])
    return [name, whole[1], path.stem]
