"""Refuses labels that are not one class a sample, and points out those that look mistaken."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from fruda_jax.data.columns.numbers import is_number
from fruda_jax.data.findings import Finding
from fruda_jax.runtime.errors import UserError

_LIST = re.compile(r"[\[({].*[,\s].*[\])}]|\d+(?:[\s;|]\s*\d+)+|\d+(?:,\s*\d+){2,}")
_MANY = 20
# Rare labels are taken for typing errors only where, all together, they are few.
FEWEST_OF_A_CLASS, MOST_STRAY = 5, 0.05


def check_labels(source: str, names: list[str], counts: np.ndarray) -> None:
    """Raises if a label is really several labels, or if nearly all the labels differ.

    `counts` says how many of the source's samples have each name.
    """
    whose = f"The labels of the source domain '{source}'"
    if example := _combination(names):
        raise UserError(
            f"{whose} include '{example}', which looks like several labels. A model learns only "
            "one label per sample. Give each sample one label, or make a run for each label."
        )
    share_alone, size = (counts == 1).mean(), f"{len(names):,} values in {counts.sum():,} samples"
    if len(names) > _MANY and share_alone > 0.9 and not all(map(is_number, names)):
        raise UserError(
            f"{whose} are nearly all different: {size}. Classification needs several samples of "
            "each class. Group the labels into fewer classes, or name another data.label_column."
        )


def are_stray(counts: np.ndarray) -> np.ndarray:
    """Which classes are too rare to be learnt or validated.

    None is marked unless rare classes are the exception: together they hold few of the samples.
    """
    is_rare = (counts > 0) & (counts < FEWEST_OF_A_CLASS)
    are_few = counts[is_rare].sum() <= MOST_STRAY * counts.sum()
    return is_rare & (are_few and (counts >= FEWEST_OF_A_CLASS).sum() >= 2)


def strays(site: str, classes: Sequence[str], labels: np.ndarray) -> Iterator[Finding]:
    """Yields a finding if some classes have too few samples to learn from."""
    counts = np.bincount(labels[labels >= 0], minlength=len(classes))
    if rare := [
        f"'{classes[at]}' ({counts[at]})" for at in np.flatnonzero(are_stray(counts)).tolist()
    ]:
        yield Finding(
            None,
            f"{site}: these labels have too few samples to learn from: {', '.join(rare[:_MANY])}. "
            "If they are typing errors, correct them.",
        )


def of_classes(classes: Sequence[str]) -> Iterator[Finding]:
    """Yields a finding if the class -1 may mean "no label". With two classes it is usually real."""
    negative = [name for name in classes if name.startswith("-")]
    if negative in (["-1"], ["-1.0"]) and len(classes) > 2:
        yield Finding(
            None,
            'The label -1 is taken as a class. If it means "no label", leave those labels empty '
            "or remove those samples. For a table, data.missing=-1 reads them as empty.",
        )


def _combination(names: list[str]) -> str:
    """A name that looks like several labels joined together, or "" if there is none."""
    if listed := [name for name in names if _LIST.fullmatch(name) and not _is_interval(name)]:
        return listed[0]
    # `red orange` may be a class beside `red` and `orange`, but `red|orange` is hardly one.
    for marks, fewest in ((r"\s*[;|]\s*", 1), (r"\s*,\s*", 2), (r"\s+", 2)):
        parts = {name: re.split(marks, name) for name in names}
        uses = Counter(part for own in parts.values() for part in set(own))
        found = [
            name
            for name, own in parts.items()
            if len(own) > 1 and all(p in parts or (fewest == 1 and uses[p] > 1) for p in own)
        ]
        if len(found) >= fewest:
            return found[0]
    return ""


def _is_interval(name: str) -> bool:
    """Whether a name is an interval such as (0, 5], as pandas.cut and R's cut name classes."""
    return name[0] + name[-1] in ("(]", "[)") or bool(
        re.fullmatch(r"\[[-\d.e+]+,[-\d.e+]+\]", name)
    )
