"""Units of measurement, in cells such as `144 mg/dL` and headings such as `Glucose (mg/dL)`."""

import re
from typing import NamedTuple

from fruda_jax.data.classes import name_key

# Single letters that also occur in grades or amounts, as in stage 2a or 50k, are not units.
_SIMPLE = (
    r"[kmunp\u03bc]?g|mcg|[dmunf\u03bc]l|[munp\u03bc]?mol|meq|m?iu|[kcmun\u03bc]?m|[mun\u03bc]s"
    r"|mmhg|[kh]?pa|bpm|[km]?hz|mv|kw|kcal|kj|db|ppm|ppb|lbs?|oz|in|inch(?:es)?|ft|\u00b0 ?[cf]?"
    r"|s|secs?|mins?|h|hrs?|hours?|days?|weeks?|months?|y|yrs?|years?|l|u|mg ?dl|mmol ?l"
)
_RATIO = r"[^\W\d_]{0,6} ?/ ?[\d.]*[^\W\d_]{1,6}\^?[23]?(?:/[\w.]{1,8})?"
_UNIT = rf"(?:{_SIMPLE}|{_RATIO})\.?"
_CELL = re.compile(
    rf"(?:[<>]=?|[\u2264\u2265])? ?(?P<number>[-+\u2212]?[.,]?\d[\d.,]*) ?(?P<unit>{_UNIT})?"
)
_AFTER_HEADING = re.compile(rf"[\s_,]*[(\[] ?(?:{_UNIT}|%|[cf]) ?[)\]]$|[\s_,]+(?:in )?{_UNIT}$")


class Measurement(NamedTuple):
    number: str
    unit: str


def measurement(cell: str) -> Measurement | None:
    """Splits a cell such as `144 mg/dL` into its number and unit, or returns None.

    A value beyond a limit, such as `<0.5`, is read as the limit.
    """
    match = _CELL.fullmatch(name_key(cell))
    return Measurement(match["number"], re.sub(r"[ .]", "", match["unit"] or "")) if match else None


def without_unit(heading: str) -> str:
    return _AFTER_HEADING.sub("", name_key(re.sub(r"_(?=d?[lL]$)", "/", heading)))
