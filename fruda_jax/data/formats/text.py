"""Opens text files in whichever encoding they declare, and unpacks compressed ones."""

import bz2
import codecs
import gzip
import io
import lzma
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, TextIO

from fruda_jax.data.cache import Cache, stamp
from fruda_jax.data.formats import COMPRESSIONS
from fruda_jax.data.formats.archives import check_unpacked_size
from fruda_jax.data.problems import reading
from fruda_jax.data.settings import DataSettings
from fruda_jax.runtime.errors import UserError

FENCE = re.compile(r"```\w*")  # left around text that was copied from Markdown
MAX_LINE_BYTES = 50_000_000
_UNDECODED = re.compile("[\udc80-\udcff]")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decompressed(path: Path, settings: DataSettings) -> Path:
    """The path of a file's plain contents: the file itself, or an unpacked copy in the cache."""
    if path.suffix.lower() not in COMPRESSIONS:
        return path

    def fill(folder: Path) -> None:
        with (
            reading(path, "a compressed file"),
            path.open("rb") as raw,
            _stream(raw, path.suffix.lower()) as packed,
            (folder / "text").open("wb") as plain,
        ):
            while block := packed.read(1 << 20):
                check_unpacked_size(path, plain.tell() + len(block), packed=raw.tell())
                plain.write(block)

    def is_whole(folder: Path) -> bool:
        return (folder / "text").is_file()

    return Cache(settings).folder(["text", stamp([path])], fill, is_whole) / "text"


def _stream(raw: BinaryIO, suffix: str) -> Any:
    if module := {".gz": gzip, ".bz2": bz2, ".xz": lzma}.get(suffix):
        return module.open(raw)
    import pyarrow

    return pyarrow.input_stream(raw, "zstd")


def open_text(path: Path, fallback: str, shown_as: Path | None = None) -> TextIO:
    """Opens a text file in the Unicode encoding that it shows, or else in `fallback`.

    Code pages cannot be told apart, so a file that is not Unicode needs the fallback.
    """
    with path.open("rb") as file:
        head = file.read(4096)
    marked = [encoding for mark, encoding in _MARKS if head.startswith(mark)]
    if marked:
        return path.open(encoding=marked[0])
    if 4 * head.count(0) > len(head):
        is_little = head[1::2].count(0) > head[::2].count(0)
        return path.open(encoding="utf-16-le" if is_little else "utf-16-be")
    line = _first_line_not_utf8(path, shown_as or path)
    if not line:
        return path.open(encoding="utf-8-sig")
    if not fallback:
        raise UserError(
            f"{shown_as or path}: line {line} is not UTF-8. Save the file as UTF-8, or name its "
            "encoding, as in data.encoding=cp1252."
        )
    return path.open(encoding=_known(fallback))


def lines_alone(path: Path, fallback: str, shown_as: Path) -> Iterator[str]:
    """Yields a file's lines, each decoded independently: as UTF-8, or else in `fallback`.

    No byte is refused.
    """
    with path.open("rb") as raw:
        head = raw.read(4)
    encoding = next((own for mark, own in _MARKS if head.startswith(mark)), "utf-8-sig")
    errors = "surrogateescape" if encoding == "utf-8-sig" else "replace"
    with path.open(encoding=encoding, errors=errors) as file:
        while line := file.readline(MAX_LINE_BYTES):
            if len(line) == MAX_LINE_BYTES:
                raise UserError(f"{shown_as}: a line is over {MAX_LINE_BYTES:,} bytes long.")
            if _UNDECODED.search(line):
                line = line.encode(errors=errors).decode(_known(fallback or "utf-8"), "replace")
            yield line


def _known(encoding: str) -> str:
    try:
        io.TextIOWrapper(io.BytesIO(), encoding)
    except LookupError as error:
        raise UserError(
            f"data.encoding is '{encoding}', which is not a known text encoding. Use a name such "
            "as cp1252."
        ) from error
    return encoding


def _first_line_not_utf8(path: Path, shown_as: Path) -> int:
    """The number of the first line that is not UTF-8, or 0 if there is none.

    It also refuses a line that could not be held in memory once it is split into cells.
    """
    decoder, before, unbroken = codecs.getincrementaldecoder("utf-8")(), 0, 0
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            unbroken = 0 if b"\n" in block or b"\r" in block else unbroken + len(block)
            if unbroken > MAX_LINE_BYTES:
                raise UserError(
                    f"{shown_as}: line {before + 1} is over {MAX_LINE_BYTES:,} bytes long. Give "
                    "each sample a line of its own."
                )
            try:
                decoder.decode(block, final=len(block) < 1 << 20)
            except UnicodeDecodeError as error:
                return before + block.count(b"\n", 0, error.start) + 1
            before += block.count(b"\n")
    return 0
