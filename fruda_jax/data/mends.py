"""Mends, which bring a site's columns into the source's form, and the setting `data.mends`."""

import math
import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from fruda_jax.runtime.errors import UserError

GAP, EVERY_BAND = "gap", "*"
# The conversions of a spectrum. Each is named after its result, and takes the other as its input.
FUNCTIONS = "absorbance", "reflectance"
# The most columns that one setting names. More columns with the same mend are taken for the bands
# of a spectrum.
MOST_NAMED = 12
_FORM = (
    "Write SITE:COLUMN:RULE, with `;` between columns and `,` between rules. A rule is *FACTOR, "
    "+OFFSET, -OFFSET, `above LIMIT`, `below LIMIT`, OLD=NEW, OLD=gap, `from HEADING`, "
    "`swap COLUMN`, absorbance, reflectance, ignore or keep."
)


@dataclass(frozen=True)
class Mend:
    """A correction to how one column or channel is read.

    It applies in three steps: the column is found, its values are read, and they are converted.
    """

    heading: str = ""  # the column's heading in the site's files
    # Maps a value as written to the value meant; "" is a missing value.
    values: dict[str, str] = field(default_factory=dict)
    scale: float = 1.0
    offset: float = 0.0
    ignore: bool = False
    keep: bool = False  # whatever still differs from the source is real
    swap: str = ""  # the source's column in whose place the site has this one
    function: str = ""  # one of FUNCTIONS, applied before the scale
    # If a limit is set, the scale and the offset apply only to the values beyond it.
    above: float | None = None
    below: float | None = None

    def of_numbers(self, given: Any, xp: Any = np) -> Any:
        """Applies the mend to an array of numbers. `xp` is NumPy, or jax.numpy for an export."""
        values = given
        for old, new in self.numbers().items():
            values = xp.where(given == np.float32(old), np.float32(new), values)
        if self.function == "absorbance":
            values = -xp.log(values.clip(1e-10)) / np.float32(math.log(10))
        elif self.function:
            values = xp.exp(-values.clip(-10, 10) * np.float32(math.log(10)))
        converted = values * np.float32(self.scale) + np.float32(self.offset)
        if self.above is not None:
            converted = xp.where(values > np.float32(self.above), converted, values)
        if self.below is not None:  # zero is the same in every unit
            is_meant = (values < np.float32(self.below)) & (values != 0)
            converted = xp.where(is_meant, converted, values)
        return converted

    def as_written(self, value: float) -> float:
        """The number in the site's files that this mend turns into `value`."""
        value = value if self.is_partial else (value - self.offset) / self.scale
        if self.function:
            (inverse,) = {*FUNCTIONS} - {self.function}
            value = float(Mend(function=inverse).of_numbers(np.array(value)))
        return next((old for old, new in self.numbers().items() if new == value), value)

    @property
    def is_partial(self) -> bool:
        return (self.above, self.below) != (None, None)

    def rules(self) -> list[str]:
        """The mend's conversion and `keep`, written as rules of data.mends.

        A swap involves a pair of columns, and is left to `setting`.
        """
        limits = {"above": self.above, "below": self.below}
        return [
            *[self.function] * bool(self.function),
            *[f"*{self.scale:.5g}"] * (self.scale != 1),
            *[f"{self.offset:+.5g}"] * bool(self.offset),
            *(f"{word} {limit:g}" for word, limit in limits.items() if limit is not None),
            *["keep"] * self.keep,
        ]

    def numbers(self) -> dict[float, float]:
        """The entries of `values` that turn a number into a number or into NaN, as floats."""
        pairs = ((_number(old), _number(new or "nan")) for old, new in self.values.items())
        return {old: new for old, new in pairs if old is not None and new is not None}


Mends = dict[str, Mend]  # by the source's name for the column


def stored(mends: Mends) -> dict[str, Any]:
    """The mends as JSON. The fields that version 0.7 lacked are included only if they are used."""
    unused = {"swap": "", "function": "", "above": None, "below": None}.items()
    return {
        column: {key: value for key, value in asdict(mend).items() if (key, value) not in unused}
        for column, mend in mends.items()
    }


def of_task(preprocessing: Mapping[str, Any]) -> Mends:
    return {column: Mend(**mend) for column, mend in preprocessing.get("mends", {}).items()}


def parsed(setting: str) -> dict[str, Mends]:
    """Each site's mends, parsed from the text of data.mends."""
    sites: dict[str, Mends] = {}
    for entry in filter(str.strip, _split(setting, ";")):
        parts = _split(entry, ":")
        if len(parts) != 3 or not all(map(str.strip, parts)):
            raise UserError(f"data.mends has '{entry}'. {_FORM}")
        mends, column = sites.setdefault(_plain(parts[0]), {}), _plain(parts[1])
        for rule in map(str.strip, _split(parts[2], ",")):
            if rule.startswith("swap ") and "=" not in rule.replace("\\=", ""):
                _swap(mends, column, _plain(rule.removeprefix("swap ")))
            else:
                mends[column] = _with_rule(mends.get(column, Mend()), rule)
    return sites


def check_sites(setting: str, names: Sequence[str]) -> None:
    if unknown := [site for site in parsed(setting) if site not in names]:
        raise UserError(
            f"data.mends names the site '{unknown[0]}', which is not one of {', '.join(names)}."
        )


def flag(site: str, column: str, *rules: str) -> str:
    """A command-line flag that gives one column these rules, ready to paste into a shell.

    Names within the rules must have been `escaped`.
    """
    return "--config.data.mends=" + shlex.quote(
        f"{escaped(site)}:{escaped(column)}:{','.join(rules)}"
    )


def setting(site: str, mends: Mends) -> str:
    """A command-line flag with these mends' swaps and `rules`, ready to paste into a shell."""
    entries, reached = [], Mends()
    for column, mend in mends.items():
        places = {name: reached.get(name, Mend()).swap or name for name in mends}
        if mend.swap and places[column] != mend.swap:
            other = next(name for name, place in places.items() if place == mend.swap)
            _swap(reached, column, other)
            entries.append((column, f"swap {escaped(other)}"))
    if len(mends) > MOST_NAMED and len({str(mend) for mend in mends.values()}) == 1:
        mends = {EVERY_BAND: next(iter(mends.values()))}
    entries += [(column, ",".join(mend.rules())) for column, mend in mends.items() if mend.rules()]
    text = ";".join(f"{escaped(site)}:{escaped(column)}:{rules}" for column, rules in entries)
    return f"--config.data.mends={shlex.quote(text)}"


def escaped(text: str) -> str:
    return re.sub(r"([\\;:,=])", r"\\\1", text)


def _swap(mends: Mends, first: str, second: str) -> None:
    """Swaps two columns in `mends`: each takes the values that the other would have had.

    Successive swaps can thus give any permutation.
    """
    places = [mends.get(name, Mend()).swap or name for name in (second, first)]
    for name, place in zip((first, second), places, strict=True):
        mends[name] = replace(mends.get(name, Mend()), swap=place * (place != name))


def _with_rule(mend: Mend, rule: str) -> Mend:
    sides, amount = _split(rule, "="), _number(rule[1:])
    if len(sides) == 2 and sides[0].strip():
        old, new = map(_plain, sides)
        return replace(mend, values=mend.values | {old: "" if new == GAP else new})
    if rule.startswith("from "):
        return replace(mend, heading=_plain(rule.removeprefix("from ")))
    if rule in ("ignore", "keep"):
        return replace(mend, ignore=True) if rule == "ignore" else replace(mend, keep=True)
    if rule in FUNCTIONS:
        return replace(mend, function=rule)
    word, _, limit = rule.partition(" ")
    if word in ("above", "below") and is_number(limit):
        return replace(mend, **{word: float(limit)})  # type: ignore[arg-type]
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
    """Splits the text at each mark that no backslash escapes."""
    parts = [""]
    for token in re.findall(r"\\.|.", text, re.DOTALL):
        parts[-1:] = [parts[-1], ""] if token == mark else [parts[-1] + token]
    return parts


def _plain(text: str) -> str:
    return re.sub(r"\\(.)", r"\1", text.strip())
