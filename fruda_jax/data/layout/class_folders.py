"""What the names of folders and files say: each file's class, its split, and its labels' file."""

import re
from pathlib import Path
from urllib.parse import unquote

from fruda_jax.data.classes import name_key
from fruda_jax.data.formats import parquet, suffix_of
from fruda_jax.data.layout.names import (
    INPUT_ARRAYS,
    LABEL_ARRAYS,
    SPLITS,
    WRAPPERS,
    Entry,
    Split,
    split_in,
    words,
)
from fruda_jax.data.layout.tree import paths_listing
from fruda_jax.runtime.errors import UserError

_UNLABELLED = ("unlabelled", "unlabeled")
# Matches the boundary between the two words in Xtrain and testY.
_GLUED = re.compile(r"(?i)(?<=\b[xy])(?=train|test|val)|(?:(?<=train)|(?<=test))(?=[xy]\b)")

Nested = list[tuple[tuple[str, ...], Path]]  # files with the folders that lead to each


def assign(nested: Nested, domain: str, split: Split | None) -> list[Entry]:
    """Gives each file its class and split, from a path of the form [train|test/][CLASS/]FILE.

    Folders that only wrap the rest are passed through.
    """

    def below(head: str) -> Nested:
        return [(above[1:], file) for above, file in nested if above[:1] == (head,)]

    heads = sorted({above[0] for above, _ in nested if above})
    loose = [file for above, file in nested if not above]
    splits = {head: SPLITS[head.lower()] for head in heads if head.lower() in SPLITS}
    # A folder called train among others is a class: the vehicle.
    if split is None and splits and (len(splits) == len(heads) or len(set(splits.values())) > 1):
        strays = loose + [file for above, file in nested if above and above[0] not in splits]
        if not strays:
            return [e for head in heads for e in assign(below(head), domain, splits[head])]
        if len(splits) > 1 or all(len(above) != 1 for above, _ in nested):
            raise UserError(
                f"Domain '{domain}' has {' and '.join(splits)} folders, and files outside them: "
                f"{paths_listing(strays)}. Move these into one of those folders."
            )
    if len(heads) == 1 and not loose:
        is_wrapper = name_key(heads[0]) in {*WRAPPERS, name_key(domain)}
        if is_wrapper or all({*above[1:]} - WRAPPERS for above, _ in nested):
            return assign(below(heads[0]), domain, split)
    labels = {head: "" if head.lower() in _UNLABELLED else head for head in heads}
    return [Entry(f, labels[above[0]] if above else "", split or "train") for above, f in nested]


def with_own_split(table: Entry, domain: str) -> Entry:
    """The entry of a table or an array file, with the split that its file name gives.

    An entry that has a class keeps its split. Among a partitioned Parquet data set's folders, only
    label=NAME gives a class; the others are columns.
    """
    column, is_partition, value = table.label.partition("=")
    if is_partition and suffix_of(table.path) in parquet.FORMAT.suffixes:
        is_label = name_key(column) in LABEL_ARRAYS and value != parquet.HIVE_GAP
        table = table._replace(label=unquote(value) * is_label)
    if table.label:
        return table
    name = name_key(table.path.stem).removeprefix(name_key(domain))
    return table._replace(split=split_in(_GLUED.sub("_", name), table.split))


def role_of(path: Path) -> str:
    """The word in a file's name that says what it holds.

    It is x in lab_X_test.npy, X_lab.npy and x_data.npy.
    """
    named = [word for word in _stem_words(path) if word not in SPLITS] or [""]
    is_telling = named[-1] in (INPUT_ARRAYS | LABEL_ARRAYS) - {"data"}
    return named[0] if named[0] in ("x", "y") and not is_telling else named[-1]


def paired(entries: list[Entry]) -> list[Entry]:
    """Pairs each file of inputs with its file of labels, as X_test.npy with y_test.npy.

    A file of any other name is paired too if it alone matches the labels. A paired file of labels
    is no longer an entry.
    """

    def rest(path: Path) -> tuple[Path, tuple[str, ...]]:
        return path.parent, tuple(w for w in _stem_words(path) if w != role_of(path))

    inputs: dict[object, list[Path]] = {}
    labels: dict[object, Path] = {}
    for path in (entry.path for entry in entries):
        role = role_of(path)
        if role not in LABEL_ARRAYS:
            inputs.setdefault(rest(path), []).append(path)
        else:
            labels[rest(path)] = path
    pairs = {}
    for key, path in labels.items():
        found = inputs.get(key, [])
        usual = [file for file in found if role_of(file) in INPUT_ARRAYS]
        # A target.csv beside a source.csv is a domain.
        is_sure = role_of(path) in ("y", "label", "labels") or path.suffix.lower() == ".npy"
        if len(found := usual or found * is_sure) == 1:
            pairs[found[0]] = path
    return [
        e._replace(labels_file=pairs.get(e.path)) for e in entries if e.path not in pairs.values()
    ]


def _stem_words(path: Path) -> list[str]:
    return words(_GLUED.sub("_", path.name[: len(path.name) - len(suffix_of(path))]))
