"""Whole runs that train a ResNet-18, on small pictures."""

import json

import jax
import numpy as np
import pytest
from flax.serialization import msgpack_restore
from PIL import Image

import fruda_jax
from fruda_jax import UserError
from tests.helpers import command, weights

pytestmark = pytest.mark.usefixtures("resnet")
BRIEF = {
    "data.backbone": "timm/resnet18.a1_in1k",
    "data.image_size": 32,
    "model.train": "last_block",  # quick to compile
    "source.steps": 24,
    "source.batch": 8,
    "source.anneal": False,
    "adapt.steps": 8,
    "adapt.batch": 8,
    "trust.fallback": False,
}
SCORED = {"data.image_size": 64, "data.test_fraction": 0}


def stripes(contrast, count=64):
    """Upright or level, in noise."""
    rng, labels = np.random.default_rng(contrast), np.arange(count) % 2
    waves = np.sin(np.mgrid[:32, :32] * 0.8)[labels, ..., None]
    return np.uint8(128 + contrast * waves + rng.normal(0, 4, (count, 32, 32, 3))), labels


@pytest.fixture(scope="module")
def photos(shared_data):
    """For accuracy. Under made-up pictures' own statistics, the network amplifies their noise."""

    def of(domain):
        root = shared_data("office_caltech/images") / domain
        files = [f for name in ("bike", "mug") for f in sorted((root / name).iterdir())[:40]]
        images = [Image.open(file).convert("RGB").resize((64, 64)) for file in files]
        return np.array(images), np.arange(80) // 40

    return {"a": of("amazon"), "b": of("Caltech")}


def run(workdir, data, **fields):
    return fruda_jax.run(workdir, config="folders:finetune", data=data, overrides=BRIEF | fields)


@pytest.mark.slow
def test_it_adapts_over_dils_keeps_its_frozen_weights_and_exports(photos, tmp_path):
    found = run(tmp_path / "w", photos, **SCORED)
    assert found["mean_auc"] > 75 and found["traffic_bytes"]["sync"]
    first, second = (fruda_jax.load_model(tmp_path / "w", site) for site in "ab")
    for part, is_same in ("frozen", True), ("params", False), ("batch_stats", False):
        same = jax.tree.map(np.array_equal, first._model.encoder[part], second._model.encoder[part])
        assert set(jax.tree.leaves(same)) == {is_same}
    second.export(tmp_path / "out")
    wanted = second.probabilities(images := photos["b"][0][::16])
    program = jax.export.deserialize(bytearray((tmp_path / "out/model.jaxexport").read_bytes()))
    np.testing.assert_allclose(program.call(images), wanted, atol=1e-4)
    session = pytest.importorskip("onnxruntime").InferenceSession(tmp_path / "out/model.onnx")
    (served,) = session.run(["probabilities"], {session.get_inputs()[0].name: images})
    np.testing.assert_allclose(served, wanted, atol=1e-3)


@pytest.mark.slow
def test_a_packet_holds_the_parts_that_trained_and_a_baseline_adapts_from_it(photos, tmp_path):
    fields = SCORED | {"model.train": "norms"}
    packet, options = (
        tmp_path / "a.json",
        {"config": "folders:finetune", "overrides": BRIEF | fields},
    )
    fruda_jax.share_model(tmp_path / "a", packet, data=photos["a"], **options)
    stored = json.loads(packet.read_text())
    assert stored["format"] == 4 and set(stored["model"]["encoder"]) == {"params", "batch_stats"}
    assert packet.stat().st_size < 4e5 and "no privacy" in fruda_jax.describe_packet(packet)
    own = {"adapt.method": "tent", "adapt.steps": 8, "adapt.batch": 8, "adapt.encoder_rate": 2e-4}
    found = fruda_jax.adapt_model(
        tmp_path / "b", packet, data=photos["b"], overrides=own | {"data.test_fraction": 0}
    )
    assert found["mean_auc"] > 75
    stored["task"]["preprocessing"]["architecture"] = "resnet9000"
    packet.write_text(json.dumps(stored))
    with pytest.raises(UserError, match="its network is unknown"):
        fruda_jax.describe_packet(packet)


def test_a_packet_that_would_be_too_large_is_refused_before_training(tmp_path):
    options = {"config": "folders:finetune", "overrides": BRIEF | {"model.train": "all"}}
    with pytest.raises(UserError, match=r"about 156 MB.*model\.train=last_block"):
        fruda_jax.share_model(tmp_path / "a", tmp_path / "a.json", data=stripes(90), **options)
    assert not weights(tmp_path / "a")


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"lipschitz.limit": 8.0}, "needs lipschitz.limit=0"),
        ({"data.kind": "pixels"}, "takes photographs"),
        ({"data.image_size": 8}, "at least 32"),
    ],
)
def test_what_does_not_suit_it_is_named(fields, message, tmp_path):
    with pytest.raises(UserError, match=message):
        run(tmp_path, {"a": stripes(90), "b": stripes(30)}, **fields)


@pytest.mark.slow
def test_four_devices_give_one_devices_weights_within_rounding(tmp_path):
    for name, contrast in ("a", 90), ("b", 30):
        np.savez(tmp_path / f"{name}.npz", **dict(zip("xy", stripes(contrast), strict=True)))
    # Adam would blow up the rounding of a gradient that is nearly zero.
    fields = BRIEF | {"source.steps": 2, "source.optimiser": "sgd", "adapt.optimiser": "sgd"}
    fields |= {"data.root": tmp_path, "domains": "a,b", "sync.codec": "float32"}
    words = ["--config=folders:finetune", *(f"--config.{k}={v}" for k, v in fields.items())]

    def on(devices, *more, status=0):
        options = {"environment": {"JAX_NUM_CPU_DEVICES": str(devices)}, "status": status}
        return command(*words, *more, f"--workdir={tmp_path}/on{devices}", **options)

    assert "source.batch is 8, which the 3 devices" in on(3, status=2)
    on(1), on(4)
    one, four = (weights(tmp_path / name)["nodes/b/1"] for name in ("on1", "on4"))
    assert one != four
    one, four = (jax.tree.leaves(msgpack_restore(each)["own"]) for each in (one, four))
    for ours, theirs in zip(one, four, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=2e-3, atol=2e-4)
