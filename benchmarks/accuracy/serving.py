"""Compares ONNX Runtime with `predict`, and scores the drift tests, on three suites' tables.

    python -m benchmarks.accuracy.serving

The first target of each set is used. False alarms are counted on random subsets of the target's own
rows. True alarms are counted on 50 random rows, in which one predictive numeric column at a time is
multiplied by each factor, as by a change of unit.
"""

import json
import logging
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import fruda_jax
from fruda_jax.data.columns.cells import Cells
from fruda_jax.data.columns.places import places_in
from fruda_jax.data.columns.schema import Schema
from fruda_jax.data.columns.table import open_table
from fruda_jax.data.comparison import inputs
from fruda_jax.data.comparison.reference import Reference
from fruda_jax.data.readers import open_reader, read_for_prediction
from fruda_jax.lifecycle.drift import baselines, monitor
from fruda_jax.lifecycle.drift.two_sample import compared

SUITES, SIZES, FACTORS, DRAWS = (
    ("sites", "more_sites", "regression"),
    (3, 50, 200),
    (2.2, 10, 1 / 18),
    100,
)


def feed(session: Any, table: pd.DataFrame) -> dict[str, np.ndarray]:
    """Returns an ONNX session's inputs from a table, as a user's server would fill them."""
    headings = json.loads(session.get_modelmeta().custom_metadata_map["columns"])
    found = {}
    for given in session.get_inputs():
        column = table[[headings[given.name]]]
        is_text = "string" in given.type
        found[given.name] = column.fillna("").to_numpy(object) if is_text else column.to_numpy("f4")
    return found


def as_written(path: Path, model: fruda_jax.DomainModel) -> pd.DataFrame:
    """Returns a file's cells under the source's headings, with nothing mended or imputed."""
    if not (schema := Schema.of(model._task)):
        rows = np.load(path)["x"]
        return pd.DataFrame(rows, columns=[*inputs.places(model._task)])
    settings = model._settings.data
    table = open_table(path, settings, schema.features)
    cells, places, frames = Cells(table.mark, settings), places_in(table, schema, settings, {}), []
    for batch in table.batches():
        columns = {}
        for name, at in zip(schema.features, places.features, strict=True):
            values, codes = cells.levels(batch[at])
            is_text = name in schema.levels
            columns[name] = (
                np.array(values, object)[codes] if is_text else cells.numbers(batch[at])[0]
            )
        frames.append(pd.DataFrame(columns))
    return pd.concat(frames)


def onnx_gap(model: fruda_jax.DomainModel, path: Path, folder: Path) -> float:
    """Returns the largest difference between ONNX Runtime's probabilities and the model's.

    For regression it compares the predictions, relative to their mean absolute value.
    """
    import onnxruntime

    model.export(folder)
    session = onnxruntime.InferenceSession(folder / "model.onnx")
    theirs, ours = (
        session.run(None, feed(session, as_written(path, model)))[-1],
        model._outputs_of_files(path)[1],
    )
    if model.is_regression:
        return float(np.abs(theirs - ours[:, 0]).max() / np.abs(ours[:, 0]).mean())
    return float(np.abs(theirs - ours).max())


def alarms(model: fruda_jax.DomainModel, path: Path) -> tuple[list[float], list[float]]:
    """Returns the false-alarm rate for each size, and the detection rate for each factor, in %."""
    rng, task = np.random.default_rng(0), model._task
    samples = read_for_prediction(path, task, model._settings.data)[1]
    rows = baselines.columns_of(samples, task, model._network, model._model)
    weights = monitor.weights_of(task, rows.shape[1])

    def found(size: int, at: int = 0, factor: float = 1.0) -> np.ndarray:
        part = rows[rng.permutation(len(rows))[:size]]
        part[:, at] *= factor
        return np.abs(compared(model._baseline, part, weights)[:4]).any(axis=0)

    false = [100 * np.mean([found(size).any() for _ in range(DRAWS)]) for size in SIZES]
    columns = [
        c for c in Reference.of(task).columns if c.is_telling and c.quantiles and not c.is_coded
    ]
    places = [inputs.places(task)[column.name].start for column in columns]
    true = [
        [found(50, at, factor)[at] for at in places for _ in range(DRAWS // 5)]
        for factor in FACTORS
    ]
    return false, [100 * np.mean(each) if each else np.nan for each in true]


def main() -> None:
    from benchmarks import common

    flags = common.parser(__doc__, "serving").parse_args()
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore", fruda_jax.DataWarning)
    false = [f"false alarms on {size} rows" for size in SIZES]
    common.heading("set", "ONNX's gap", *false, *(f"caught, times {f:.2g}" for f in FACTORS))
    rows = []
    for suite in SUITES:
        for name, about in json.loads((flags.data / suite / "suite.json").read_text())[
            "sets"
        ].items():
            root, (source, site, *_) = flags.data / suite / name, about["domains"].split(",")
            fields = {"data.root": str(root), "domains": f"{source},{site}"}
            fields |= {"data.task": "regression"} if suite == "regression" else {}
            if about["kind"] not in ("table", "spectra") or not root.is_dir():
                continue
            common.run(flags.workdir, name, "folders", fields)
            model = fruda_jax.load_model(flags.workdir / name, site)
            path = open_reader(model._settings.data, 0).entries(site)[0].path
            rows.append(np.concatenate(alarms(model, path)))
            gap = onnx_gap(model, path, flags.workdir / name / "export")
            common.row(name, f"{gap:.0e}", *(f"{value:.0f}" for value in rows[-1]))
    common.row("mean", "", *(f"{value:.1f}" for value in np.nanmean(rows, axis=0)))


if __name__ == "__main__":
    main()
