"""Pretrained networks that train: their maths, their parts, their precision and their devices."""

import re

import jax
import numpy as np
import pytest
from flax.traverse_util import flatten_dict
from jax._src.cudnn import fused_attention_stablehlo
from scipy.special import softmax

from fruda_jax import frontends
from fruda_jax.algorithms.self_training.augmentation import Augmentation, augment
from fruda_jax.algorithms.training import sgd, supervised
from fruda_jax.data.readers import samples_from_arrays
from fruda_jax.data.settings import DataSettings
from fruda_jax.models import attention, resnet
from fruda_jax.models.backbones import backbone
from fruda_jax.models.encoders import Perceptron
from fruda_jax.models.network import Network
from fruda_jax.models.pretrained import WEIGHTS, Checkpoint
from fruda_jax.runtime.errors import UserError
from tests.data.test_backbone import IMAGE, TORCH_LARGEST, TORCH_SUM

# What PyTorch gives for IMAGE from ResNet-18's weights: the largest outputs, and the sum of all.
TORCH_18, TORCH_18_SUM = {385: 4.44664, 41: 3.27979, 229: 2.57956, 108: 2.36369}, 50.0275
KEY = np.zeros(2, np.uint32)
NAMES = {
    "resnet18": "timm/resnet18.a1_in1k",
    "resnet50": "timm/resnet50.a1_in1k",
    "dinov2-small": "facebook/dinov2-small",
}


def features(architecture, image, trained="all", precision="auto"):
    checkpoint = Checkpoint(NAMES[architecture], "")
    try:
        checkpoint.file(WEIGHTS)
    except UserError as error:
        pytest.skip(str(error))
    network = Network(backbone(architecture, trained, precision), 2)
    variables = network.backbone.pretrained(checkpoint, image.shape[1])
    assert jax.tree.map(np.shape, variables) == jax.tree.map(
        np.shape, blank(network, image).encoder
    )
    return np.asarray(jax.jit(network.embed)(variables, image / np.float32(255)))[0]


def blank(network, images):
    return jax.eval_shape(network.init, KEY, images)


@pytest.mark.slow
def test_resnet50_equals_pytorchs():
    found = features("resnet50", IMAGE, "last_block")
    assert found[list(TORCH_LARGEST)] == pytest.approx(list(TORCH_LARGEST.values()), 1e-4)
    assert found.sum() == pytest.approx(TORCH_SUM, 1e-4)


@pytest.mark.slow
def test_resnet18_equals_pytorchs_and_bfloat16_comes_close():
    found = features("resnet18", IMAGE)
    assert found[list(TORCH_18)] == pytest.approx(list(TORCH_18.values()), 1e-4)
    assert found.sum() == pytest.approx(TORCH_18_SUM, 1e-4)
    rounded = features("resnet18", IMAGE, precision="bfloat16")
    assert 1e-4 < np.linalg.norm(rounded - found) / np.linalg.norm(found) < 0.1


@pytest.mark.slow
def test_dinov2_equals_the_frozen_front_end():
    found, settings = features("dinov2-small", IMAGE, "norms"), DataSettings(image_size=64)
    frozen = samples_from_arrays(IMAGE, frontends.task_for("photos", (), settings), settings)
    np.testing.assert_allclose(found, frozen[np.arange(1)][0], atol=1e-3)


def assert_same_values_and_gradients(operation, *arrays):
    def run(layout, x, *others):
        def weighted_sum(x, *others):
            y = jax.numpy.moveaxis(
                operation(layout)(layout.of_images(x), *others), layout.batch_axis, 0
            )
            return (y * np.cos(np.arange(y.size)).reshape(y.shape)).sum(), y

        return jax.grad(weighted_sum, range(len(arrays)), has_aux=True)(x, *others)

    found, wanted = (
        jax.tree.leaves(jax.jit(run, static_argnums=0)(layout, *arrays))
        for layout in (resnet.PIXEL_MAJOR, resnet.NATIVE)
    )
    for own, xlas in zip(found, wanted, strict=True):
        np.testing.assert_allclose(own, xlas, atol=1e-4 * np.abs(xlas).max())


@pytest.mark.parametrize(
    ("side", "stride", "size", "channels"),
    [
        (1, 2, (9, 8), 8),
        (3, 1, (7, 8), 8),
        (3, 1, (3, 5), 8),
        (3, 1, (2, 2), 8),
        (3, 2, (9, 8), 8),
        (3, 2, (2, 5), 8),
        (7, 2, (9, 8), 3),
    ],
)
def test_the_convolution_for_cpus_is_xlas(side, stride, size, channels):
    rng, shapes = np.random.default_rng(side), [(2, *size, channels), (side, side, channels, 4)]
    options = (stride,) * 2, [(side // 2, side // 2)] * 2, None, None, ("NHWC", "HWIO", "NHWC")
    assert_same_values_and_gradients(
        lambda layout: lambda x, kernel: layout.convolve(x, kernel, *options),
        *(np.float32(rng.normal(size=shape)) for shape in shapes),
    )


def test_the_pooling_for_cpus_is_xlas_also_among_ties():
    x = np.float32(np.random.default_rng(0).integers(-5, 0, size=(2, 9, 8, 3)))
    assert_same_values_and_gradients(lambda layout: layout.max_pool, x)


@pytest.mark.parametrize(
    ("architecture", "trained", "count"),
    [
        ("resnet18", "all", 11_176_512),  # torchvision's, less its classifier
        ("resnet18", "last_block", 2 * (9 * 512**2 + 2 * 512)),
        ("resnet18", "norms", 9_600),
        ("resnet50", "all", 23_508_032),
        ("dinov2-small", "norms", 25 * 2 * 384),
    ],
)
def test_only_the_named_parts_are_parameters(architecture, trained, count):
    encoder = blank(Network(backbone(architecture, trained, "auto"), 2), IMAGE).encoder
    assert sum(leaf.size for leaf in jax.tree.leaves(encoder["params"])) == count


@pytest.mark.parametrize(
    ("architecture", "product"), [("resnet18", "convolution"), ("dinov2-small", "dot_general")]
)
def test_for_cuda_a_step_lowers_to_bfloat16_with_float32_weights(
    architecture, product, monkeypatch
):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    network = Network(backbone(architecture, "all", "auto"), 3)
    recipe = sgd.Recipe(network, IMAGE.shape[1:], 1e-3, parts=("encoder", "classifier"))
    state = jax.eval_shape(lambda model: sgd.init(recipe, model), blank(network, IMAGE))
    data = np.zeros((2, 4, *recipe.shape), np.uint8), np.zeros((2, 4, 3), np.float32)
    traced = jax.jit(lambda state: sgd.steps(recipe, supervised.loss, state, KEY, data)).trace(
        state
    )
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    types = re.findall(rf"stablehlo\.{product}.*x(\w+)>$", text, re.MULTILINE)
    assert types.count("bf16") > 50 and types.count("bf16") > 10 * types.count("f32")
    assert "callback" not in text
    assert {leaf.dtype.name for leaf in jax.tree.leaves(traced.out_info[0].model)} == {"float32"}


def test_attention_is_fused_on_a_gpu_whose_cudnn_can_and_plain_on_any_other(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    x = jax.ShapeDtypeStruct((4, 257, 6, 64), jax.numpy.bfloat16)

    def lowered():
        gradient = jax.grad(lambda x: attention.attend(x, x, x).astype(float).sum())
        return jax.jit(gradient).trace(x).lower(lowering_platforms=("cuda",)).as_text()

    assert "cudnn" not in lowered()
    monkeypatch.setattr(attention, "has_fused_kernel", lambda shape: True)
    monkeypatch.setattr(fused_attention_stablehlo, "check_cudnn_version", lambda: 91200)
    calls = re.findall(r"custom_call @[\w\"]*cudnn\$(\w+)", lowered())
    assert sorted(calls) == ["fmhaSoftmax", "fmhaSoftmaxBackward"]


def test_the_token_that_is_added_for_the_fused_kernel_changes_nothing():
    query, key, value = np.float32(np.random.default_rng(0).normal(size=(3, 2, 5, 3, 4)))
    weights = softmax(np.einsum("bqhc,bkhc->bhqk", query, key) / 2, axis=3)
    wanted = np.einsum("bhqk,bkhc->bqhc", weights, value)
    np.testing.assert_allclose(
        jax.jit(attention._fused, static_argnums=3)(query, key, value, "xla"), wanted, atol=1e-5
    )


def test_clipping_decay_and_the_encoders_share_follow_their_formulas():
    x, rng = np.float32(np.eye(4)), np.random.default_rng(0)
    network = Network(Perceptron(5, False, 0.0), 3)
    options = {"encoder_share": 0.1, "weight_decay": 0.3, "clip": 2.0, "momentum": 0.0}
    recipe = sgd.Recipe(network, (4,), 0.5, ("encoder", "classifier"), "sgd", **options)
    state = sgd.init(recipe, network.init(KEY, x))
    before = sgd.trainable(recipe, state.model)
    gradients = jax.tree.map(lambda w: np.float32(rng.normal(size=w.shape)), before)
    after = flatten_dict(sgd.trainable(recipe, sgd.descend(recipe, state, gradients).model))
    norm = np.sqrt(sum(np.square(leaf).sum() for leaf in jax.tree.leaves(gradients)))
    for path, w in flatten_dict(before).items():
        step = flatten_dict(gradients)[path] * 2 / norm + 0.3 * w * (path[-1] == "kernel")
        rate = 0.05 if path[0] == "encoder" else 0.5
        np.testing.assert_allclose(after[path], w - rate * step, atol=1e-6)


def test_a_crop_is_a_window_of_the_image_and_a_flip_its_mirror():
    ramps = np.float32(np.stack([*np.mgrid[0:1:20j, 0:1:30j], np.ones((20, 30))], axis=-1))
    batch, key = np.tile(ramps, (200, 1, 1, 1)), jax.random.key(0)
    np.testing.assert_allclose(
        augment(key, batch, Augmentation(flip=1)), batch[:, :, ::-1], atol=1e-5
    )
    found = np.asarray(augment(key, batch, Augmentation(crop=0.3, flip=0.5)))
    heights, widths = found[:, -1, 0, 0] - found[:, 0, 0, 0], found[:, 0, -1, 1] - found[:, 0, 0, 1]
    assert 0.7 <= heights.min() < 0.72 and 0.98 < heights.max() <= 1
    assert abs(widths).min() >= 0.7 and 0.4 < np.mean(widths < 0) < 0.6
    np.testing.assert_allclose(found[..., 2], 1, atol=1e-5)  # nothing comes from outside
    np.testing.assert_allclose(np.diff(found[:, :, 0, 0], 2), 0, atol=1e-5)


def test_a_change_of_colour_keeps_grey_images_grey_and_in_range():
    grey = np.float32(np.random.default_rng(0).uniform(size=(50, 8, 8, 1)).repeat(3, axis=3))
    found = np.asarray(augment(jax.random.key(0), grey, Augmentation(colour=0.3)))
    assert np.ptp(found, axis=3).max() < 1e-6 and 0 <= found.min() < found.max() <= 1
    assert (found.mean((1, 2, 3)) / grey.mean((1, 2, 3))).std() > 0.1
