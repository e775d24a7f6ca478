"""Guesses what a source's column is for: the labels, prose, a feature, or nothing."""

import re
from collections.abc import Collection, Sequence

from fruda_jax.data.classes import listing, name_key
from fruda_jax.data.columns.column_stats import ColumnStats
from fruda_jax.data.domain import FEWEST_SAMPLES
from fruda_jax.data.layout.names import ROW_IDS
from fruda_jax.runtime.errors import UserError

# Reasons to leave a column out, which one more row may remove.
CONSTANT, EMPTY, NEARLY_EMPTY = "constant", "empty", "nearly empty"
_IDS = {"id", "ids", "uuid", "guid", "mrn", "rowid", "rownames", "unnamed"}
_ID_HINTS = {"no", "nr", "num", "number", "key", "code", "ref", "serial", "record", "row", "idx"}
_ID_HINTS |= {"index", "patient", "subject", "sample", "case", "customer", "account", "user"}
_ID_HINTS |= {"participant", "accession", "specimen", "barcode", "person", "client", "identifier"}
_PERSONS = {"patient", "pat", "pt", "subject", "subj", "participant", "person", "mrn", "animal"}
_PERSONS |= {"customer", "client", "user", "donor", "individual", "speaker", "student", "pid"}
_NUMBERED = {"id", "no", "nr", "num", "number", "key", "code", "name", "identifier", "uuid"}
_NAMES = {"name", "names", "surname", "forename", "firstname", "lastname", "fullname"}
_OF_NAMES = {"first", "last", "full", "given", "family"}
_NOT_IDS = re.compile(r"paid|acid|lipid|fluid|liquid|solid|grid|humid|valid|oid$|^bid|^aid|^mid")
_TIMES = {"time", "timestamp", "date", "datetime"}
_TRAITS = {"sex", "gender", "race", "ethnicity", "country", "region", "site", "hospital"}
_OUTCOMES = {"outcome", "diagnosis", "result", "status", "response", "label", "class", "target"}
ENDPOINTS = "os|rfs|dfs|pfs|efs|dss|dmfs|pfi|dfi|surv|survival|event|death|relapse|recurrence"
_EVENT = re.compile(
    rf"{ENDPOINTS}|events|fustat|fstat|vital|dead|died|deceased|alive|mortality|recur"
    "|progression|failure|cens|censor|censored|delta"
)
_PROSE = {"text", "sentence", "review", "tweet", "message", "comment", "content", "body"}
_PROSE |= {"document", "abstract", "question", "utterance", "headline", "title"}


def heading_words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", name_key(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))


def why_unused(column: ColumnStats, is_named: bool) -> str:
    """Why a column is no feature; "" if it is one."""
    words, is_large = heading_words(column.name) or [""], column.rows >= FEWEST_SAMPLES
    if not column.filled:
        return EMPTY
    if is_named and (name_key(column.name) in ROW_IDS or column.name.startswith("__index_level")):
        return "ids or row numbers"
    is_whole = column.is_text or column.is_whole
    if is_named and is_whole and {words[0], words[-1]} & _IDS and column.high != 1:
        return "ids"
    if is_named and len(words) > 1 and words[-1] == "id" and column.is_sorted and is_large:
        return "ids"
    if column.filled < min(FEWEST_SAMPLES, column.rows / 2):
        return NEARLY_EMPTY
    if is_large and column.is_constant:
        return CONSTANT
    if column.is_measured and len(column.units) > 1 and column.is_varied:
        return "numbers in several units"
    if column.is_measured and column.numbers < column.measured:
        return ""
    if column.is_text:
        if 2 * column.lists > column.filled and column.is_varied:
            return "lists"
        return "dates or times" if 2 * column.dates > column.filled else ""
    if column.is_sorted and column.rows >= 30 and {*words} & _TIMES:
        return "dates or times"
    if is_whole and column.is_distinct and column.numbers >= 0.9 * column.rows and is_large:
        span = column.high - column.low + 1
        if span == column.rows or (
            column.rows >= 30 and (span < 2 * column.rows or column.is_sorted)
        ):
            return "row numbers"
        if words[-1] in _ID_HINTS or (words[-1].endswith("id") and not _NOT_IDS.search(words[-1])):
            return "ids" if column.rows >= 30 and words[0] not in ("num", "number") else ""
    return ""


def guess_group(columns: Sequence[ColumnStats], reasons: Sequence[str]) -> ColumnStats | None:
    """Guesses the column that groups rows: an id whose values repeat.

    A person's id is preferred, and then the id with the most distinct values.
    """

    def is_person(column: ColumnStats) -> bool:
        return _names_a_person(column.name, column.is_text)

    found = [
        column
        for column, reason in zip(columns, reasons, strict=True)
        if reason.startswith("ids") or (not reason and is_person(column) and column.is_whole)
        if column.repeats and (column.has_more or len(column.counts) >= FEWEST_SAMPLES)
    ]
    return max(found, key=lambda c: (is_person(c), c.has_more, len(c.counts)), default=None)


def person_heading(headings: Sequence[str], used: Collection[str]) -> str:
    """The unused column whose heading marks it as identifying people, or "" if there is none."""
    found = [name for name in headings if name not in used and is_of_people(name)]
    return min(found, key=lambda name: bool({*heading_words(name)} & _NAMES), default="")


def is_of_people(heading: str) -> bool:
    words = heading_words(heading) or [""]
    is_id = {words[0], words[-1]} & _IDS and {*words} & _PERSONS
    return bool(is_id) or _names_a_person(heading, is_text=True)


def _names_a_person(heading: str, is_text: bool) -> bool:
    words = {re.sub(r"(?<=...)(id|nr)$", "", word) for word in heading_words(heading)}
    is_name = is_text and words & _NAMES and words <= _NAMES | _OF_NAMES | _PERSONS
    return bool(is_name or (words & _PERSONS and words <= _PERSONS | _NUMBERED))


def is_of_an_event(heading: str) -> bool:
    """Whether a heading reads like that of the event indicator in a survival analysis."""
    words = heading_words(heading)
    # `status` counts only alone, since a receptor has a status too.
    return words == ["status"] or any(map(_EVENT.fullmatch, words))


def guess_event(columns: Sequence[ColumnStats]) -> ColumnStats | None:
    """Guesses the event column, which is the label where there is a follow-up time.

    Returns None if no column is likely, or if several are equally so.
    """
    likely = [own for own in columns if own.is_class_like and is_of_an_event(own.name)]
    plain = [own for own in likely if name_key(own.name) in ("event", "status")]
    return found[0] if len(found := plain or likely) == 1 else None


def is_prose(column: ColumnStats) -> bool:
    if not column.is_text:
        return False
    words = column.words / column.filled
    if name_key(column.name) == "text":
        return words > 1.5 or column.is_varied
    return words >= 2 if is_named_as_prose(column) else words >= 4 and column.is_varied


def is_named_as_prose(column: ColumnStats) -> bool:
    return bool({*heading_words(column.name)} & _PROSE)


def guess_label(columns: Sequence[ColumnStats], where: str, is_named: bool) -> ColumnStats | None:
    """Guesses the label column, where no column has one of the usual names for it.

    Raises an error if more than one column is plausible.
    """
    likely = [column for column in columns if column.is_class_like]
    texts = [column for column in likely if column.is_text]
    rivals = [
        column
        for column in likely
        if column.is_text
        or column is columns[-1]
        or (column is columns[0] and (not is_named or texts))
        or {*heading_words(column.name)} & _OUTCOMES
        or (len(column.counts) == 2 and texts and texts[-1] is not columns[-1])
        or (len(column.counts) == 2 and is_named and not texts and _ends(column, likely, columns))
    ]
    if len(rivals) == 1 and {*heading_words(rivals[0].name)} & _TRAITS:  # more often a feature
        rivals = [column for column in columns if column in likely or column is columns[-1]]
    if len(rivals) > 1:
        raise _toss_up(rivals, where, "" if is_named else ", counting from 1")
    return rivals[0] if rivals else None


def check_unrivalled(label: ColumnStats, columns: Sequence[ColumnStats], where: str) -> None:
    """Raises an error if a label named `class` or `category` has a rival such as `outcome`.

    Such a column may be a mere feature, as a passenger's class or a product's category is.
    """
    if name_key(label.name) in ("class", "category"):
        named = [
            c for c in columns if {*heading_words(c.name)} & {"outcome", "diagnosis", "survived"}
        ]
        if rivals := [column for column in named if column.is_class_like]:
            raise _toss_up([label, *rivals], where)


def _ends(
    column: ColumnStats, likely: Sequence[ColumnStats], columns: Sequence[ColumnStats]
) -> bool:
    """Whether `column` is the first of two class-like columns at the table's end."""
    return len(columns) > 2 and column is columns[-2] and columns[-1] is likely[-1]


def _toss_up(rivals: Sequence[ColumnStats], where: str, how: str = "") -> UserError:
    return UserError(
        f"{where}: any of the columns {listing([column.name for column in rivals])} could be "
        f"the labels. Choose with data.label_column{how}."
    )
