"""The network that the settings name for a task."""

import flax.linen as nn

from fruda_jax.config import plugins
from fruda_jax.config.schema import Settings
from fruda_jax.data.domain import Task
from fruda_jax.frontends import frontend_of
from fruda_jax.frontends.choice import PHOTO_MODEL
from fruda_jax.models import backbones, encoders
from fruda_jax.models.columns import Columns
from fruda_jax.models.network import Network, Tree
from fruda_jax.models.resnet import LastBlock, last_block_params
from fruda_jax.runtime.errors import UserError

FEATURE_DROPOUT = {"table": 0.1, "embedding": 0.5}
KINDS_TAKEN = {
    "lenet": ("image", "audio"),
    "digits": ("image",),
    "mic2mic": ("audio",),
    "office": ("features",),
    "columns": ("features", "image", "audio"),
    "resnet_block": ("feature_map",),
    "backbone": ("image",),
}


def is_embedded(settings: Settings, task: Task) -> bool:
    made = "backbone" in task.preprocessing or settings.data.reader == "office_caltech"
    return made and task.kind == "features"


def build_network(settings: Settings, task: Task) -> Network:
    is_users = plugins.names_code("model.encoder", settings.model.encoder)
    return Network(_encoder(settings, task), len(task.classes), is_users, task.label_origin)


def encoder_name(settings: Settings, task: Task) -> str:
    if settings.model.encoder != "auto":
        return settings.model.encoder
    name = frontend_of(task).encoder
    # DILS alone, or a method, needs an encoder that it can train.
    return "perceptron" if name == "columns" and settings.moves(False) == ("dils",) else name


def _encoder(settings: Settings, task: Task) -> nn.Module:
    model, name = settings.model, encoder_name(settings, task)
    if task.kind not in KINDS_TAKEN.get(name, (task.kind,)):
        raise UserError(
            f"model.encoder={name} takes {' or '.join(KINDS_TAKEN[name])}, but the data is read as "
            f"{task.kind}. Set model.encoder=auto, or change data.image_input."
        )
    if name == "backbone":
        return _backbone(settings, task)
    if name == "lenet":
        blind = ignores_colour(settings, task)
        return encoders.LeNet(
            model.width, model.features, model.standardise, blind, model.batch_norm
        )
    if name == "perceptron":
        embedded = is_embedded(settings, task)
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


def _backbone(settings: Settings, task: Task) -> nn.Module:
    if "architecture" not in task.preprocessing:
        raise UserError(
            f"model.encoder=backbone takes photographs, and data.reader={settings.data.reader} or "
            "data.kind gives small images. Use the config `folders`, with data.kind=auto."
        )
    if settings.lipschitz.limit or settings.lipschitz.scope == "network":
        raise UserError(
            "model.encoder=backbone needs lipschitz.limit=0 and lipschitz.scope=classifier, as the "
            "preset `finetune` sets. A product of the layers' norms does not bound the Lipschitz "
            "constant of a residual network."
        )
    model = settings.model
    return backbones.backbone(task.preprocessing["architecture"], model.train, model.precision)


def pretrained_encoder(network: Network, settings: Settings, task: Task) -> Tree:
    """The encoder's pretrained variables, from this node's copy, or None if it has none."""
    if isinstance(network.encoder, LastBlock):
        return {"params": last_block_params(settings.data.backbone)}
    if not network.backbone:
        return None
    return network.backbone.pretrained(PHOTO_MODEL.for_task(task, settings.data), task.shape[0])


def ignores_colour(settings: Settings, task: Task) -> bool:
    colour = settings.augment.colour
    return task.kind == "image" and (colour == "on" or (colour == "auto" and task.grey_source))


def _users_encoder(spec: str) -> nn.Module:
    module = plugins.module("model.encoder", spec)
    try:
        encoder = getattr(module, spec.rpartition(":")[2])()
    except (AttributeError, TypeError) as error:
        raise UserError(
            f"model.encoder={spec}: {error}. Name a Flax module that needs no arguments."
        ) from error
    if not isinstance(encoder, nn.Module):
        raise UserError(f"model.encoder={spec} is not a flax.linen.Module. Name a subclass of it.")
    return encoder
