"""The timed hop in fruda_jax: the protocol's target and collaborator, and the link between them."""

from pathlib import Path
from typing import Any

import jax
import numpy as np

from benchmarks.speed.torch_adda_step import Problem
from fruda_jax import load_config
from fruda_jax.config.values import from_nested
from fruda_jax.data.readers import open_reader
from fruda_jax.network.link import Channel
from fruda_jax.network.local import wire_pair
from fruda_jax.network.turns import take_turns
from fruda_jax.protocol import collaborator, labelled
from fruda_jax.protocol.hop import adversarial
from fruda_jax.protocol.hop.sides import CollaboratorSide, Hop, TargetSide
from fruda_jax.protocol.site import Site
from fruda_jax.protocol.training import Draw
from fruda_jax.runs.workdir import Workdir

STEPS = 64  # the steps of one timing, which is one epoch


class OneEpoch:
    """A teacher that gives the same batches and random pseudo-labels in every epoch.

    Pseudo-labelling is no part of the timed step, here or in PyTorch.
    """

    def __init__(self, site: Site) -> None:
        rng, classes = site.rng("epoch"), len(site.task.classes)
        rows = rng.integers(len(site.data.inputs), size=(STEPS, site.settings.adapt.batch))
        self.samples = site.data.inputs[rows.ravel()].reshape(*rows.shape, *site.task.shape)
        labels = rng.dirichlet(np.ones(classes), rows.shape) * site.settings.refine.enabled
        self.drawn = Draw(site.data.inputs.rows[rows], labels.astype(np.float32))

    def epoch(self, *_: Any) -> Draw:
        return self.drawn


class Ours:
    """Both sides of a hop on Rotated MNIST, from 0 to 30 degrees."""

    def __init__(self, config: str, overrides: dict[str, Any]) -> None:
        settings = from_nested(load_config(config, {"domains": "0,30", **overrides}).to_dict())
        reader = open_reader(settings.data, settings.seed)
        task, unused = reader.task("0"), Workdir(Path())
        self.other, self.site = (Site(n, settings, task, reader, unused) for n in settings.names)
        self.start, self.teacher = labelled.first_model(self.other), OneEpoch(self.site)
        self.target = TargetSide(self.site, 1, self.teacher, self.start, ["0"])
        self.helper = CollaboratorSide(self.other, Hop("30", 1, "0"), self.start)
        calling, answering = wire_pair("30", "0")
        self.call = Channel("30", calling, True, False, [])
        self.answer = Channel("0", answering, False, False, [])

    def epoch(self) -> list[float]:
        """Runs an epoch, and returns each round's mean mapping loss."""
        rounds = range(STEPS // self.site.methods.game.period)

        async def adapt() -> None:
            self.target.begin_epoch(STEPS, 0)
            for _ in rounds:
                await adversarial.dils_round(self.site, self.target, [self.call])

        async def collaborate() -> None:
            self.helper.begin_epoch(STEPS)
            for _ in rounds:
                await collaborator.dils_round(self.other, self.helper, self.answer)

        self.target.infos = []
        take_turns([adapt(), collaborate()])
        return [float(info.mapping) for info in jax.device_get(self.target.infos)]

    def first_epoch(self) -> tuple[list[float], Problem]:
        """Runs an epoch, and returns its losses, with its weights and batches for the peers."""
        weights, drawn = np.array(self.helper.replica.weights[0]), []

        def draw(real: Any = self.helper.next_batches) -> Any:
            drawn.append(real())
            return drawn[-1]

        self.helper.next_batches = draw
        losses = self.epoch()
        del self.helper.next_batches
        features = np.concatenate([features for _, features in drawn])
        samples, labels = self.teacher.samples, self.teacher.drawn.labels
        encoder, classifier = self.start
        return losses, Problem(
            self.site.settings, encoder["params"], weights, samples, features, labels, classifier
        )
