"""Turns settings into the networks and recipes that the algorithms take."""

import importlib
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import flax.linen as nn

from fruda_jax.algorithms.fruda.dils import Game
from fruda_jax.algorithms.objectives import Objective
from fruda_jax.algorithms.self_training.augmentation import Augmentation
from fruda_jax.algorithms.training.sgd import Recipe
from fruda_jax.config.loading import import_file
from fruda_jax.config.schema import Settings
from fruda_jax.data.comparison.inputs import score_places
from fruda_jax.data.domain import Task
from fruda_jax.frontends import frontend_of
from fruda_jax.models import encoders
from fruda_jax.models.columns import Columns
from fruda_jax.models.discriminator import Discriminator
from fruda_jax.models.network import Network
from fruda_jax.models.resnet import LastBlock
from fruda_jax.runtime.errors import UserError

FEATURE_DROPOUT = {"table": 0.1, "embedding": 0.5}
# Pretrained features are nearly right as they are, and move gently.
EMBEDDING_RATE_SHARE = 0.1
HOP_GROWTH = 0.25  # the source has none, or it would reach a scale that no hop can keep
KINDS_TAKEN = {
    "lenet": ("image", "audio"),
    "digits": ("image",),
    "mic2mic": ("audio",),
    "office": ("features",),
    "columns": ("features", "image", "audio"),
    "resnet_block": ("feature_map",),
}


@dataclass(frozen=True)
class Methods:
    network: Network
    source: Recipe
    hop: Recipe
    game: Game
    may_rename: bool
    moves: tuple[str, ...]
    unguarded: str  # what rules out a guarantee of privacy, if anything does

    @property
    def neural(self) -> bool:
        """Whether the encoder is trained by gradient steps, rather than set in closed form."""
        return not isinstance(self.network.encoder, Columns)

    @property
    def closed_form(self) -> tuple[str, ...]:
        return tuple(move for move in self.moves if move != "dils")


def build(settings: Settings, task: Task) -> Methods:
    network, source, adapt = build_network(settings, task), settings.source, settings.adapt
    # A backbone has already removed most of the shift, so bold refinement does more harm than good.
    gentle = settings.refine.enabled and _embedded(settings, task)
    moves = settings.moves(neural=not isinstance(network.encoder, Columns))
    _check_task(settings, task, moves)
    if score_places(task) and (not isinstance(network.encoder, Columns) or "dils" in moves):
        raise UserError(
            "data.score_column keeps your own model, so nothing is trained. Leave model.encoder "
            "and adapt.* at their defaults."
        )
    common = Recipe(
        network,
        task.shape,
        source.rate,
        augmentation=_augmentation(settings, task),
        lipschitz_limit=settings.lipschitz.limit,
    )
    return Methods(
        network,
        source=common._replace(
            parts=("encoder", "classifier"),
            anneal_steps=source.steps * source.anneal,
            dropout=source.dropout,
        ),
        hop=common._replace(
            rate=adapt.encoder_rate * (EMBEDDING_RATE_SHARE if gentle else 1),
            optimiser=adapt.optimiser,
            momentum=adapt.momentum,
            anneal_steps=adapt.steps * adapt.anneal,
            growth=HOP_GROWTH,
            idle_steps=adapt.head_start,
            average_decay=adapt.average,
        ),
        game=Game(
            Discriminator(adapt.discriminator_width),
            _objective(adapt.objective),
            settings.sync.period if settings.sync.method == "dils" else 1,
            adapt.discriminator_rate,
            adapt.optimiser,
            adapt.adversarial_weight,
        ),
        may_rename=settings.refine.balance and settings.refine.rename and not gentle,
        moves=moves,
        unguarded=_unguarded(settings, encoder_name(settings, task), moves),
    )


def _check_task(settings: Settings, task: Task, moves: tuple[str, ...]) -> None:
    found = "regression" if task.is_regression else "classification"
    if settings.data.task not in ("auto", found):
        raise UserError(
            f"data.task is {settings.data.task}, but the source's model is for {found}."
        )
    if not task.is_regression:
        return
    encoder, selection = encoder_name(settings, task), settings.selection
    refusal = "the labels are numbers, and regression is not done"
    cure = "If they are classes, set data.task=classification."
    if encoder != "columns" and task.kind != "features":
        what, field = {"audio": ("spectrograms", "data.audio_input=embedding")}.get(
            task.kind, ("small images or feature maps", "data.image_input=features")
        )
        raise UserError(f"{refusal} on {what}, which need a trained encoder. Set {field}. {cure}")
    is_papers = selection.method in ("ocs", "pad", "multi") or selection.error == "labelled"
    if encoder != "columns" or "dils" in moves or is_papers:
        raise UserError(
            f"{refusal} with the preset `paper`, or its parts: DILS, a trained encoder, OCS. Leave "
            f"out the preset, and leave model.encoder, adapt.* and selection.* as they are. {cure}"
        )


def _unguarded(settings: Settings, encoder: str, moves: tuple[str, ...]) -> str:
    selection = settings.selection
    if encoder != "columns":
        by_dils = ", which DILS needs" * (encoder == "perceptron" != settings.model.encoder)
        return f"a trained encoder (model.encoder={Path(encoder).name}{by_dils})"
    if "dils" in moves:
        return f"DILS (adapt.moves={','.join(moves)})"
    if selection.method == "pad":
        return "the paper's critics (selection.method=pad)"
    is_critic = (selection.method, selection.distance) == ("ocs", "critic")
    return "the paper's critics (selection.distance=critic)" * is_critic


def _embedded(settings: Settings, task: Task) -> bool:
    made = "backbone" in task.preprocessing or settings.data.reader == "office_caltech"
    return made and task.kind == "features"


def build_network(settings: Settings, task: Task) -> Network:
    return Network(_encoder(settings, task), len(task.classes))


def encoder_name(settings: Settings, task: Task) -> str:
    if settings.model.encoder != "auto":
        return settings.model.encoder
    name = frontend_of(task).encoder
    # DILS alone needs an encoder that it can train.
    return "perceptron" if name == "columns" and settings.moves(False) == ("dils",) else name


def _encoder(settings: Settings, task: Task) -> nn.Module:
    model, name = settings.model, encoder_name(settings, task)
    if task.kind not in KINDS_TAKEN.get(name, (task.kind,)):
        raise UserError(
            f"model.encoder={name} takes {' or '.join(KINDS_TAKEN[name])}, but the data is read as "
            f"{task.kind}. Set model.encoder=auto, or change data.image_input."
        )
    if name == "lenet":
        blind = _ignores_colour(settings, task)
        return encoders.LeNet(
            model.width, model.features, model.standardise, blind, model.batch_norm
        )
    if name == "perceptron":
        embedded = _embedded(settings, task)
        dropout = FEATURE_DROPOUT["embedding" if embedded else "table"] * settings.augment.enabled
        return encoders.Perceptron(model.features, not embedded, dropout)
    fixed = {
        "columns": Columns,
        "digits": encoders.DigitsNet,
        "office": encoders.OfficeNet,
        "mic2mic": encoders.Mic2MicNet,
        "resnet_block": LastBlock,
    }
    return fixed[name]() if name in fixed else _users_encoder(name)


def _users_encoder(spec: str) -> nn.Module:
    where, _, name = spec.rpartition(":")
    try:
        encoder = getattr(_users_module(where), name)()
    except (ImportError, AttributeError, TypeError) as error:
        raise UserError(
            f"model.encoder={spec}: {error}. Name a Flax module that needs no arguments."
        ) from error
    if not isinstance(encoder, nn.Module):
        raise UserError(f"model.encoder={spec} is not a flax.linen.Module. Name one that is.")
    return encoder


@cache
def _users_module(where: str) -> Any:
    return import_file(Path(where)) if where.endswith(".py") else importlib.import_module(where)


def _objective(name: str) -> Objective:
    where = name if name.endswith(".py") else f"fruda_jax.algorithms.objectives.{name}"
    objective = getattr(_users_module(where), "OBJECTIVE", None)
    if not isinstance(objective, Objective):
        raise UserError(f"adapt.objective={name} must define OBJECTIVE = Objective(...).")
    return objective


def _ignores_colour(settings: Settings, task: Task) -> bool:
    colour = settings.augment.colour
    return task.kind == "image" and (colour == "on" or (colour == "auto" and task.grey_source))


def _augmentation(settings: Settings, task: Task) -> Augmentation:
    if not settings.augment.enabled:
        return Augmentation()
    frontend = frontend_of(task)
    colour = frontend.colour_augmentation if _ignores_colour(settings, task) else {}
    return Augmentation(**{**frontend.augmentation, **colour})
