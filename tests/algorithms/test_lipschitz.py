import flax.linen as nn
import jax
import numpy as np
import pytest
from scipy.special import softmax

from fruda_jax.algorithms import lipschitz, supervised, training
from fruda_jax.algorithms.constants import CROSS_ENTROPY_CONSTANT
from fruda_jax.models.conv import Conv
from fruda_jax.models.network import Network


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
def test_norms_equal_the_svd_of_the_explicit_matrix(name):
    make, shape = LAYERS[name]
    network, rng = Network(Single(make), 3), np.random.default_rng(0)
    model = network.init(jax.random.key(0), np.zeros((1, *shape), np.float32))
    model = jax.tree.map(lambda w: np.float32(rng.uniform(0.1, 1, w.shape)), model)
    model.encoder["params"].update(jax.tree.map(lambda w: w - 0.5, model.encoder["params"]))
    size = np.prod(shape)
    basis = np.vstack([np.zeros(size), np.eye(size)]).reshape(-1, *shape).astype(np.float32)
    images = np.asarray(network.embed(model.encoder, basis))
    head = np.linalg.norm(model.classifier["kernel"], 2)
    expected = np.linalg.norm(images[1:] - images[0], 2) * head
    assert lipschitz.constant(network, model, shape, True) == pytest.approx(expected, rel=5e-3)
    assert lipschitz.constant(network, model, shape, False) == pytest.approx(head, rel=1e-4)


@pytest.mark.parametrize("limit", [0.0, 0.7])
def test_the_projection_holds_every_layer_to_the_limit(limit):
    network, shape, rng = Network(Stack(), 4), (6, 6, 1), np.random.default_rng(0)
    x = np.float32(rng.normal(size=(150, 8, *shape)))
    labels = np.float32(np.eye(4)[x[:, :, 0, :4, 0].argmax(-1)])
    parts = "encoder", "classifier"
    recipe = training.Recipe(network, shape, 3e-3, parts, lipschitz_limit=limit)
    learner = training.init(recipe, network.init(jax.random.key(0), x[0]))
    model = supervised.steps(recipe, learner, jax.random.key(1), (x, labels))[0].model
    constant = lipschitz.constant(network, model, shape, True)
    assert constant <= 1.05 * limit**4 if limit else constant > 1


def test_the_cross_entropy_constant_is_an_upper_bound_and_tight():
    logits = np.random.default_rng(0).normal(size=(2000, 5)) * 10
    slopes = np.linalg.norm(softmax(logits, axis=1) - np.eye(5)[0], axis=1)
    assert 0.999 * CROSS_ENTROPY_CONSTANT < slopes.max() <= CROSS_ENTROPY_CONSTANT
