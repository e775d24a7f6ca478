import csv
import io
import json

import jax
import numpy as np
import pandas as pd
import pytest
from PIL import Image
from safetensors import safe_open
from safetensors.numpy import load_file

from fruda_jax import UserError, load_model, main, predict
from fruda_jax.runs.csv_text import csv_text
from tests.helpers import cloud, command, domain, flags, run

CLASSES = ["=flat", "upright, é"]


def bars(count, seed):
    rng = np.random.default_rng(seed)
    labels = np.arange(count) % 2
    images = rng.integers(60, size=(count, 20, 20, 3), dtype=np.uint8)
    for image, label, place in zip(images, labels, rng.integers(5, 13, count), strict=True):
        (image.swapaxes(0, 1) if label else image)[place : place + 3] = 255
    return images, labels


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bars")
    for seed, site in enumerate(["lab", "field"]):
        for index, (image, label) in enumerate(zip(*bars(100, seed), strict=True)):
            path = folder / site / (CLASSES[label] if site == "lab" else "") / f"{index:03}.png"
            path.parent.mkdir(parents=True, exist_ok=True)
            Image.fromarray(image).save(path)
    main.main(flags(folder, folder / "run", "lab,field", model__width=4, adapt__steps=64))
    return folder


@pytest.mark.slow
def test_predict_labels_an_unlabelled_folder(folder):
    output = command(
        f"--workdir={folder}/run", "--domain=field", folder / "field", module="predict"
    )
    header, *rows = csv.reader(io.StringIO(output))
    assert header == ["path", "label", "confidence"]
    assert [label for _, label, _ in sorted(rows)] == ["'=flat", "upright, é"] * 50


@pytest.mark.slow
def test_predict_files_takes_one_path(folder):
    model, path = load_model(folder / "run", "field"), folder / "field" / "001.png"
    assert (
        model.predict_files(str(path)) == model.predict_files(path) == model.predict_files([path])
    )
    assert model.predict_files(str(path))[0][:2] == (str(path), CLASSES[1])


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")
    for name, drift in ("lab", 0), ("field", 0.2):
        inputs, labels = cloud(drift)
        frame = pd.DataFrame(inputs, columns=["z", "a", "m"]).assign(label=labels)
        frame.insert(1, "patient_id", [f"{row:04}" for row in range(len(frame))])
        frame.to_csv(folder / f"{name}.csv", index=False)
    main.main(flags(folder, folder / "run", "lab,field"))
    return folder


def test_predict_gives_every_probability_and_carries_an_id(tables, capsys):
    arguments = [f"--workdir={tables}/run", "--domain=field", f"{tables}/field.csv"]
    predict.main([*arguments, "--probabilities", "--id_column=patient_id"])
    found = pd.read_csv(io.StringIO(capsys.readouterr().out), dtype={"patient_id": str})
    given = pd.read_csv(tables / "field.csv", dtype={"patient_id": str})
    shares = [f"p_{label}" for label in range(6)]
    assert list(found) == ["path", "label", "confidence", "patient_id", *shares]
    assert found.patient_id.equals(given.patient_id) and np.mean(found.label == given.label) > 0.95
    expected = load_model(tables / "run", "field").probabilities(given)
    np.testing.assert_allclose(found[shares], expected, atol=1e-5)
    with pytest.raises(UserError, match="has no column 'patient'"):
        predict.main([*arguments, "--id_column=patient"])


def test_an_export_lists_the_columns_in_the_programs_order(tables, tmp_path):
    model, frame = load_model(tables / "run", "field"), pd.read_csv(tables / "field.csv")
    model.export(tmp_path)
    with safe_open(tmp_path / "model.safetensors", "np") as file:
        columns = json.loads(file.metadata()["task"])["preprocessing"]["columns"]
    exported = jax.export.deserialize(bytearray((tmp_path / "model.jaxexport").read_bytes()))
    found = exported.call(frame[columns].to_numpy(np.float32))
    np.testing.assert_allclose(found, model.probabilities(frame), atol=1e-5)


@pytest.mark.slow
def test_exports_give_equal_outputs(folder, tmp_path):
    model, (images, _) = load_model(folder / "run", "field"), bars(7, 5)
    model.export(tmp_path)
    exported = jax.export.deserialize(bytearray((tmp_path / "model.jaxexport").read_bytes()))
    np.testing.assert_allclose(exported.call(images), model.probabilities(images), atol=1e-5)

    from flax.traverse_util import unflatten_dict

    from fruda_jax.models.network import Model

    restored = Model(**unflatten_dict(load_file(tmp_path / "model.safetensors"), sep="/"))
    np.testing.assert_allclose(
        model._network.infer(restored, images)[1], exported.call(images), atol=1e-5
    )


@pytest.mark.slow
def test_an_unknown_domain_lists_the_known_ones(folder):
    with pytest.raises(UserError, match="It has: lab, field"):
        load_model(folder / "run", "feld")


@pytest.mark.slow
def test_a_users_encoder_and_objective(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import flax.linen as nn\n"
        "from fruda_jax.algorithms.objectives import adda\n"
        "OBJECTIVE = adda.OBJECTIVE._replace(mapping_loss=lambda s: ((s - 1) ** 2).mean())\n"
        "class Mine(nn.Module):\n"
        "    @nn.compact\n"
        "    def __call__(self, x):\n"
        "        return nn.tanh(nn.Dense(24)(3 * x))\n"
    )
    encoder, data = f"{tmp_path}/mine.py:Mine", {"a": domain(0), "b": domain(0.2)}
    run(tmp_path / "run", data, model__encoder=encoder, adapt__objective=f"{tmp_path}/mine.py")
    with pytest.raises(UserError, match="never runs code"):
        load_model(tmp_path / "run", "b")
    inputs, labels = cloud(0.2, seed=2)
    predicted = load_model(tmp_path / "run", "b", encoder=encoder).predict(inputs)
    assert np.mean(np.array(predicted, int) == labels) > 0.95


def test_formulas_stay_text_and_numbers_stay_numbers():
    cells = ["=1+1", "+a", "-a", "@a", " =a", "-30", "a\rb", 1.5]
    (row,) = csv.reader(io.StringIO(csv_text([cells]), newline=""))
    assert row == ["'=1+1", "'+a", "'-a", "'@a", "' =a", "-30", "a\rb", "1.5"]
