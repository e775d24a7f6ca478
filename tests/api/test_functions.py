"""The forms that `run(data=...)` takes, and the examples of docs/usage.md."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import fruda_jax
from fruda_jax import UserError
from tests.helpers import ROOT, SMALL, cloud, run


def frame(drift, labelled=True):
    inputs, labels = cloud(drift)
    table = pd.DataFrame(inputs, columns=["a", "b", "c"])
    return table.assign(label=labels) if labelled else table


def test_bare_frames_match_by_name_under_awkward_names(tmp_path):
    names = [2020, "Leeds, UK", "c:\\", 7]
    shuffled = frame(0.1)[["c", "label", "b", "a"]]
    data = dict(zip(names, [frame(0), shuffled, frame(0.1, False), frame(0.1)], strict=True))
    results = run(tmp_path, data)
    assert [target["name"] for target in results["targets"]] == ["Leeds, UK", "c:\\", "7"]
    assert results["targets"][0]["accuracy"] > 95 and results["targets"][1]["accuracy"] is None
    assert run(tmp_path, data) == results
    for name in names:
        predicted = fruda_jax.load_model(tmp_path, name).predict(shuffled)
        assert np.mean(np.array(predicted, int) == shuffled.label) > 0.95


def test_pairs_and_sparse_matrices(tmp_path):
    inputs, labels = cloud(0.1)
    results = run(tmp_path, {"a": cloud(0), "b": (sparse.csr_matrix(inputs), labels)})
    assert results["mean_accuracy"] > 95


def test_one_frame_with_a_column_of_sites(tmp_path):
    both = pd.concat([frame(0).assign(site="lab"), frame(0.1).assign(site="a, b")])
    with pytest.raises(UserError, match=r"data\.domain_column"):
        fruda_jax.run(tmp_path, data=both)
    results = fruda_jax.run(tmp_path, data=both, overrides=SMALL | {"data.domain_column": "site"})
    assert (results["source"]["name"], results["targets"][0]["name"]) == ("lab", "a, b")
    assert results["mean_accuracy"] > 95


def test_names_that_are_equal_as_text_are_refused(tmp_path):
    with pytest.raises(UserError, match="names '1' twice"):
        run(tmp_path, {1: cloud(0), "1": cloud(0.1)})


def test_the_examples_in_the_docs_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in re.findall(r"```python\n(.*?)```", (ROOT / "docs/usage.md").read_text(), re.S):
        exec(example, names)
    assert np.mean(names["predicted"] == names["truth"]) > 0.9
    assert np.mean(np.array(names["model"].predict(names["clinic"])) == names["truth"]) > 0.9
