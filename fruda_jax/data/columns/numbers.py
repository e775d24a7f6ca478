"""Parses numbers and missing values as people write them."""

import math
import re
import unicodedata

# In a column of text, `none` or `-` may well be a value.
TEXT_GAPS = frozenset(("", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "?", "\\n"))
GAPS = TEXT_GAPS | {
    *("none", "nil", "missing", "unknown", "n.a.", "n.a", "nd", "n.d.", "-nan"),
    *("not available", "not applicable", "not measured", "not recorded", "n/d", "unk"),
    *(".", "..", "-", "--", "---", "\u2013", "\u2014", "??"),
    *("#div/0!", "#value!", "#num!", "#ref!", "#null!", "#name?"),
}
TRUTHS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
# Pairs of words that are read as 0 and 1 only where the source has numbers, or another such pair.
NO_AND_YES = (
    *(("n", "y"), ("f", "t"), ("off", "on"), ("unchecked", "checked"), ("unticked", "ticked")),
    *(("neg", "pos"), ("negative", "positive"), ("absent", "present")),
    ("not selected", "selected"),
)

PLAIN_NUMBER = re.compile(r"-?[0-9]+(?:\.[0-9]+)?(?:[eE][-+]?[0-9]+)?")
NUMBER_LIKE = re.compile(r"[-+\u2212]?[.,]?\d[\d.,'\u2019\s]*(?:[eE][-+]?\d+)?")
EITHER_MARK = re.compile(r"[-+\u2212]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234: a fraction or thousands?
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{other}'\u2019\s]\d{{3}})+(?:[{mark}]\d*)?")
    for mark, other in (".,", ",.")
}
_ORNAMENTS = re.compile(r"\s*[$\u20ac\u00a3\u00a5%]\s*|^'")


def parse_number(cell: str, mark: str) -> float:
    """Parses a number written with this decimal mark. Anything else gives NaN."""
    text = cell.replace("\u2212", "-")
    if _GROUPED[mark].fullmatch(text):
        text = re.sub(rf"[^-+\d{mark}]", "", text)
    if not NUMBER_LIKE.fullmatch(text) or (mark == "," and "." in text):
        return math.nan
    try:
        return float(text.replace(mark, "."))
    except ValueError:
        return math.nan


def bare(cell: str) -> str:
    """The cell without a currency or percent sign, and with `(5)` or `5-` rewritten as `-5`."""
    text = _ORNAMENTS.sub("", unicodedata.normalize("NFKC", cell))
    if text.startswith("(") and text.endswith(")"):
        return f"-{text[1:-1]}"
    return f"-{text[:-1]}" if text.endswith("-") else text


def parse_cell(cell: str, mark: str) -> float:
    """Parses a number, boolean, currency amount or percentage as a spreadsheet does: 5% is 0.05."""
    if (key := cell.lower()) in TRUTHS:
        return TRUTHS[key]
    if key.lstrip("+-") in ("inf", "infinity"):
        return math.inf
    return parse_number(bare(cell), mark) / (100 if "%" in cell else 1)


def is_number(cell: str) -> bool:
    if PLAIN_NUMBER.fullmatch(cell):
        return True
    return any(not math.isnan(parse_cell(cell, mark)) for mark in ".,")
