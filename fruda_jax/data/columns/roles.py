"""Guesses what a source's column is for: the labels, prose, a feature, or nothing."""

import re
from collections.abc import Sequence

from fruda_jax.data.classes import listing, name_key
from fruda_jax.data.columns.profile import Profile
from fruda_jax.data.layout.names import ROW_IDS
from fruda_jax.errors import UserError
from fruda_jax.privacy import FEWEST_SHARED

_IDS = {"id", "ids", "uuid", "guid", "mrn", "rowid", "rownames", "unnamed"}
_ID_HINTS = {"no", "nr", "num", "number", "key", "code", "ref", "serial", "record", "row", "idx"}
_ID_HINTS |= {"index", "patient", "subject", "sample", "case", "customer", "account", "user"}
_OUTCOMES = {"outcome", "diagnosis", "result", "status", "response", "label", "class", "target"}
_PROSE = {"text", "sentence", "review", "tweet", "message", "comment", "content", "body"}
_PROSE |= {"document", "abstract", "question", "utterance", "headline", "title"}


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", name_key(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))


def why_unused(column: Profile, is_named: bool) -> str:
    """Why a column is no feature; "" if it is one."""
    words, is_large = _words(column.name) or [""], column.rows >= FEWEST_SHARED
    if not column.filled:
        return "empty"
    if is_named and (name_key(column.name) in ROW_IDS or column.name.startswith("__index_level")):
        return "ids or row numbers"
    is_whole = column.is_text or column.is_whole
    if is_named and is_whole and {words[0], words[-1]} & _IDS and column.high != 1:
        return "ids"
    if is_large and column.is_constant:
        return "constant"
    if column.filled < min(FEWEST_SHARED, column.rows / 2):
        return "nearly empty"
    if column.is_text:
        return "dates or times" if 2 * column.dates > column.filled else ""
    if is_whole and column.is_distinct and column.numbers == column.rows and is_large:
        span = column.high - column.low + 1
        if span == column.rows or (
            column.rows >= 30 and (span < 2 * column.rows or column.is_sorted)
        ):
            return "row numbers"
        if {*words} & _ID_HINTS or words[-1].endswith("id"):
            return "ids" if column.rows >= 30 and words[0] not in ("num", "number") else ""
    return ""


def is_prose(column: Profile) -> bool:
    if not column.is_text:
        return False
    words = column.words / column.filled
    if name_key(column.name) == "text":
        return words > 1.5 or column.is_varied
    return words >= 2 if is_named_as_prose(column) else words >= 4 and column.is_varied


def is_named_as_prose(column: Profile) -> bool:
    return bool({*_words(column.name)} & _PROSE)


def guess_label(columns: Sequence[Profile], where: str, is_named: bool) -> Profile | None:
    """Among columns with no usual name. It does not guess where a second answer is plausible."""
    likely = [column for column in columns if column.is_class_like]
    texts = [column for column in likely if column.is_text]
    rivals = [
        column
        for column in likely
        if column.is_text
        or column is columns[-1]
        or (column is columns[0] and (not is_named or texts))
        or {*_words(column.name)} & _OUTCOMES
        or (texts and texts[-1] is not columns[-1] and len(column.counts) == 2)
    ]
    if len(rivals) > 1:
        how = "" if is_named else ", counting from 1"
        raise UserError(
            f"{where}: any of the columns {listing([column.name for column in rivals])} could be "
            f"the labels. Choose with data.label_column{how}."
        )
    return rivals[0] if rivals else None
