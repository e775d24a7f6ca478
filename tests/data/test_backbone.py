import dataclasses
import json

import jax
import numpy as np
import pytest
from safetensors.numpy import save_file

from fruda_jax.data.readers import open_reader, read_for_prediction, samples_from_arrays
from fruda_jax.data.settings import DataSettings
from fruda_jax.frontends import resnet
from fruda_jax.models.pretrained import WEIGHTS, Checkpoint
from fruda_jax.models.resnet import LastBlock, last_block_params
from fruda_jax.models.resnet_weights import load_params
from fruda_jax.runtime.errors import UserError

TIMM, MICROSOFT = "timm/resnet50.a1_in1k", "microsoft/resnet-50"
IMAGE = (np.arange(64 * 64 * 3).reshape(1, 64, 64, 3) ** 2 // 97 % 256).astype(np.uint8)
# What timm's PyTorch model gives for IMAGE: the largest outputs by position, and the sum of all.
TORCH_LARGEST = {1815: 10.46225, 833: 6.25467, 790: 5.60197, 2014: 5.59338}
TORCH_SUM = 207.0276


@pytest.fixture(scope="module")
def weights():
    try:
        return {name: Checkpoint(name, "").file(WEIGHTS) for name in (TIMM, MICROSOFT)}
    except UserError as error:
        pytest.skip(str(error))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["features", "feature_map"])
def test_outputs_equal_pytorchs(weights, everything, kind):
    settings = DataSettings(image_size=64)
    task = resnet.task((), dataclasses.replace(settings, image_input=kind))
    outputs = everything(samples_from_arrays(IMAGE, task, settings))
    assert outputs.shape == (1, *task.shape)
    tolerance = 1e-4
    if kind == "feature_map":
        assert outputs.dtype == np.float16
        apply = jax.jit(LastBlock().apply)
        outputs, tolerance = np.asarray(apply({"params": last_block_params(TIMM)}, outputs)), 5e-3
    assert outputs[0, list(TORCH_LARGEST)] == pytest.approx(list(TORCH_LARGEST.values()), tolerance)
    assert outputs.sum() == pytest.approx(TORCH_SUM, tolerance)


def test_both_checkpoints_hold_the_same_network(weights):
    jax.tree.map(np.testing.assert_array_equal, load_params(TIMM), load_params(MICROSOFT))


def test_photographs_use_the_backbone_and_no_path_leaves_the_node(tmp_path, weights, write_classes):
    write_classes(tmp_path / "a", images=np.zeros((2, 65, 40), np.uint8))
    settings = DataSettings(root=str(tmp_path), backbone=str(weights[TIMM].parent))
    task = open_reader(settings, 0).task("a")
    assert (task.kind, task.shape, task.preprocessing["image_size"]) == ("features", (2048,), 224)
    assert "/" not in json.dumps(dataclasses.asdict(task))
    with pytest.raises(UserError, match="same backbone on every node"):
        open_reader(dataclasses.replace(settings, backbone=MICROSOFT), 0).domain("a", task)


def test_outputs_are_computed_once(
    tmp_path, weights, write_classes, load, pairs, everything, monkeypatch
):
    fields = {"image_input": "features", "image_size": 32}
    files = write_classes(tmp_path / "first" / "a")
    first = load(tmp_path / "first", **fields)
    monkeypatch.delattr("fruda_jax.frontends.batching.Batched.__call__")
    write_classes(tmp_path / "moved" / "a", "{label}/copy {index}.bmp")
    fewer = load(tmp_path / "moved", train_size=3, **fields)
    assert np.array_equal(fewer.x, first.x[[0, 1, 2, 8, 9]])
    _, predicted = read_for_prediction(files, first.task, first.settings)
    assert pairs(everything(predicted), [0, 1] * 5) == pairs(first.x, first.y)


def test_wrong_weights_are_named(tmp_path):
    with pytest.raises(UserError, match=r"no model\.safetensors"):
        load_params(str(tmp_path))
    save_file({"conv1.weight": np.zeros((8, 3, 3, 3), np.float32)}, tmp_path / "model.safetensors")
    with pytest.raises(UserError, match="does not hold a ResNet-50"):
        load_params(str(tmp_path))
