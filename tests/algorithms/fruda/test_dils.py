"""DILS against plain transcriptions, on a linear encoder and a linear discriminator."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.special import expit

from fruda_jax.algorithms.fruda import dils
from fruda_jax.algorithms.objectives import adda
from fruda_jax.algorithms.training import sgd
from fruda_jax.models.discriminator import Discriminator
from fruda_jax.models.network import Network
from fruda_jax.network import pair

STEPS, BATCH, WIDTH, ENCODER_RATE, RATE = 12, 6, 3, 0.05, 0.1
KEY = jax.random.key(0)
THEIRS, OURS = np.float32(np.random.default_rng(0).normal(size=(2, STEPS, BATCH, WIDTH)))
OURS += 1
NETWORK = Network(nn.Dense(WIDTH, use_bias=False), 2)
MODEL = NETWORK.init(KEY, OURS[0])


class Linear(Discriminator):
    @nn.compact
    def __call__(self, features):
        return nn.Dense(1, use_bias=False)(features)[:, 0]


def run_dils(discriminator, period, optimiser):
    game = dils.Game(discriminator, adda.OBJECTIVE, period, RATE, optimiser)
    recipe = sgd.Recipe(
        NETWORK, (WIDTH,), ENCODER_RATE, optimiser=optimiser, momentum=0.9 * (optimiser == "adam")
    )
    state = sgd.init(recipe, MODEL)
    theirs, ours = dils.init(game, KEY, WIDTH), dils.init(game, KEY, WIDTH)
    for start in range(0, STEPS, period):
        steps = slice(start, start + period)
        data = OURS[steps], np.zeros((period, BATCH, 2), np.float32)
        state, (buffer,), _ = dils.target_round(game, recipe, state, (ours.weights,), KEY, data)
        other = dils.collaborator_round(game, theirs.weights, KEY, MODEL.classifier, THEIRS[steps])
        synced = pair.mean_on_one_device(other, buffer)
        theirs, ours = (dils.apply_sync(game, replica, synced) for replica in (theirs, ours))
    return state.model.encoder["params"]["kernel"], ours.weights[0]


@pytest.mark.parametrize("period", [1, 3, 4])
def test_equals_a_numpy_transcription_of_the_algorithm(period):
    encoder = np.array(MODEL.encoder["params"]["kernel"], float)
    weights = np.array(Linear(0).initial_weights(KEY, WIDTH), float)
    their_buffer, our_buffer, synced = np.zeros((3, WIDTH))
    for n, (theirs, x) in enumerate(zip(THEIRS, OURS, strict=True), start=1):
        ours = x @ encoder
        their_buffer = their_buffer - (1 - expit(theirs @ weights)) @ theirs / BATCH
        our_buffer = our_buffer + expit(ours @ weights) @ ours / BATCH
        encoder += ENCODER_RATE * np.outer((1 - expit(ours @ weights)) @ x / BATCH, weights)
        if n % period == 0:
            synced = (their_buffer + our_buffer) / (2 * period)
            their_buffer, our_buffer = np.zeros((2, WIDTH))
        weights -= RATE * synced
    result = run_dils(Linear(0), period, "sgd")
    np.testing.assert_allclose(result[0], encoder, atol=1e-5)
    np.testing.assert_allclose(result[1], weights, atol=1e-5)


def test_a_period_of_one_is_centralised_training_on_both_batches():
    discriminator = Discriminator(4)
    optimisers = optax.adam(ENCODER_RATE), optax.adam(RATE, b1=0.5)
    weights = [MODEL.encoder["params"]["kernel"], discriminator.initial_weights(KEY, WIDTH)]
    states = [optimiser.init(w) for optimiser, w in zip(optimisers, weights, strict=True)]
    is_theirs = jnp.arange(2 * BATCH) < BATCH

    @jax.jit
    def gradients(encoder, critic, theirs, x):
        def entropy(critic, features, labels):
            scores = discriminator.score(critic, features)
            return optax.sigmoid_binary_cross_entropy(scores, labels).mean()

        fooling = jax.grad(lambda e: entropy(critic, x @ e, jnp.ones(BATCH)))(encoder)
        return fooling, jax.grad(entropy)(critic, jnp.vstack([theirs, x @ encoder]), is_theirs)

    for theirs, x in zip(THEIRS, OURS, strict=True):
        for i, gradient in enumerate(gradients(*weights, theirs, x)):
            update, states[i] = optimisers[i].update(gradient, states[i])
            weights[i] += update
    for result, expected in zip(run_dils(discriminator, 1, "adam"), weights, strict=True):
        np.testing.assert_allclose(result, expected, atol=1e-4)


def test_several_collaborators_combine_by_mdans_soft_maximum():
    game = dils.Game(Linear(0), adda.OBJECTIVE, 1, RATE)
    weights, features = THEIRS[0, :2], OURS[0]
    losses = -np.log(expit(features @ weights.T)).mean(axis=0)
    total, _ = dils.encoder_loss(game, weights, np.zeros((BATCH, 2)), MODEL.classifier, features)
    assert total == pytest.approx(np.log(np.exp(10 * losses).sum()) / 10, rel=1e-5)
