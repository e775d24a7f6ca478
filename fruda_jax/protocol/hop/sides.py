"""The two halves of a hop. Each holds one node's data, and neither can reach the other's."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from fruda_jax.algorithms.fruda import dils, fada
from fruda_jax.algorithms.training import sgd, supervised
from fruda_jax.models.network import Model, Tree
from fruda_jax.protocol import inference
from fruda_jax.protocol.curves import Curves
from fruda_jax.protocol.hop import epochs
from fruda_jax.protocol.site import Site
from fruda_jax.protocol.stage import Stage
from fruda_jax.protocol.training import Draw, Trainer
from fruda_jax.runtime import seeds

# The most samples that the collaborator embeds, once a hop. Without refinement it takes more: with
# no other loss, the target copies their quirks.
MOST_EMBEDDED, MOST_EMBEDDED_UNREFINED = 4096, 32768
# Few epochs will do, as the classifier starts trained and only follows the encoder.
RETRAINING_EPOCHS = 4


class Hop(NamedTuple):
    """What both nodes know of a hop, and derive its random streams from."""

    target: str
    attempt: int
    collaborator: str


def first_replica(site: Site, hop: Hop, model: Model) -> dils.Replica:
    """The discriminator's initial replica.

    Both nodes derive it from the seed, so it is never sent.
    """
    stage = hop.target, "discriminator", hop.attempt, hop.collaborator
    key = seeds.seed_words(site.settings.seed, *stage)
    return dils.init(site.methods.game, key, dils.input_width(site.methods.game, model.classifier))


def _trainer(site: Site, program: str, start: Model) -> Trainer:
    """The trainer of one side of a hop.

    The traffic baselines take their own steps between messages, so they train on one device.
    """
    return Trainer(site, program, start, on_one_device=site.settings.sync.method != "dils")


class TargetSide:
    def __init__(
        self, site: Site, attempt: int, teacher: epochs.Teacher, start: Model, partners: list[str]
    ) -> None:
        name = site.name
        self._site, self._rng, self.teacher = site, site.rng("hop", attempt), teacher
        self.trainer = _trainer(site, "target", start)
        self.replicas = {
            other: first_replica(site, Hop(name, attempt, other), start) for other in partners
        }
        self.curves = Curves(f"adapting '{name}'", "adapt.encoder_rate or adapt.discriminator_rate")
        self.infos: list[dils.Info] = []
        self.stage = Stage(
            site, epochs.plan(site), start, self._rng, self.curves, (attempt, *partners)
        )

    @property
    def held(self) -> Tree:
        """What it carries from one epoch to the next."""
        return self.trainer.state, list(self.replicas.values()), self.teacher.held

    @held.setter
    def held(self, held: Tree) -> None:
        self.trainer.state, replicas, self.teacher.held = held
        self.replicas = dict(zip(self.replicas, replicas, strict=True))

    def begin_epoch(self, steps: int, index: int) -> None:
        epoch = self.teacher.epoch(self._rng, self.trainer.state.average, steps, index)
        self.trainer.feed(epoch.in_runs(self._site.methods.game.period))

    def next_batches(self) -> tuple[Any, Any]:
        """A key and one round's data, for a caller that takes its own steps in place of `round`."""
        return seeds.next_key(self._rng), self.trainer.next_batches()

    def round(self) -> dict[str, jax.Array]:
        """Trains for one sync period, and returns each partner's discriminator gradient buffer."""
        weights = (replica.weights for replica in self.replicas.values())
        buffers, info = self.trainer.run(seeds.next_key(self._rng), *weights)
        self.infos.append(info)
        return dict(zip(self.replicas, buffers, strict=True))

    def apply_sync(self, partner: str, synced: ArrayLike) -> None:
        game = self._site.methods.game
        self.replicas[partner] = dils.apply_sync(game, self.replicas[partner], synced)

    def end_epoch(self, steps: int) -> None:
        means = np.mean(jax.device_get(self.infos), axis=0)
        self.curves.add(steps, **dict(zip(dils.Info._fields, means, strict=True)))
        self.infos = []


class CollaboratorSide:
    """The collaborator's half of a hop. Its encoder is frozen, so its samples are embedded once."""

    def __init__(self, site: Site, hop: Hop, model: Model) -> None:
        self._site, self._rng = site, site.rng("helping", hop.target, hop.attempt)
        self._model = model
        most = MOST_EMBEDDED if site.settings.refine.enabled else MOST_EMBEDDED_UNREFINED
        self._inputs = site.data.inputs.subset(self._rng, most)
        self.replica = first_replica(site, hop, model)
        self._rounds: Iterator[Any] = iter(())
        curves = Curves(f"helping '{hop.target}'", "adapt.discriminator_rate")
        self.stage = Stage(site, epochs.plan(site), model, self._rng, curves, hop, hop.target)

    @property
    def held(self) -> Tree:
        """What it carries from one epoch to the next."""
        return self.replica

    @held.setter
    def held(self, held: Tree) -> None:
        self.replica = held

    @cached_property
    def _features(self) -> np.ndarray:
        """The features of the collaborator's samples, with the target's augmentation and dropout.

        Otherwise the discriminator would learn to spot the augmentation and dropout. An encoder
        without dropout is not in training mode, and uses its stored batch statistics.
        """
        recipe, rng = self._site.methods.hop, self._rng
        if not recipe.network.has_dropout(self._model.encoder, recipe.shape):
            recipe = recipe._replace(parts=())
        state = sgd.init(recipe, self._model)
        (features,) = inference.in_batches(
            lambda x: [fada.collaborator_features(recipe, state, seeds.next_key(rng), x)],
            self._inputs,
        )
        return features

    def prepare(self) -> None:
        """Repeats the first epoch's draws, before a resumed hop restores its random stream."""
        self.begin_epoch(self.stage.plan[0])

    def begin_epoch(self, steps: int) -> None:
        rows = self._rng.choice(len(self._inputs), (steps, self._site.settings.adapt.batch))
        self._feed(rows)

    def _feed(self, rows: np.ndarray) -> None:
        period = self._site.methods.game.period
        self._rounds = iter(self._features[rows.reshape(-1, period, rows.shape[1])])

    def next_batches(self) -> tuple[Any, Any]:
        return seeds.next_key(self._rng), next(self._rounds)

    def round(self) -> jax.Array:
        key, features = self.next_batches()
        game, classifier = self._site.methods.game, self._model.classifier
        return dils.collaborator_round(game, self.replica.weights, key, classifier, features)

    def apply_sync(self, synced: ArrayLike) -> None:
        self.replica = dils.apply_sync(self._site.methods.game, self.replica, synced)


class MovingCollaboratorSide(CollaboratorSide):
    """A collaborator's half that trains a copy of its encoder, on its own model's pseudo-labels."""

    def __init__(self, site: Site, hop: Hop, model: Model) -> None:
        super().__init__(site, hop, model)
        self.trainer = _trainer(site, "collaborator", model)

    @property
    def held(self) -> Tree:
        return self.replica, self.trainer.state

    @held.setter
    def held(self, held: Tree) -> None:
        self.replica, self.trainer.state = held

    @cached_property
    def _predictions(self) -> np.ndarray:
        return inference.probabilities(self._site.network, self._model, self._inputs)

    def prepare(self) -> None:
        """Does nothing, as nothing that this side caches is random."""

    def _feed(self, rows: np.ndarray) -> None:
        epoch = Draw(self._inputs.rows[rows], self._predictions[rows])
        self.trainer.feed(epoch.in_runs(self._site.methods.game.period))

    def next_batches(self) -> tuple[Any, Any]:
        return seeds.next_key(self._rng), self.trainer.next_batches()

    def round(self) -> jax.Array:
        buffer: jax.Array = self.trainer.run(seeds.next_key(self._rng), self.replica.weights)
        return buffer

    def retrained_classifier(self) -> Tree:
        recipe = self._site.methods.hop._replace(parts=("classifier",), anneal_steps=0)
        state = sgd.init(recipe, self.trainer.state.average)
        shape = 64, self._site.settings.adapt.batch
        for _ in range(RETRAINING_EPOCHS):
            rows = self._rng.integers(len(self._inputs), size=shape)
            samples = self._inputs[rows.ravel()].reshape(*shape, *recipe.shape)
            data = samples, self._predictions[rows]
            state, _ = supervised.steps(recipe, state, seeds.next_key(self._rng), data)
        return state.average.classifier
