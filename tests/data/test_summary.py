"""A run says what it understood before it trains."""

import logging

import pandas as pd
import pytest

from tests import helpers

LINES = [
    "kind: table, 3 columns",
    "label column: label",
    "classes (6): 0, 1, 2, 3, 4, 5",
    "left out: patient_id (ids)",
]
SITES = ["lab: 480 training and 120 test rows", "field: 480 training and 120 test rows, unlabelled"]


def frames():
    inputs, labels = helpers.cloud(0)
    table = pd.DataFrame(inputs, columns=["u", "v", "w"]).assign(patient_id=range(len(inputs)))
    return {"lab": table.assign(label=labels), "field": table}


def test_in_python(tmp_path, caplog):
    with caplog.at_level(logging.INFO, "fruda_jax"):
        helpers.run(tmp_path, frames())
    assert "\n".join(caplog.messages).splitlines()[:6] == LINES + SITES


@pytest.mark.slow
def test_once_among_several_processes(tmp_path):
    for name, table in frames().items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    flags = helpers.flags(tmp_path, tmp_path / "run", "lab,field")
    lines = helpers.command(*flags, "--processes=2").splitlines()
    assert [line for line in lines if line in LINES] == LINES
    assert all(lines.index(site) > lines.index(LINES[-1]) for site in SITES)
