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


def objective(name):
    return importlib.import_module(f"fruda_jax.algorithms.objectives.{name}").OBJECTIVE


@pytest.mark.parametrize("name", OBJECTIVES)
def test_the_discriminator_favours_the_collaborator_and_the_target_moves_towards_it(name):
    game = dils.Game(Discriminator(16), objective(name), 1, 1e-2)

    def step(replica, key):
        halves = (game.objective.collaborator_half, THEIRS), (game.objective.target_half, OURS)
        both = [dils.half_gradient(game, h, replica.weights[0], key, x)[1] for h, x in halves]
        return dils.apply_sync(game, replica, sum(both) / 2), None

    replica, _ = jax.lax.scan(step, dils.init(game, KEY, 2), jax.random.split(KEY, 200))
    score = partial(game.discriminator.score, replica.weights[0])
    assert score(THEIRS).mean() > score(OURS).mean() + 1
    push = -jax.grad(lambda shift: game.objective.mapping_loss(score(OURS + shift)))(np.zeros(2))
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
