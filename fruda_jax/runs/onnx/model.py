"""Builds model.onnx. For a table, its inputs are the columns as the site writes them."""

import json
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np

from fruda_jax.algorithms.estimation.cuts import Cut
from fruda_jax.data import mends
from fruda_jax.data.classes import UNSEEN_EDGES, class_finder, name_key
from fruda_jax.data.codebook import table_schema
from fruda_jax.data.columns import gaps
from fruda_jax.data.columns.encoding import SUREST
from fruda_jax.data.columns.numbers import TEXT_GAPS, parse_cell
from fruda_jax.data.columns.schema import Schema
from fruda_jax.data.comparison import inputs
from fruda_jax.data.domain import Task
from fruda_jax.data.outcomes import outcome_of
from fruda_jax.models import conv
from fruda_jax.models.network import Model, Network
from fruda_jax.runs.onnx.graph import Graph
from fruda_jax.runs.onnx.primitives import translated

OF_COLUMNS = (
    "One input of shape (N, 1) for each column, as the site writes it: float32 with NaN for a "
    "missing value, or strings for a category. `columns` maps each input to its heading."
)
WITH_CATEGORIES = (
    "Categories are matched by RegexFullMatch, which ONNX Runtime has from 1.17 on, as has ONNX's "
    "reference evaluator. Case, spacing, invisible edges and full-width letters do not matter."
)
OF_SAMPLES = (
    "What model.jaxexport takes: a batch of preprocessed samples. Reading files, and any front "
    "end, are not part of the model."
)
_SPACES = "".join(filter(str.isspace, map(chr, range(0x3001))))
_FULL_WIDTH = 0xFEE0  # the offset from an ASCII letter, digit or mark to its full-width form


def onnx_model(
    network: Network, model: Model, task: Task, cut: Cut | None, missing: Iterable[str], about: dict
) -> bytes:
    """The content of model.onnx. `missing` holds the site's own spellings of a missing value."""
    missing, is_table = [*map(name_key, missing)], task.frontend == "table"
    graph = Graph(map(str.strip, inputs.places(task)) if is_table else ())
    dtype, shape = np.uint8 if task.kind == "image" else np.float32, task.shape
    outputs, write_head = _HEADS[outcome_of(task).kind]
    if is_table:
        names = _input_names([*inputs.places(task)], outputs)
        samples, shape = _rows(graph, task, names, missing), inputs.as_read(task).shape
        about = about | {"input": OF_COLUMNS, "columns": json.dumps(names)}
        about |= {"runtime": WITH_CATEGORIES} if inputs.levels(task) else {}
    else:
        samples, about = graph.input("samples", dtype, shape), about | {"input": OF_SAMPLES}

    def predict(batch: Any) -> Any:
        return network.outputs(model, _prepared(batch, task, missing) if is_table else batch)[1]

    with conv.natively():
        write_head(graph, translated(graph, predict, samples, dtype, shape), task, cut)
    return graph.serialised(about)


def _value(graph: Graph, ranges: str, task: Task, cut: Cut | None) -> None:
    value = graph.add("Gather", ranges, np.int64(0), axis=1)
    if task.label_origin:
        value = graph.add("Add", graph.cast(value, float), np.float64(task.label_origin))
    graph.output("value", value, float if task.label_origin else np.float32, ())


def _label(graph: Graph, probabilities: str, task: Task, cut: Cut | None) -> None:
    chosen = _chosen(graph, probabilities, task, cut)
    graph.output("label", graph.add("Gather", np.array(task.classes, object), chosen), object, ())
    graph.output("probabilities", probabilities, np.float32, (len(task.classes),))


# For each kind of outcome: the outputs' names, and what writes them.
_HEADS = {
    "classification": (("label", "probabilities"), _label),
    "regression": (("value",), _value),
}


def _input_names(headings: list[str], outputs: tuple[str, ...]) -> dict[str, str]:
    """The columns' headings, by the name of each one's ONNX input.

    A name that would be empty, or that of an output or another input, gets underscores.
    """
    taken, names = {*headings, *outputs}, {}
    for name in headings:
        own = name.strip()
        while (own != name or own in ("", *outputs)) and (not own or own in taken):
            own += "_"
        names[own] = name
        taken.add(own)
    return names


def _rows(graph: Graph, task: Task, names: dict[str, str], missing: list[str]) -> str:
    """Adds an input for each column, and joins them into rows as reading a file does.

    A category is one-hot encoded, and a missing value is NaN.
    """
    levels, own, pieces = inputs.levels(task), mends.of_task(task.preprocessing), []
    codebook = table_schema.of_task(task)
    for name, heading in names.items():
        if heading not in levels:
            pieces.append(graph.input(name, np.float32, (1,)))
            continue
        cells, found = graph.input(name, object, (1,)), class_finder(levels[heading])
        meant = own.get(heading, mends.Mend()).values
        found |= {
            name_key(old): found.get(name_key(new), -1) if new else -2 for old, new in meant.items()
        }
        marks = codebook.by_name[heading].gap_keys if codebook else {*TEXT_GAPS, *missing}
        found |= dict.fromkeys(sorted(marks), -2)
        is_gap, *members = (
            graph.add("RegexFullMatch", cells, pattern=_pattern(k for k in found if found[k] == at))
            for at in (-2, *range(len(levels[heading])))
        )
        one_hot = graph.cast(graph.add("Concat", *members, axis=1), np.float32)
        pieces.append(graph.add("Where", is_gap, np.float32("nan"), one_hot))
    return graph.add("Concat", *pieces, axis=1)


def _pattern(keys: Iterable[str]) -> str:
    """A regular expression for the spellings that `name_key` turns into these keys.

    Its syntax suits both RE2 and Python.
    """
    options = []
    for key in keys:
        if number := re.fullmatch(r"(-?)(\d+)", key, re.ASCII):
            sign, zero = _spelt(number[1]) or f"{_spelt('+')}?", _spelt("0")
            options.append(f"{sign}{zero}*{_spelt(number[2])}(?:[.,]{zero}+)?")
            continue
        # Case folding has turned any German sharp s into "ss".
        spellings = key, unicodedata.normalize("NFD", key), key.replace("ss", "\u00df")
        options += map(_spelt, dict.fromkeys(spellings))
    edge = _any_of(_SPACES + UNSEEN_EDGES)
    return f"(?i){edge}*(?:{'|'.join(options)}){edge}*" if options else r"[^\s\S]"


def _spelt(text: str) -> str:
    def of(letter: str) -> str:
        if letter == " ":
            return f"{_any_of(_SPACES)}+"
        return _any_of(letter + chr(ord(letter) + _FULL_WIDTH) if "!" <= letter <= "~" else letter)

    return "".join(map(of, text))


def _any_of(letters: str) -> str:
    plain = (f"\\x{ord(c):02x}" if c.isascii() and not c.isalnum() else c for c in letters)
    return f"[{''.join(plain)}]"


def _prepared(rows: Any, task: Task, missing: list[str]) -> Any:
    """Turns rows as read into the model's inputs, as `read_for_prediction` does."""
    is_number = np.ones(rows.shape[1], bool)
    for name in inputs.levels(task):
        is_number[inputs.places(task)[name]] = False
    for gap in (parse_cell(gap, ".") for gap in missing if Schema.of(task)):
        rows = jnp.where((rows == np.float32(gap)) & is_number, np.nan, rows)
    codebook = table_schema.of_task(task)
    for name, place in inputs.places(task).items() if codebook else ():
        is_own = is_number & (np.arange(rows.shape[1]) == place.start)
        for gap in codebook.by_name[name].gap_numbers if codebook else ():
            rows = jnp.where((rows == np.float32(gap)) & is_own, np.nan, rows)
    if scored := inputs.score_places(task):
        risks = rows.clip(SUREST, 1 - SUREST)
        logs = jnp.log(risks if scored[1:] else risks / (1 - rows).clip(SUREST))
        rows = jnp.where(np.isin(np.arange(rows.shape[1]), scored), logs, rows)
    rows = inputs.mended(rows, task, mends.of_task(task.preprocessing), jnp)
    rows = inputs.within(rows, inputs.plausible_ranges(task), jnp)
    return gaps.filled_rows(inputs.with_marks(rows, task, jnp), task, jnp)


def _chosen(graph: Graph, probabilities: str, task: Task, cut: Cut | None) -> str:
    """Adds the nodes that choose each sample's class index, as `Cut.labels` does."""
    if cut:
        is_positive = np.array(task.classes) == cut.positive
        reaches = graph.add(
            "GreaterOrEqual", graph.cast(probabilities, float), np.float64(cut.threshold)
        )
        decided = graph.add("Where", reaches, np.float32(2), np.float32(-1))
        probabilities = graph.add("Where", is_positive, decided, probabilities)
    return graph.add("ArgMax", probabilities, axis=1, keepdims=0)
