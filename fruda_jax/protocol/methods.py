"""Turns settings into the recipes, the adapter and the selection rule that a site works by."""

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import numpy as np

from fruda_jax.algorithms.alignment.profile import profile_of
from fruda_jax.algorithms.fruda.dils import Game
from fruda_jax.algorithms.objectives import Objective
from fruda_jax.algorithms.self_training.augmentation import Augmentation
from fruda_jax.algorithms.training.sgd import Optimiser, Recipe
from fruda_jax.algorithms.training.unsupervised import Batch, Method
from fruda_jax.config import plugins
from fruda_jax.config.schema import Settings
from fruda_jax.data.comparison.inputs import score_places
from fruda_jax.data.domain import Task
from fruda_jax.data.outcomes import outcome_of
from fruda_jax.frontends import frontend_of
from fruda_jax.models.discriminator import Discriminator
from fruda_jax.protocol.networks import build_network, encoder_name, ignores_colour, is_embedded
from fruda_jax.runtime.errors import UserError

if TYPE_CHECKING:
    from fruda_jax.protocol.selection.rules import Rule

# Pretrained features are nearly right as they are, so they train at this share of the rate.
EMBEDDING_RATE_SHARE = 0.1
# The layers' growth per step in a hop, as a multiple of the rate. The source has none, or it would
# reach a scale that no hop can keep.
HOP_GROWTH = 0.25


class Methods:
    """The network, training recipes, adapter and selection rule that the settings give a task.

    A user's objective or method is loaded only on first use, so a stored run never runs that code.
    """

    def __init__(self, settings: Settings, task: Task) -> None:
        # Adapters and rules work on a Site, whose module imports this one.
        from fruda_jax.protocol.hop.choice import adapter_for
        from fruda_jax.protocol.selection.rules import rule_of

        self.settings, self.task, self.network = settings, task, build_network(settings, task)
        self.moves = settings.moves(neural=not self.network.has_closed_form)
        self.adapter, self.rule = adapter_for(self), rule_of(settings)
        self.trains = not self.network.has_closed_form or "dils" in self.moves
        _check_task(settings, task, self.trains, self.rule)
        source, adapt, refine = settings.source, settings.adapt, settings.refine
        # A backbone has removed most of the shift, so bold refinement does more harm than good.
        gentle = refine.enabled and is_embedded(settings, task)
        self.may_rename = refine.balance and refine.rename and not gentle
        pace = self.network.backbone.pace if self.network.backbone else 1.0
        common = Recipe(
            self.network,
            task.shape,
            source.rate,
            augmentation=_augmentation(settings, task),
            lipschitz_limit=settings.lipschitz.limit,
        )
        self.source = common._replace(
            parts=("encoder", "classifier"),
            optimiser=_optimiser("source.optimiser", source.optimiser),
            anneal_steps=source.steps * source.anneal,
            dropout=source.dropout,
            encoder_share=source.encoder_share * pace,
            weight_decay=source.weight_decay,
            clip=source.clip,
        )
        self.hop = common._replace(
            rate=adapt.encoder_rate * (EMBEDDING_RATE_SHARE if gentle else 1),
            optimiser=_optimiser("adapt.optimiser", adapt.optimiser),
            momentum=0.0 if adapt.plain_sgd and adapt.optimiser == "sgd" else adapt.momentum,
            anneal_steps=adapt.steps * adapt.anneal,
            encoder_share=pace,
            clip=adapt.clip,
            growth=HOP_GROWTH,
            idle_steps=adapt.head_start,
            average_decay=adapt.average,
        )

    @cached_property
    def game(self) -> Game:
        adapt, sync = self.settings.adapt, self.settings.sync
        folder = "baselines" if adapt.objective == "cdan" else "algorithms.objectives"
        return Game(
            Discriminator(adapt.discriminator_width),
            plugins.constant("adapt.objective", adapt.objective, "OBJECTIVE", Objective, folder),
            sync.period if sync.method == "dils" else 1,
            adapt.discriminator_rate,
            self.hop.optimiser,
            adapt.adversarial_weight,
        )

    @cached_property
    def method(self) -> Method:
        """The method that adapt.method names. There is none for `auto`."""
        name = self.settings.adapt.method
        return plugins.constant("adapt.method", name, "METHOD", Method, "baselines")

    @cached_property
    def local(self) -> Recipe:
        """The hop's recipe under `method`, without what serves DILS or our self-training."""
        method, only_norms = self.method, self.method.trains == "norms"
        return self.hop._replace(
            rate=self.settings.adapt.encoder_rate,
            parts=("encoder", "classifier") if method.trains == "all" else ("encoder",),
            only_norms=only_norms,
            augmentation=self.hop.augmentation if method.augments else Augmentation(),
            # The limit moves kernels.
            lipschitz_limit=0.0 if only_norms else self.hop.lipschitz_limit,
            idle_steps=0,
            average_decay=0.0,
        )

    @property
    def unguarded(self) -> str:
        """What rules out a guarantee of privacy, if anything does."""
        settings, critic = self.settings, self.rule.distance.setting
        if (encoder := encoder_name(settings, self.task)) == "columns":
            return self.adapter.unguarded or (critic and f"the paper's critics ({critic})")
        trainer = "DILS" if settings.adapt.method == "auto" else "adapt.method"
        needed = f", which {trainer} needs" * (encoder == "perceptron" != settings.model.encoder)
        return f"a trained encoder (model.encoder={Path(encoder).name}{needed})"

    def made_up_batch(self) -> Batch:
        """A random batch with the shapes of a hop's batches, on which to try a loss."""
        rng, key, count = (
            np.random.default_rng(0),
            np.zeros(2, np.uint32),
            self.settings.adapt.batch,
        )
        width, classes = self.network.blank(self.task.shape).classifier["kernel"].shape
        features = rng.uniform(0.1, 1, (count + 16 * classes, width)).astype(np.float32)
        profile = profile_of(features, np.arange(len(features)) % classes, classes)
        logits = rng.standard_normal((count, classes), np.float32)
        return Batch(
            *jax.device_put((features[:count], logits, jax.nn.softmax(logits), key, profile))
        )


def _check_task(settings: Settings, task: Task, trains: bool, rule: "Rule") -> None:
    outcome, data = outcome_of(task), settings.data
    if data.task not in ("auto", outcome.kind):
        raise UserError(f"data.task is {data.task}, but the source's model is for {outcome.kind}.")
    horizon = task.preprocessing.get("follow_up", {}).get("horizon")
    if data.horizon not in (0, horizon) or (data.time_column and not horizon):
        found = f"is for the horizon {horizon:g}" if horizon else "has no follow-up times"
        raise UserError(
            f"data.horizon or data.time_column is set, but the source's model {found}. Both "
            "settings are chosen at the source, whose data must be a table. Leave them out here."
        )
    if score_places(task) and trains:
        raise UserError(
            "data.score_column keeps your own model, so nothing is trained. Leave model.encoder "
            "and adapt.* at their defaults."
        )
    if outcome.may_train:
        return
    if settings.adapt.method != "auto":
        raise UserError(
            f"the labels are numbers, and adapt.method={settings.adapt.method} is for classes. "
            "Leave adapt.method out. If the labels are classes, set data.task=classification"
        )
    refusal = "the labels are numbers, and regression is not supported"
    cure = "If the labels are classes, set data.task=classification"
    if encoder_name(settings, task) != "columns" and task.kind != "features":
        what, field = {"audio": ("spectrograms", "data.audio_input=embedding")}.get(
            task.kind, ("small images or feature maps", "data.image_input=features")
        )
        raise UserError(f"{refusal} on {what}, which need a trained encoder. Set {field}. {cure}")
    if trains or rule.is_for_classes or settings.selection.error == "labelled":
        raise UserError(
            f"{refusal} with the preset `paper`, or its parts: DILS, a trained encoder, OCS. Leave "
            "out the preset, and leave model.encoder, adapt.* and selection.* at their defaults. "
            f"{cure}"
        )


def _optimiser(field: str, name: str) -> Optimiser:
    is_users = plugins.names_code(field, name)
    return plugins.Function.of(field, name, "optimiser(rate)") if is_users else name


def _augmentation(settings: Settings, task: Task) -> Augmentation:
    if not settings.augment.enabled:
        return Augmentation()
    frontend = frontend_of(task)
    colour = frontend.colour_augmentation if ignores_colour(settings, task) else {}
    return Augmentation(**{**frontend.augmentation, **colour})
