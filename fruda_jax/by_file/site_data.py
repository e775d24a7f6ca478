"""One site's own data, as `share` and `adapt` are given it."""

import os
from pathlib import Path
from typing import Any

from fruda_jax.config.request import Request
from fruda_jax.config.schema import LATER_SITES, Settings
from fruda_jax.data import readers
from fruda_jax.data.domain import Reader
from fruda_jax.privacy.checks import LONGEST_NAME
from fruda_jax.runtime.errors import UserError

PACKED = (".gz", ".bz2", ".xz", ".zst", ".zip")


def path_of(data: Any) -> Path | None:
    """The absolute path of the data, or None if it is given as arrays or a data frame."""
    if not isinstance(data, str | os.PathLike):
        return None
    if not (path := Path(data).expanduser()).exists():
        raise UserError(f"--data {path} does not exist. Give this site's folder or file.")
    return Path(os.path.abspath(path))


def name_of(data: Any, given: str | None, otherwise: str) -> str:
    """The site's name: the `given` one, or else its folder's or file's, less the file's suffix.

    Data that has no path is named `otherwise`.
    """
    name, path = otherwise, path_of(data)
    if given is not None:
        name = str(given)
    elif path:
        unpacked = path.with_suffix("") if path.suffix.lower() in PACKED else path
        name = path.name if path.is_dir() else unpacked.stem
    name = name.strip()
    if not (name.isprintable() and 0 < len(name) <= LONGEST_NAME) or name == LATER_SITES:
        raise UserError(
            f"{name!r} cannot name a site. Give --site, with 1 to {LONGEST_NAME} printable "
            "characters."
        )
    return name


def of_one_site(request: Request, data: Any) -> Request:
    for field in {"domains", "labelled"} & request.given.keys():
        raise UserError(
            f"{field} is for `run` only, so leave it out. With `share` and `adapt`, a site is "
            "named after its data or by --site, and any site with labels can `share`."
        )
    reader = readers.reader_for_one_site(request.values["data.reader"])
    return request.setting({"data.root": path_of(data) or "", "data.reader": reader})


def reader_of(data: Any, name: str, settings: Settings) -> Reader:
    if path := path_of(data):
        return readers.site_reader(path, name, settings.data, settings.seed)
    return readers.ArrayReader({name: data}, settings.data, settings.seed)
