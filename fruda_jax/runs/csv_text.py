"""Writes CSV in which users' text stays text when a spreadsheet opens it."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from typing import Any

_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?(e[+-]\d+)?")


def _cell(value: Any) -> Any:
    starts_formula = isinstance(value, str) and value.lstrip(" ").startswith(tuple("=+-@\t\r"))
    return f"'{value}" if starts_formula and not _NUMBER.fullmatch(value) else value


def csv_text(rows: Iterable[Sequence[Any]]) -> str:
    lines = []
    for row in rows:
        line = io.StringIO()
        # The writer's default line terminator is \r\n, so it quotes cells that hold either one.
        csv.writer(line).writerow(map(_cell, row))
        lines.append(line.getvalue().removesuffix("\r\n") + "\n")
    return "".join(lines)
