"""Finds a site's samples by name: PATH, PATH:ROW, or an array's row number."""

import collections
import contextlib
import itertools
import os
import re
import unicodedata
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path, PurePosixPath

from fruda_jax.runtime.errors import UserError


class SampleNames:
    def __init__(self, names: Sequence[str], domain: str) -> None:
        """Indexes `names` by row. A name may come twice, if training samples are also scored."""
        self._domain, self._rows = domain, dict[str, int]()
        for row, name in enumerate(names):
            self._rows.setdefault(name, row)

    def row(self, name: str) -> int:
        """The row of the sample with this name.

        `predict` prints a path as it was typed, so any way of writing the same file is accepted.
        """
        spellings = [name, name.removeprefix("'"), name.removesuffix(".0"), name.replace("\\", "/")]
        with contextlib.suppress(UnicodeError):  # Excel opens UTF-8 as if it were its code page
            spellings.append(name.encode("cp1252").decode())
        for spelling in spellings:
            if spelling in self._rows:
                return self._rows[spelling]
        for spelling in spellings:
            file, row = _file_and_row(spelling)
            alike = self._by_last_part.get((_parts(file)[-1:], row), [])
            found = [known for known in alike if self._is_meant(file, _file_and_row(known)[0])]
            if len(found) == 1:
                return self._rows[found[0]]
            if found:
                raise UserError(f"'{name}' could be {found[0]} or {found[1]}. Give its whole path.")
        raise UserError(
            f"'{name}' is not a sample of '{self._domain}'. Write the path as `ask` prints it, as "
            f"in {next(iter(self._rows))}."
        )

    @cached_property
    def _by_last_part(self) -> dict[tuple[tuple[str, ...], str], list[str]]:
        index = collections.defaultdict(list)
        for name in self._rows:
            file, row = _file_and_row(name)
            index[_parts(os.path.basename(file)), row].append(name)
        return index

    def _is_meant(self, given: str, known: str) -> bool:
        if os.path.exists(given):
            return os.path.exists(known) and os.path.samefile(given, known)
        # The command runs in another folder, or the data has moved.
        ours, theirs = _parts(os.path.abspath(known)), _parts(given)
        pairs = zip(reversed(ours), reversed(theirs), strict=False)
        shared = [part for part, _ in itertools.takewhile(lambda pair: pair[0] == pair[1], pairs)]
        return len(shared) == len(theirs) or any(self._domain in (p, Path(p).stem) for p in shared)


def _file_and_row(name: str) -> tuple[str, str]:
    found = re.fullmatch(r"(.+):(\d+)", name, re.DOTALL)
    return (found[1], found[2]) if found else (name, "")


def _parts(file: str) -> tuple[str, ...]:
    return PurePosixPath(unicodedata.normalize("NFC", file)).parts
