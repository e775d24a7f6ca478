"""Each of the paper's networks trains and adapts, on small made-up samples of its own shape."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest

from fruda_jax import load_config
from fruda_jax.config.values import from_nested
from fruda_jax.data.domain import Domain, Task
from fruda_jax.lifecycle.runner import run_sites
from fruda_jax.models.resnet import LastBlock
from fruda_jax.network.job import Job
from fruda_jax.protocol import methods, networks
from fruda_jax.runs.checkpoints import Checkpoints
from fruda_jax.runs.workdir import Workdir

BRIEF = {"domains": "a,b", "source.steps": 2, "adapt.steps": 4, "source.batch": 4, "adapt.batch": 4}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("config", "kind", "shape"),
    [
        ("digits", "image", (22, 22, 3)),
        ("office_caltech", "features", (40,)),
        ("mic2mic", "audio", (4, 8, 1)),
        ("domainnet", "feature_map", (1, 1, 2048)),
    ],
)
def test_a_hop_moves_the_encoder_and_not_the_classifier(tmp_path, monkeypatch, config, kind, shape):
    def domain(name, task):
        samples = np.random.default_rng(ord(name)).integers(255, size=(20, *shape))
        samples = np.uint8(samples) if kind == "image" else np.float32(samples / 255)
        labels = np.arange(20, dtype=np.int32) % 2
        return Domain(name, samples, samples, labels, labels, "noise", name)

    def untrained_block(_):
        return jax.jit(LastBlock().init)(jax.random.key(0), np.zeros((1, *shape)))["params"]

    monkeypatch.setattr(networks, "last_block_params", untrained_block)
    reader = SimpleNamespace(
        task=lambda _: Task(kind, shape, ("0", "1"), {"sample_rate": 8000}), domain=domain
    )
    settings = from_nested(
        load_config(f"{config}:paper", BRIEF | {"lipschitz.scope": "classifier"}).to_dict()
    )
    run_sites(settings, reader, Job(), Workdir(tmp_path))
    before, after = (Checkpoints(tmp_path / "nodes/b").model(attempt) for attempt in (0, 1))
    np.testing.assert_equal(before.classifier, after.classifier)
    assert ("batch_stats" in after.encoder) == (config == "digits")
    for collection in after.encoder:  # batch statistics too are the domain's own
        pairs = zip(*(jax.tree.leaves(m.encoder[collection]) for m in (before, after)), strict=True)
        assert any((old != new).any() for old, new in pairs)


@pytest.mark.parametrize(
    ("refines", "preprocessing", "share", "may_rename"),
    [
        (True, {}, 1, True),
        (True, {"backbone": "any"}, 0.1, False),
        (False, {"backbone": "any"}, 1, True),
    ],
)
def test_refinement_is_gentle_on_embeddings_alone(refines, preprocessing, share, may_rename):
    config = load_config("folders", {"domains": "a,b", "refine.enabled": refines})
    settings = from_nested(config.to_dict())
    built = methods.Methods(settings, Task("features", (8,), ("x", "y"), preprocessing))
    assert built.hop.rate == pytest.approx(share * settings.adapt.encoder_rate)
    assert built.may_rename == may_rename
