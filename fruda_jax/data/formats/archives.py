"""Unpacks ZIP and TAR archives into the cache."""

import shutil
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path, PureWindowsPath
from typing import IO, Any

from fruda_jax.data.cache import Cache, stamp
from fruda_jax.data.layout.tree import is_litter
from fruda_jax.data.problems import reading
from fruda_jax.runtime.errors import UserError

ARCHIVE_SUFFIXES = (".zip", ".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tar.xz")
MAX_UNPACKED_BYTES = 200 * 10**9
MAX_MEMBERS = 5_000_000
FREE_BYTES = 10**9
MAX_RATIO = 300  # the largest ratio of unpacked to packed size, once past FREE_BYTES

Member = tuple[str, int, Callable[[], Any]]  # name, size, and what opens it


def is_archive(path: Path) -> bool:
    return path.name.lower().endswith(ARCHIVE_SUFFIXES) and path.is_file()


def check_unpacked_size(
    archive: Path, size: int, most: int = MAX_UNPACKED_BYTES, packed: int = 0
) -> None:
    """Raises if a file unpacks to too many bytes, in all or for its packed size.

    If only part of the file has been read, `packed` is the number of bytes that gave `size`.
    """
    limit = min(most, max(FREE_BYTES, MAX_RATIO * (packed or archive.stat().st_size)))
    if size > limit:
        raise UserError(
            f"{archive}: unpacks to more than {limit / 1e9:.3g} GB, the limit for a file of "
            "its type and size. If you trust it, unpack it or split it yourself."
        )


def unpack(archive: Path, cache: Cache) -> Path:
    def fill(folder: Path) -> None:
        total = 0
        with reading(archive, "an archive"):
            for count, (name, size, open_member) in enumerate(_members(archive), 1):
                total += size
                check_unpacked_size(archive, total)
                if count > MAX_MEMBERS:
                    raise UserError(
                        f"{archive}: has over {MAX_MEMBERS:,} files. Unpack it yourself."
                    )
                inner = PureWindowsPath(name)  # knows both kinds of slash, and drives
                if inner.anchor or ".." in inner.parts:
                    raise UserError(
                        f"{archive}: '{name}' lies outside the archive. Repack the archive with "
                        "relative paths that have no '..'."
                    )
                if not any(map(is_litter, inner.parts)):
                    with open_member() as member:
                        _write(member, folder.joinpath(*inner.parts))

    return cache.folder(["archive", stamp([archive])], fill)


def _write(member: IO[bytes], path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        shutil.copyfileobj(member, file)


def _members(archive: Path) -> Iterator[Member]:
    if archive.suffix.lower() == ".zip":
        with zipfile.ZipFile(archive) as zipped:
            check_unpacked_size(archive, sum(info.file_size for info in zipped.infolist()))
            for info in zipped.infolist():
                name = info.filename
                if not info.flag_bits & 0x800:  # macOS writes UTF-8 without saying so
                    with suppress(UnicodeError):
                        name = name.encode("cp437").decode()
                if not name.endswith(("/", "\\")):
                    yield name, info.file_size, partial(zipped.open, info)
        return
    with tarfile.open(archive) as tar:
        for item in tar:
            if item.isfile():
                yield item.name, item.size, partial(tar.extractfile, item)
            elif not item.isdir():
                raise UserError(
                    f"{archive}: '{item.name}' is a link or a device. Repack the archive with "
                    "ordinary files only."
                )
