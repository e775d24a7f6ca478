"""ONNX Runtime gives what `predict` gives."""

import json
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import onnx
import pytest
from onnx.reference import ReferenceEvaluator

import fruda_jax
from benchmarks.accuracy.serving import feed
from fruda_jax.data.domain import Task
from fruda_jax.models import encoders
from fruda_jax.models.network import Network
from fruda_jax.runs.onnx.graph import Graph
from fruda_jax.runs.onnx.model import onnx_model
from fruda_jax.runs.onnx.primitives import Untranslatable, translated
from tests.data.comparison.wards import ward
from tests.instruments import sensors

onnxruntime = pytest.importorskip("onnxruntime")

WITHOUT_JAX = """
import json, sys, numpy, onnxruntime
rows = json.load(sys.stdin)
feed = {k: numpy.array(v, object if isinstance(v[0][0], str) else "f4") for k, v in rows.items()}
found = onnxruntime.InferenceSession(sys.argv[1]).run(["label", "probabilities"], feed)
assert not {"jax", "fruda_jax"} & sys.modules.keys()
print(json.dumps([each.tolist() for each in found]))
"""


def served(model, table, folder):
    model.export(folder)
    session = onnxruntime.InferenceSession(folder / "model.onnx")
    return session.run(None, feed(session, table))


def in_a_site_s_way(table):
    rows = np.arange(len(table))
    return table.assign(
        glucose=table.glucose / 18.016,
        sex=table.sex.map({"Male": "m", "Female": "w"}).where(rows % 11 > 0),
        age=table.age.where(rows % 7 > 0, -999),
    )


def test_a_table_s_gaps_categories_mends_and_cut_are_inside_and_need_no_jax(tmp_path):
    def spoilt(seed, count):
        table, rows = ward(seed, count), np.arange(count)
        unit = np.array(["Zürich (a.*)", "3", "day  care"])[rows % 3]
        return table.assign(
            pulse=table.pulse.where((table.label == "ill") | (rows % 9 == 0)), probabilities=unit
        )

    fields = {"data.mends": "field:sex:m=Male,w=Female", "data.missing": "-999"}
    data = {"lab": spoilt(0, 400), "field": in_a_site_s_way(spoilt(1, 300))}
    with pytest.warns(fruda_jax.DataWarning, match="glucose"):
        fruda_jax.run(tmp_path / "run", data=data, overrides=fields)
    model = fruda_jax.load_model(tmp_path / "run", "field").with_cut("ill", threshold=0.001)
    assert model._task.marked_gaps == ["pulse"]
    new = in_a_site_s_way(spoilt(2, 100))
    new.loc[:5, "probabilities"] = [
        " ZU\u0308RICH (A.*) ",
        "03.0",
        "Day care",
        "other",
        "N/A",
        "-999",
    ]
    model.export(tmp_path)
    rows = feed(onnxruntime.InferenceSession(tmp_path / "model.onnx"), new)
    text = json.dumps({name: column.tolist() for name, column in rows.items()})
    command = [sys.executable, "-c", WITHOUT_JAX, str(tmp_path / "model.onnx")]
    labels, probabilities = json.loads(subprocess.check_output(command, input=text, text=True))
    np.testing.assert_allclose(np.log(probabilities), np.log(model.probabilities(new)), atol=1e-3)
    assert labels == model.predict(new) != [model.classes[at] for at in np.argmax(probabilities, 1)]


def test_a_regressor_gives_its_value(tmp_path):
    data = {name: sensors(at).rename(columns={"hum": "value"}) for at, name in enumerate("ab")}
    fruda_jax.run(tmp_path / "run", data=data)
    model = fruda_jax.load_model(tmp_path / "run", "b")
    np.testing.assert_allclose(
        served(model, data["a"], tmp_path)[0], model.predict(data["a"]), 1e-4
    )


def test_a_user_s_own_scores_pass_through(tmp_path):
    data = {name: ward(at) for at, name in enumerate("ab")}
    data = {k: t.assign(risk=((t.glucose - 90) / 40).clip(0, 1)) for k, t in data.items()}
    fruda_jax.run(tmp_path / "run", data=data, overrides={"data.score_column": "risk"})
    found = served(fruda_jax.load_model(tmp_path / "run", "b"), data["b"], tmp_path)
    np.testing.assert_allclose(found[1][:, 0], data["b"].risk, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("encoder", "kind", "shape"),
    [
        (encoders.LeNet(4, 8), "image", (28, 28, 1)),
        (encoders.LeNet(4, 8, True, True, True), "image", (16, 48, 3)),
        (encoders.DigitsNet(), "image", (32, 32, 3)),
        (encoders.Mic2MicNet(), "audio", (98, 32, 1)),
        (encoders.Perceptron(8, True, 0.1), "features", (5,)),
    ],
)
def test_every_encoder_takes_what_the_jax_program_takes(encoder, kind, shape):
    rng, network = np.random.default_rng(0), Network(encoder, 3)
    samples = rng.integers(256, size=(5, *shape)).astype(
        np.uint8 if kind == "image" else np.float32
    )
    model = network.init(np.zeros(2, np.uint32), samples)
    content = onnx_model(network, model, Task(kind, shape, ("a", "b", "c")), None, (), {})
    session = onnxruntime.InferenceSession(content)
    assert "model.jaxexport" in session.get_modelmeta().custom_metadata_map["input"]
    found = session.run(["probabilities"], {"samples": samples})[0]
    np.testing.assert_allclose(found, network.infer(model, samples)[1], atol=1e-4)


def test_an_operation_that_is_not_translated_is_named():
    with pytest.raises(Untranslatable, match="cumsum"):
        translated(Graph(), lambda x: jax.nn.gelu(jnp.cumsum(x, 1)), "x", np.float32, (3,))


def test_the_reference_evaluator_takes_the_model_and_odd_spellings_of_a_category(tmp_path):
    fruda_jax.run(tmp_path / "run", data={"lab": ward(0), "field": ward(1)})
    model, new = fruda_jax.load_model(tmp_path / "run", "field"), ward(2, 6)
    new["sex"] = ["\ufeffMale", "Male\u200b", "\uff2dale", " fe\uff4dALE\u3000", "other", "Male"]
    runtime = served(model, new, tmp_path)[1]
    graph = onnx.load(tmp_path / "model.onnx")
    onnx.checker.check_model(graph, full_check=True)
    assert all(name.isidentifier() for node in graph.graph.node for name in node.output)
    rows = feed(onnxruntime.InferenceSession(tmp_path / "model.onnx"), new)
    for found in runtime, ReferenceEvaluator(graph).run(["probabilities"], rows)[0]:
        np.testing.assert_allclose(np.log(found), np.log(model.probabilities(new)), atol=1e-3)
