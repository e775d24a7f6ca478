"""Categories and headings that a site spells otherwise than the source."""

import difflib
from collections.abc import Iterator

from fruda_jax.data import mends
from fruda_jax.data.classes import class_finder, listing, name_key
from fruda_jax.data.columns.matching import plain_words
from fruda_jax.data.columns.numbers import NO_AND_YES
from fruda_jax.data.comparison.numbers import MANY, Fault
from fruda_jax.data.mends import Mend

# The most letters in an abbreviation, such as "m" for "male" or "neg" for "negative".
LONGEST_ABBREVIATION = 3
# With more absent levels than this, an unseen value is likelier a new level than a respelling.
FEW_LEVELS = 5
_YES_AND_NO = class_finder(["0", "1"])
_YES_AND_NO |= {word: at for pair in NO_AND_YES for at, word in enumerate(pair)}


def other_spellings(unseen: dict[str, float], absent: list[str]) -> Iterator[Fault]:
    """Yields the faults of a category whose values seem to be respellings of the source's levels.

    `unseen` maps each value that only the site has to its share of the rows. `absent` lists the
    source's levels that the site lacks.
    """
    alike = {value: [level for level in absent if _are_alike(value, level)] for value in unseen}
    matched = {value: levels[0] for value, levels in alike.items() if len(levels) == 1}
    # `Male` and `Mixed` cannot both be M, but `male.` and `Male` can.
    matched = {
        value: level
        for value, level in matched.items()
        if all(_are_alike(value, other) for other, its in matched.items() if its == level)
    }
    if matched:
        yield Fault("its values are spelt differently from the source's", Mend(values=matched))
    rest = [value for value in unseen if value not in matched]
    free = [level for level in absent if level not in matched.values()]
    share = sum(unseen[value] for value in rest)
    # A respelling replaces a level. If the site has all the source's levels, new values are real.
    if free and share >= (MANY if len(rest) <= len(free) <= FEW_LEVELS else 0.9):
        evidence = f"{share:.0%} of its values are {listing(rest, 6)}, which the source lacks"
        evidence += f", and the source's values {listing(free, 6)} never occur here"
        rules = [f"{mends.escaped(value)}=ITS_NAME_AT_THE_SOURCE" for value in rest[:3]]
        yield Fault(evidence, None, tuple(rules), share)


def likeliest_heading(name: str, headings: list[str]) -> str:
    def similarity(heading: str) -> float:
        return difflib.SequenceMatcher(None, name_key(name), name_key(heading)).ratio()

    return max(headings, key=similarity)


def _are_alike(value: str, level: str) -> bool:
    truths = [_YES_AND_NO.get(name_key(word)) for word in (value, level)]
    if None not in truths:
        return truths[0] == truths[1]
    short, long = sorted(("".join(plain_words(word)) for word in (value, level)), key=len)
    is_abbreviation = short.isalpha() and len(short) <= min(LONGEST_ABBREVIATION, len(long) - 2)
    return bool(short) and (short == long or (is_abbreviation and long.startswith(short)))
