"""Tells a site its own packet's guarantee, and what the noise costs. None of this is sent."""

import logging

from fruda_jax.data.columns.schema import Schema
from fruda_jax.data.comparison import inputs
from fruda_jax.privacy.description import accuracy_line, guarantee_lines
from fruda_jax.privacy.packet import GUESSED, Packet
from fruda_jax.protocol import door
from fruda_jax.protocol.site import Site
from fruda_jax.runs.records import best

FLAG = (
    "--config.privacy.epsilon=NUMBER changes this cost: a larger epsilon adds less noise, and "
    "gives less privacy."
)


def open_and_say(site: Site) -> Packet:
    packet = door.open_packet(site)
    if site.is_guarded:
        say(site, packet)
    return packet


def say(site: Site, packet: Packet) -> None:
    lines = guarantee_lines(packet.guarantee)
    if packet.guarantee.rho:
        lines += [accuracy_line(packet), *_cost(site), *_withheld(site, packet)]
    logging.getLogger("fruda_jax").info("%s", "\n".join(lines))


def _cost(site: Site) -> list[str]:
    """A line on what the noise costs, if that is known.

    It compares the packet's model with the site's own model, on the site's own samples.
    """
    entries = [entry for entry in site.packets.entries() if entry["key"] == door.key(site)]
    record = best([*site.records.values()]) if site.records else None
    if not (entries and record):
        return []
    if (rmse := entries[-1].get("own_rmse")) is not None and record.expected_rmse:
        cost = f"{max(0.0, rmse / record.expected_rmse - 1):.0%} more error"
    elif (own := entries[-1].get("own_accuracy")) is not None and record.expected_accuracy:
        cost = f"{max(0.0, record.expected_accuracy - own):.0f} points of accuracy"
    else:
        return []
    return [f"What the noise costs here: about {cost}. {FLAG}"]


def _withheld(site: Site, packet: Packet) -> list[str]:
    lines, schema = [], Schema.of(site.task)
    if classes := [name for name in site.task.classes if name not in packet.task.classes]:
        lines.append(f"Too rare to be named, and so not learnt: the classes {', '.join(classes)}.")
    named = inputs.levels(packet.task)
    if fewer := [c for c, own in inputs.levels(site.task).items() if named.get(c) != own]:
        lines.append(
            f"Too rare to be named, and so ignored: some values of the columns {', '.join(fewer)}."
        )
    if schema and schema.group and packet.guarantee.unit == "row":
        lines.append(
            f"Several rows have the same value in the column '{schema.group}'. If that column "
            "identifies people, set data.group_column to it. The guarantee is then for a person, "
            "and not for a row."
        )
    if schema and packet.guarantee.schema == GUESSED:
        lines.append(
            "With a codebook, nothing is guessed from the rows, and no class or category is too "
            "rare to be named. `fruda inspect --data=PATH --write_codebook=FILE.json` drafts a "
            "codebook."
        )
    return lines
