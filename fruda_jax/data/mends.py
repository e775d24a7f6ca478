"""How one site's columns are brought into the source's form, and `data.mends`, which says so."""

import math
import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from fruda_jax.runtime.errors import UserError

GAP = "gap"
_FORM = (
    "Write SITE:COLUMN:RULE, with `;` between columns and `,` between rules. A rule is *FACTOR, "
    "+OFFSET, -OFFSET, OLD=NEW, OLD=gap, `from HEADING`, ignore or keep."
)


@dataclass(frozen=True)
class Mend:
    """Of one column, in the order in which the fields apply."""

    heading: str = ""  # under which the site's files have it
    values: dict[str, str] = field(default_factory=dict)  # as written, and as meant; "" is a gap
    scale: float = 1.0
    offset: float = 0.0
    ignore: bool = False
    keep: bool = False  # whatever still differs from the source is real

    def numbers(self) -> dict[float, float]:
        """Those of `values` that turn a number into a number, or into NaN."""
        pairs = ((_number(old), _number(new or "nan")) for old, new in self.values.items())
        return {old: new for old, new in pairs if old is not None and new is not None}


Mends = dict[str, Mend]  # by the source's name for the column


def stored(mends: Mends) -> dict[str, Any]:
    return {column: asdict(mend) for column, mend in mends.items()}


def of_task(preprocessing: Mapping[str, Any]) -> Mends:
    return {column: Mend(**mend) for column, mend in preprocessing.get("mends", {}).items()}


def parsed(setting: str) -> dict[str, Mends]:
    """Each site's."""
    sites: dict[str, Mends] = {}
    for entry in filter(str.strip, _split(setting, ";")):
        parts = _split(entry, ":")
        if len(parts) != 3 or not all(map(str.strip, parts)):
            raise UserError(f"data.mends has '{entry}'. {_FORM}")
        mends, column = sites.setdefault(_plain(parts[0]), {}), _plain(parts[1])
        for rule in _split(parts[2], ","):
            mends[column] = _with_rule(mends.get(column, Mend()), rule.strip())
    return sites


def check_sites(setting: str, names: Sequence[str]) -> None:
    if unknown := [site for site in parsed(setting) if site not in names]:
        raise UserError(
            f"data.mends names the site '{unknown[0]}', which is not one of {', '.join(names)}."
        )


def flag(site: str, column: str, *rules: str) -> str:
    """What a user can paste into a shell. Names within the rules must have been `escaped`."""
    return "--config.data.mends=" + shlex.quote(
        f"{escaped(site)}:{escaped(column)}:{','.join(rules)}"
    )


def escaped(text: str) -> str:
    return re.sub(r"([\\;:,=])", r"\\\1", text)


def _with_rule(mend: Mend, rule: str) -> Mend:
    sides, amount = _split(rule, "="), _number(rule[1:])
    if len(sides) == 2 and sides[0].strip():
        old, new = map(_plain, sides)
        return replace(mend, values=mend.values | {old: "" if new == GAP else new})
    if rule.startswith("from "):
        return replace(mend, heading=_plain(rule.removeprefix("from ")))
    if rule in ("ignore", "keep"):
        return replace(mend, ignore=True) if rule == "ignore" else replace(mend, keep=True)
    if amount is not None and math.isfinite(amount):
        if rule[0] == "*" and amount:
            return replace(mend, scale=mend.scale * amount, offset=mend.offset * amount)
        if rule[0] in "+-":
            return replace(mend, offset=mend.offset + (amount if rule[0] == "+" else -amount))
    raise UserError(f"data.mends has the rule '{rule}'. {_FORM}")


def is_number(text: str) -> bool:
    return math.isfinite(_number(text) or 0) and _number(text) is not None


def _number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


def _split(text: str, mark: str) -> list[str]:
    """At each mark that no backslash escapes."""
    parts = [""]
    for token in re.findall(r"\\.|.", text, re.DOTALL):
        parts[-1:] = [parts[-1], ""] if token == mark else [parts[-1] + token]
    return parts


def _plain(text: str) -> str:
    return re.sub(r"\\(.)", r"\1", text.strip())
