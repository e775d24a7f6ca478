"""A site's packets in its workdir: those that it was given, its own, and what they have cost.

nodes/NAME/packets/N.json is its Nth packet. index.json says what each was made from, and lists
the draws of noise that have given no packet.
"""

import dataclasses
import logging
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from fruda_jax.privacy import budget
from fruda_jax.privacy.packet import LARGEST_BYTES, Guarantee, Packet
from fruda_jax.runs.files import read_json, write_atomically, write_json
from fruda_jax.runs.workdir import Workdir
from fruda_jax.runtime.errors import UserError

FORMAT = 2  # format 2 adds the draws. An index with none is still written as 1


@dataclass(frozen=True)
class Draft:
    packet: Packet
    key: str  # identifies the data, the privacy setting and the packet that it builds on
    names: str = ""  # a digest of the names and the persons, which the key does not depend on
    # The model's accuracy on the site's samples, in %. It is not sent.
    own_accuracy: float | None = None
    own_rmse: float | None = None  # its RMSE on those samples, which is not sent either


class Packets:
    def __init__(self, workdir: Workdir, site: str) -> None:
        self.folder = workdir.node(site) / "packets"

    @cached_property
    def given(self) -> list[Packet]:
        """The packets that the site was given. The first holds the model that it began with."""
        return [
            Packet.read(self._given(at)) for at in range(len([*self.folder.glob("given-*.json")]))
        ]

    @property
    def has_given(self) -> bool:
        return self._given(0).is_file()

    def receive(self, packets: list[Packet]) -> None:
        for stale in self.folder.glob("given-*.json"):
            stale.unlink()
        for at, packet in reversed([*enumerate(packets)]):
            write_atomically(self._given(at), packet.text())
        self.given = packets

    def entries(self) -> list[dict[str, Any]]:
        return list(self._index()["packets"])

    def spent(self) -> list[Guarantee]:
        """The guarantees of all that has spent privacy: draws that gave no packet, and packets."""
        index = self._index()
        every = [*index.get("draws", []), *(entry["privacy"] for entry in index["packets"])]
        return [Guarantee(**stored) for stored in every]

    def count_draw(self, terms: Guarantee) -> None:
        """Records a draw of noise as spent, before the draw is made.

        Otherwise a site could retry until a draw passes, or be killed as one ends, at no cost.
        """
        index = self._index()
        self._write(index["packets"], [*index.get("draws", []), terms.stored()])

    def _index(self) -> dict[str, Any]:
        if not (path := self.folder / "index.json").is_file():
            return {"packets": []}
        index = read_json(path)
        if not isinstance(index, dict) or index.get("format") not in range(1, FORMAT + 1):
            raise UserError(
                f"{path} is not in a format that this version reads. Upgrade fruda_jax."
            )
        return index

    def _write(self, packets: list[dict[str, Any]], draws: list[dict[str, Any]]) -> None:
        index = {"format": 2, "draws": draws} if draws else {"format": 1}
        write_json(self.folder / "index.json", index | {"packets": packets})

    def find(self, key: str) -> Packet | None:
        if (path := self.path(key)) is None:
            return None
        try:
            return Packet.read(path)
        except UserError as error:
            logging.getLogger("fruda_jax").warning(
                "%s A new packet is made, and it counts towards the site's privacy budget too.",
                error,
            )
            return None

    def path(self, key: str) -> Path | None:
        numbers = [at + 1 for at, entry in enumerate(self.entries()) if entry["key"] == key]
        return self.folder / f"{numbers[-1]}.json" if numbers else None

    def keep(self, draft: Draft) -> Packet:
        """Stores and accounts for a draft, and returns the packet as another site will read it.

        Only then may the packet be sent.
        """
        entries, guarantee = self.entries(), draft.packet.guarantee
        draws = self._index().get("draws", [])[: -1 if guarantee.rho else None]  # less its own draw
        earlier = [Guarantee(**own) for own in (*draws, *(entry["privacy"] for entry in entries))]
        guarantee = dataclasses.replace(
            with_totals(guarantee, earlier), packets=len(entries) + 1, draws=len(draws)
        )
        content = dataclasses.replace(draft.packet, guarantee=guarantee).text().encode()
        if len(content) > LARGEST_BYTES:
            raise UserError(
                f"the packet would have {len(content):,} bytes, but may have at most "
                f"{LARGEST_BYTES:,}. Use a smaller model, or fewer columns or classes."
            )
        packet = Packet.parse(content, f"the packet of '{draft.packet.site}'")
        write_atomically(self.folder / f"{len(entries) + 1}.json", content)
        entry = {
            "key": draft.key,
            "names": draft.names,
            "privacy": guarantee.stored(),
            "own_accuracy": draft.own_accuracy,
        } | ({} if draft.own_rmse is None else {"own_rmse": draft.own_rmse})
        self._write([*entries, entry], draws)
        return packet

    def _given(self, at: int) -> Path:
        return self.folder / f"given-{at + 1}.json"


def with_budgets(results: dict[str, Any], workdir: Workdir) -> dict[str, Any]:
    """The results, with the latest guarantee of each site that has asked for noise."""

    def of(site: dict[str, Any]) -> dict[str, Any]:
        entries = Packets(workdir, site["name"]).entries()
        if all(entry["privacy"]["setting"] == "none" for entry in entries):
            return site
        latest = entries[-1]
        return site | {
            "privacy": latest["privacy"] | {k: v for k, v in latest.items() if "own_" in k}
        }

    return results | {"source": of(results["source"]), "targets": [*map(of, results["targets"])]}


def with_totals(latest: Guarantee, earlier: list[Guarantee]) -> Guarantee:
    """The `latest` guarantee, with the total epsilon and delta over it and the `earlier` ones.

    Half of each delta is for the thresholds on names, and half of the latest delta converts the sum
    of rho to an epsilon. What was spent for a row says nothing of a person, so budgets of different
    privacy units are not added.
    """
    every = [*earlier, latest]
    if any(guarantee.lacking for guarantee in every):
        return dataclasses.replace(latest, total_epsilon=None, total_delta=None)

    def total(own: list[Guarantee]) -> float:
        epsilon = budget.epsilon_of(sum(each.rho or 0 for each in own), (latest.delta or 0) / 2)
        return budget.rounded_up(epsilon) if own[1:] else own[0].epsilon or 0

    if len(units := sorted({each.unit for each in every})) > 1:
        by_unit = {unit: total([each for each in every if each.unit == unit]) for unit in units}
        return dataclasses.replace(latest, total_epsilon=None, total_delta=None, by_unit=by_unit)
    delta = sum(each.delta or 0 for each in [*every, latest]) / 2
    return dataclasses.replace(
        latest, total_epsilon=total(every), total_delta=float(f"{delta:.6g}")
    )
