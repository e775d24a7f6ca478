"""The contract that every objective meets."""

import importlib
from functools import partial

import jax
import numpy as np
import pytest
from scipy.special import expit

from fruda_jax.algorithms.fruda import dils
from fruda_jax.config.schema import OBJECTIVES
from fruda_jax.models.discriminator import Discriminator

KEY = jax.random.key(0)
THEIRS, OURS = np.random.default_rng(0).normal(size=(2, 256, 2)).astype(np.float32)
OURS += np.float32([3, 0])
CLASSIFIER = {"kernel": np.zeros((2, 3), np.float32), "bias": np.zeros(3, np.float32)}


def objective(name):
    folder = "baselines" if name == "cdan" else "algorithms.objectives"
    return importlib.import_module(f"fruda_jax.{folder}.{name}").OBJECTIVE


@pytest.mark.parametrize("name", OBJECTIVES)
def test_the_discriminator_favours_the_collaborator_and_the_target_moves_towards_it(name):
    game = dils.Game(Discriminator(16), objective(name), 1, 1e-2)

    def step(replica, key):
        halves = (game.objective.collaborator_half, THEIRS), (game.objective.target_half, OURS)
        both = [
            dils.half_gradient(game, h, replica.weights[0], key, CLASSIFIER, x)[1]
            for h, x in halves
        ]
        return dils.apply_sync(game, replica, sum(both) / 2), None

    def seen(features):
        return dils.view(game, CLASSIFIER, features).inputs

    first = dils.init(game, KEY, seen(OURS).shape[1])
    weights = jax.lax.scan(step, first, jax.random.split(KEY, 200))[0].weights[0]
    score = partial(game.discriminator.score, weights)
    assert score(seen(THEIRS)).mean() > score(seen(OURS)).mean() + 1
    push = -jax.grad(lambda x: dils.mapping_loss(game, weights, CLASSIFIER, OURS + x))(np.zeros(2))
    assert push[0] < -2 * abs(push[1])


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("adda", lambda s: -np.log(expit(s))),
        ("cada", lambda s: -np.log(expit(s))),
        ("grl", lambda s: np.log(1 - expit(s))),
        ("wassda", lambda s: -s),
    ],
)
def test_mapping_losses_are_the_published_ones(name, formula):
    scores = THEIRS[:, 0]
    assert objective(name).mapping_loss(scores) == pytest.approx(formula(scores).mean(), rel=1e-4)
