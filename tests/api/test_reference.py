"""What the reference pages are made from: the public docstrings, and the keys of the results."""

import doctest
import inspect
import json
import pickle
import re

import numpy as np
import pytest

import fruda_jax
from fruda_jax.api.run_results import KEYS_OF_A_RUN, KEYS_OF_A_SITE
from tests import helpers
from tests.cohorts import HORIZON, cohort

PUBLIC = [name for name in fruda_jax.__all__ if name not in ("UserError", "DataWarning")]


def with_methods(public):
    """In the order of the source, since a method's example continues its class's."""
    owners = [own for own in getattr(public, "__mro__", ()) if "fruda_jax" in own.__module__]
    members = [pair for owner in owners for pair in vars(owner).items()]
    return [public, *(own for name, own in members if inspect.isfunction(own) and name[0] != "_")]


@pytest.mark.parametrize("name", PUBLIC)
def test_all_that_is_public_has_its_parameters_its_result_and_an_example(name):
    for own in with_methods(getattr(fruda_jax, name)):
        text = inspect.getdoc(own)
        assert ">>> " in text and "+SKIP" not in text, own
        if name in ("DomainModel", "RunResults") and inspect.isclass(own):
            continue  # the user does not build these
        headings = re.findall(r"^(\w+(?:, \w+)*)\n    ", text, re.MULTILINE)
        assert set(inspect.signature(own).parameters) <= {"self", *", ".join(headings).split(", ")}
        if inspect.isfunction(own) and own.__annotations__["return"] is not None:
            assert "Returns\n---" in text, own


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_the_examples_run(name, tmp_path, monkeypatch, seeded_noise):
    monkeypatch.chdir(tmp_path)
    public = getattr(fruda_jax, name)
    text = "\n\n".join(map(inspect.getdoc, with_methods(public)))
    example = doctest.DocTestParser().get_doctest(text, {name: public, "np": np}, name, name, 0)
    failed, tried = doctest.DocTestRunner().run(example)
    assert tried and not failed


@pytest.mark.slow
@pytest.mark.parametrize(
    "fields",
    [
        HORIZON | {"labelled": "b", "use_target_labels": True},
        {"data.task": "regression", "data.label_column": "time", "privacy.epsilon": 8},
    ],
)
def test_every_key_of_the_results_is_described(fields, tmp_path, seeded_noise):
    data = {name: cohort(at, 300) for at, name in enumerate(["a", "b", "<c>"])}
    results = fruda_jax.run(tmp_path, data=data, overrides=fields)
    keys = {key for site in (results["source"], *results["targets"]) for key in site}
    assert keys <= KEYS_OF_A_SITE.keys()
    means = {f"mean_{key}" for key in KEYS_OF_A_SITE}
    assert results.keys() <= KEYS_OF_A_RUN.keys() | means

    assert json.loads(json.dumps(results)) == helpers.results(tmp_path)
    assert pickle.loads(pickle.dumps(results)) == results
    assert "&lt;c&gt;" in results._repr_html_() and "<c>" not in results._repr_html_()
    model = fruda_jax.load_model(tmp_path, "b")
    assert re.fullmatch(rf"<DomainModel of 'b': .*, expected .*\d.*, {model.verdict}>", repr(model))
