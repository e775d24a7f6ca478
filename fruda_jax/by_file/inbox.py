"""Opens strangers' packets, and refuses those that this site cannot or may not use."""

import dataclasses
import json
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

from fruda_jax import frontends
from fruda_jax.algorithms.alignment.profile import blank_profile
from fruda_jax.config import plugins
from fruda_jax.config.request import Request
from fruda_jax.config.schema import Settings
from fruda_jax.data.classes import class_finder, name_key
from fruda_jax.data.outcomes import outcome_of
from fruda_jax.models.backbones import trained_parts
from fruda_jax.models.label_scale import LabelScale
from fruda_jax.models.network import Tree
from fruda_jax.privacy.packet import Packet
from fruda_jax.protocol import consent, networks
from fruda_jax.protocol.attempt import shapes_of
from fruda_jax.protocol.methods import Methods
from fruda_jax.runs.records import LARGEST_NUMBER, Post
from fruda_jax.runtime.errors import UserError


def read_all(files: Sequence[Path], site: str, request: Request) -> list[Packet]:
    """Reads and checks the packets, and drops duplicates.

    They are given names that differ from each other and from the site's own.
    """
    if not files:
        raise UserError("no packet is given. Name one with --packet.")
    packets: dict[str, tuple[Path, Packet]] = {}
    for path in files:
        packet = Packet.read(path)
        settings = _consented(packet, request)
        require_fit(packet, settings, path)
        frontends.require_same_model(packet.task, settings.data, path)
        packet = _with_frozen_weights(packet, settings)
        for other, first in [*packets.values()][:1]:
            _require_alike(first, other, packet, path)
        packets.setdefault(packet.text(), (path, packet))
    return _named_apart([packet for _, packet in packets.values()], site)


def read_one(path: Path) -> Packet:
    """Reads and checks one packet for `inspect`.

    `inspect` runs none of the sender's code, so it cannot check the shapes of a user's encoder.
    """
    packet = Packet.read(path)
    if not plugins.names_code("model.encoder", packet.config["model.encoder"]):
        require_fit(packet, settings_of(packet, Request.of("folders")), path)
    return packet


def require_fit(packet: Packet, settings: Settings, path: Path) -> None:
    """Refuses a packet whose model or profile is malformed, or does not fit the settings.

    The weights' shapes are worked out here, from the task and the settings.
    """
    malformed = f"{path} is a malformed packet, or --config.model.* differs from its sender's"
    try:
        network = networks.build_network(settings, packet.task)
        forms = shapes_of(network, packet.task.shape)
    except (
        UserError,
        TypeError,
        ValueError,
        IndexError,
        ZeroDivisionError,
        OverflowError,
    ) as error:
        raise UserError(f"{malformed}: its encoder cannot take its samples. {error}") from error
    if network.backbone:
        forms = [form | {"encoder": trained_parts(form["encoder"])} for form in forms]
    if _shapes(packet.model._asdict()) not in map(_shapes, forms):
        raise UserError(f"{malformed}: its weights do not have the shapes that its task needs.")
    encoder = dict(packet.model.encoder)
    scales = encoder.pop("columns", {}).get("scales", np.ones((3, 1)))
    layers = {name: part for name, part in packet.model.classifier.items() if name != "label"}
    weights = jax.tree.leaves([encoder, layers, scales[1:]])
    if "label" in packet.model.classifier and not LabelScale.of(packet.model.classifier).is_sound:
        raise UserError(
            f"{path} is a malformed packet: its model has an impossible scale for its labels."
        )
    if (
        scales[0].min() <= 0
        or max(np.abs(leaf).max(initial=0) for leaf in weights) > LARGEST_NUMBER
    ):
        raise UserError(f"{path} is a malformed packet: its model holds an absurd number.")
    blank = blank_profile(*packet.model.classifier["kernel"].shape)
    if packet.profile and _shapes(packet.profile) != _shapes(blank):
        raise UserError(f"{path} is a malformed packet: its profile does not fit its model.")
    if "profile" in Methods(settings, packet.task).adapter.needs and not packet.profile:
        field = "moves" if settings.adapt.method == "auto" else "method"
        raise UserError(
            f"{path} holds no profile, which adapt.{field}={getattr(settings.adapt, field)} needs. "
            "Leave that setting out, or ask its sender for a packet that was made with it."
        )


def inheriting(request: Request, packet: Packet) -> Request:
    """The request, with the packet's settings wherever the site gives none of its own.

    Under an adapt.method other than `auto`, adapt.moves is not inherited: a method needs no moves.
    """
    own = {*request.given, *["adapt.moves"] * (request.values["adapt.method"] != "auto")}
    return request.setting({k: v for k, v in packet.config.items() if k not in own})


def _with_frozen_weights(packet: Packet, settings: Settings) -> Packet:
    """The packet, with a backbone's frozen weights filled in from this site's own copy."""
    network = networks.build_network(settings, packet.task)
    if not network.backbone:
        return packet
    encoder = networks.pretrained_encoder(network, settings, packet.task) | packet.model.encoder
    return dataclasses.replace(packet, model=packet.model._replace(encoder=encoder))


def settings_of(packet: Packet, request: Request) -> Settings:
    return inheriting(request, packet).setting({"domains": "any,two"}).settings()


def _consented(packet: Packet, request: Request) -> Settings:
    if plugins.names_code("model.encoder", theirs := packet.config["model.encoder"]):
        consent.require_own_code("model.encoder", theirs, request.given)
    settings = settings_of(packet, request)
    consent.require_model(settings, packet.task)
    return settings


def _require_alike(first: Packet, first_path: Path, packet: Packet, path: Path) -> None:
    """Refuses two packets that are for different tasks.

    Two classes in common are enough, as noise may have hidden a class from either packet.
    """
    known = class_finder(first.task.classes)
    common = [name for name in packet.task.classes if name_key(name) in known]
    outcomes = outcome_of(first.task), outcome_of(packet.task)
    is_alike = outcomes[0].is_like(outcomes[1]) and len(common) >= min(2, len(first.task.classes))
    if packet.task.frontend != first.task.frontend or not is_alike:
        tasks = (f"{own.task.frontend} {own.brief()}" for own in outcomes)
        raise UserError(
            f"{first_path} and {path} are for different tasks: {'; and '.join(tasks)}. Give "
            "packets for one task."
        )


def _named_apart(packets: list[Packet], site: str) -> list[Packet]:
    """The packets, renamed so that no two sites share a name.

    Two hospitals may well both call their file data.csv.
    """
    names: dict[str, str] = {}

    def renamed(post: Post) -> Post:
        identity = json.dumps(dataclasses.replace(post, domain="").to_json())
        name, count = post.domain[:190].strip(), 1
        while identity not in names:
            if (candidate := name + f" ({count})" * (count > 1)) not in (site, *names.values()):
                names[identity] = candidate
            count += 1
        return dataclasses.replace(post, domain=names[identity])

    found: dict[str, Packet] = {}
    for packet in packets:
        origin, post = packet.origin and renamed(packet.origin), renamed(packet.post)
        post = dataclasses.replace(post, origin=origin.domain if origin else "")
        found.setdefault(post.domain, dataclasses.replace(packet, post=post, origin=origin))
    return list(found.values())


def _shapes(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: str(leaf.shape), tree)
