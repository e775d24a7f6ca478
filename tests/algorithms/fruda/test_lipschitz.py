import flax.linen as nn
import jax
import numpy as np
import pytest
from scipy.special import softmax

from fruda_jax.algorithms.fruda import lipschitz
from fruda_jax.algorithms.fruda.ocs import CROSS_ENTROPY_CONSTANT
from fruda_jax.algorithms.training import sgd, supervised
from fruda_jax.models.conv import Conv
from fruda_jax.models.encoders import LeNet
from fruda_jax.models.network import Model, Network


class Single(nn.Module):
    make: object

    @nn.compact
    def __call__(self, x):
        return self.make()(x).reshape(len(x), -1)


class Stack(nn.Module):
    @nn.compact
    def __call__(self, x, train=False):
        x = nn.BatchNorm(use_running_average=not train)(Conv(3, (3, 3), pool=(2, 2))(x))
        return nn.Dense(5)(nn.relu(x).reshape(len(x), -1))


def initial(network, samples):
    """As one program, where each small step would else be compiled by itself."""
    return jax.jit(network.init)(jax.random.key(0), samples)


LAYERS = {
    "dense": (lambda: nn.Dense(7), (12,)),
    "valid": (lambda: Conv(3, (3, 3)), (6, 7, 2)),
    "padded": (lambda: Conv(3, (4, 3), padding="SAME"), (6, 7, 2)),
    "strided": (lambda: Conv(3, (3, 3), (2, 2)), (7, 8, 2)),
    "strided and padded": (lambda: Conv(3, (5, 5), (2, 2), "SAME"), (7, 8, 2)),
    "flax's own, dilated": (lambda: nn.Conv(3, (3, 3), kernel_dilation=2), (6, 6, 2)),
    "batch norm": (lambda: nn.BatchNorm(use_running_average=True), (3, 3, 4)),
}


@pytest.mark.parametrize("name", LAYERS)
@pytest.mark.slow
def test_norms_equal_the_svd_of_the_explicit_matrix(name):
    make, shape = LAYERS[name]
    network, rng = Network(Single(make), 3), np.random.default_rng(0)
    model = initial(network, np.zeros((1, *shape), np.float32))
    model = jax.tree.map(lambda w: np.float32(rng.uniform(0.1, 1, w.shape)), model)
    model.encoder["params"].update(jax.tree.map(lambda w: w - 0.5, model.encoder["params"]))
    size = np.prod(shape)
    basis = np.vstack([np.zeros(size), np.eye(size)]).reshape(-1, *shape).astype(np.float32)
    images = np.asarray(jax.jit(network.embed)(model.encoder, basis))
    head = np.linalg.norm(model.classifier["kernel"], 2)
    expected = np.linalg.norm(images[1:] - images[0], 2) * head
    assert lipschitz.constant(network, model, shape, True) == pytest.approx(expected, rel=5e-3)
    assert lipschitz.constant(network, model, shape, False) == pytest.approx(head, rel=1e-4)


@pytest.mark.parametrize("limit", [0.0, 0.7])
@pytest.mark.slow
def test_the_projection_holds_every_layer_to_the_limit(limit):
    network, shape, rng = Network(Stack(), 4), (6, 6, 1), np.random.default_rng(0)
    x = np.float32(rng.normal(size=(150, 8, *shape)))
    labels = np.float32(np.eye(4)[x[:, :, 0, :4, 0].argmax(-1)])
    parts = "encoder", "classifier"
    recipe = sgd.Recipe(network, shape, 3e-3, parts, lipschitz_limit=limit)
    state = sgd.init(recipe, initial(network, x[0]))
    model = supervised.steps(recipe, state, jax.random.key(1), (x, labels))[0].model
    constant = lipschitz.constant(network, model, shape, True)
    assert constant <= 1.05 * limit**4 if limit else constant > 1


def test_the_cross_entropy_constant_is_an_upper_bound_and_tight():
    logits = np.random.default_rng(0).normal(size=(2000, 5)) * 10
    slopes = np.linalg.norm(softmax(logits, axis=1) - np.eye(5)[0], axis=1)
    assert 0.999 * CROSS_ENTROPY_CONSTANT < slopes.max() <= CROSS_ENTROPY_CONSTANT


def test_the_projection_cuts_one_direction_and_one_channel_and_leaves_the_rest():
    rng = np.random.default_rng(0)
    left, _, right = np.linalg.svd(rng.normal(size=(12, 7)), full_matrices=False)
    values = np.array([5, 1.5, 1.2, 1, 1, 0.5, 0.1])
    kernel, start = np.float32(left * values @ right), np.float32(left[None, :, 0])
    cut, _ = lipschitz.project_classifier({"kernel": kernel}, start, 2.0)
    np.testing.assert_allclose(np.linalg.svd(cut["kernel"])[1], [2, *values[1:]], atol=1e-5)

    network = Network(Single(lambda: nn.BatchNorm(use_running_average=True, epsilon=0.0)), 3)
    model = initial(network, np.zeros((1, 3), np.float32))
    model.encoder["params"]["BatchNorm_0"] = {"scale": np.float32([8, 1, -4]), "bias": np.ones(3)}
    layers = lipschitz.find_layers(network, model.encoder, (3,))
    cut = lipschitz.project_encoder(layers, model.encoder, [start], 2.0, 0.0)[0]["params"]
    np.testing.assert_allclose(cut["BatchNorm_0"]["scale"], [2, 1, -2])
    np.testing.assert_allclose(cut["BatchNorm_0"]["bias"], [0.25, 1, 0.5])


def test_a_channel_at_the_limit_has_the_gradient_of_a_fixed_gain():
    norm = nn.BatchNorm(use_running_average=False, epsilon=0.0)
    x, pull = np.float32(np.random.default_rng(0).normal(size=(2, 16, 2)))
    scale = np.float32([2, 0.5]) * x.std(axis=0)
    variables = {
        "params": {"scale": scale, "bias": np.ones(2, "f4")},
        "batch_stats": {"mean": x.mean(axis=0), "var": x.var(axis=0)},
    }

    def loss(x, limit):
        with lipschitz.gains_held_at(limit):
            return (pull * norm.apply(variables, x, mutable=["batch_stats"])[0]).sum()

    (usual, plain), (same, held) = (jax.value_and_grad(loss)(x, limit) for limit in (0.0, 2.0))
    assert same == pytest.approx(usual)
    np.testing.assert_allclose(held[:, 0], 2 * (pull - pull.mean(axis=0))[:, 0], atol=1e-5)
    np.testing.assert_allclose(held[:, 1], plain[:, 1], atol=1e-6)


@pytest.mark.slow
def test_growth_changes_no_normalised_feature():
    network, shape = Network(LeNet(2, 8, False, batch_norm=True), 3), (12, 12, 1)
    x = np.float32(np.random.default_rng(0).random((16, *shape)))
    model = initial(network, x)
    layers = lipschitz.find_layers(network, model.encoder, shape)
    vectors = lipschitz.start_vectors(network, model, shape)
    grow = jax.jit(lambda encoder: lipschitz.project_encoder(layers, encoder, vectors, 100.0, 0.5))
    grown = grow(model.encoder)[0]
    before, after = (own["params"]["Dense_0"]["kernel"] for own in (model.encoder, grown))
    np.testing.assert_allclose(after, 1.5 * before, rtol=1e-6)
    features = [jax.jit(network.embed_normalised)(own, x) for own in (model.encoder, grown)]
    np.testing.assert_allclose(*features, atol=5e-3)


def test_the_encoder_waits_for_the_discriminators_head_start():
    recipe = sgd.Recipe(None, (), 0.1, idle_steps=100, anneal_steps=1000)
    rates = [float(sgd.rate_at(recipe, step)) for step in (0, 99, 149, 500, 1010)]
    assert rates == pytest.approx([0, 0, 0.1, 0.1, 0], abs=1e-6)


def test_the_constant_covers_a_hidden_layer():
    rng = np.random.default_rng(0)
    kernel, out = np.float32(rng.normal(size=(5, 8))), np.float32(rng.normal(size=(8, 3)))
    hidden = {"kernel": kernel, "bias": np.zeros(8), "out": out}
    model = Model({}, {"kernel": np.zeros((5, 3), np.float32), "bias": 0.0, "hidden": hidden})
    expected = np.linalg.norm(kernel, 2) * np.linalg.norm(out, 2)
    assert lipschitz.constant(None, model, (5,), False) == pytest.approx(expected, rel=1e-3)
