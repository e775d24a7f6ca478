"""Opens text files in whichever encoding they declare."""

import codecs
import io
from pathlib import Path
from typing import TextIO

from fruda_jax.errors import UserError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def open_text(path: Path, fallback: str) -> TextIO:
    """Code pages cannot be told apart, so a file that is not Unicode needs the fallback."""
    with path.open("rb") as file:
        head = file.read(4096)
    marked = [encoding for mark, encoding in _MARKS if head.startswith(mark)]
    if marked:
        return path.open(encoding=marked[0])
    if 4 * head.count(0) > len(head):
        is_little = head[1::2].count(0) > head[::2].count(0)
        return path.open(encoding="utf-16-le" if is_little else "utf-16-be")
    line = _first_line_not_utf8(path)
    if not line:
        return path.open(encoding="utf-8-sig")
    if not fallback:
        raise UserError(
            f"{path}: line {line} is not UTF-8. Save the file as UTF-8, or name its encoding, "
            "as in data.encoding=cp1252."
        )
    try:
        io.TextIOWrapper(io.BytesIO(), fallback)
    except LookupError as error:
        raise UserError(f"data.encoding is '{fallback}'. Use a name such as cp1252.") from error
    return path.open(encoding=fallback)


def _first_line_not_utf8(path: Path) -> int:
    with path.open("rb") as file:
        for number, line in enumerate(file, 1):
            try:
                line.decode()
            except UnicodeDecodeError:
                return number
    return 0
