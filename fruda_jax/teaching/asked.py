"""Remembers which samples `ask` named, since row numbers change when a file is sorted."""

import hashlib
import logging
import os
from typing import Any

from fruda_jax.runs.files import read_json, write_json
from fruda_jax.runs.workdir import Workdir
from fruda_jax.runtime.errors import UserError
from fruda_jax.teaching.samples import SiteSamples

FILE, FORMAT = "asked.json", 1
Sheets = dict[str, dict[str, str]]  # by each order that the samples have had: names, and digests


def keep(workdir: Workdir, own: SiteSamples, rows: list[int]) -> None:
    samples, sheets = _samples(own), _read(workdir, own)
    order = _order(samples)
    sheets[order] = sheets.pop(order, {}) | dict(samples[row] for row in rows)  # the latest last
    try:
        write_json(workdir.node(own.site.name) / FILE, {"format": FORMAT, "sheets": sheets})
    except UserError as error:  # the workdir may be another user's
        logging.getLogger("fruda_jax").warning(
            "%s The order of the samples could not be recorded, so do not sort the data before "
            "`teach`.",
            error,
        )


def at_their_samples(workdir: Workdir, own: SiteSamples, given: dict[int, Any]) -> dict[int, Any]:
    """Moves each label to the present row of the sample that `ask` meant by its name.

    `given` has each label at the row that bears that name now.
    """
    samples, sheets = _samples(own), _read(workdir, own)
    if not sheets:
        return given
    now, names = _order(samples), {row: samples[row][0] for row in given}
    answered = [order for order, sheet in sheets.items() if sheet.keys() >= {*names.values()}]
    order = (answered or [*sheets])[-1]
    if order == now or (not answered and not sheets[order].keys() & names.values()):
        return given
    if not answered:
        raise UserError(
            f"the samples of '{own.site.name}' are in another order than when `ask` named them, "
            "and these labels cover both rows that `ask` listed and other rows. Give only the "
            "labels of the rows that `ask` listed. If all the labels refer to the present order, "
            "run `ask` once more first."
        )
    copies: dict[str, dict[str, int]] = {}
    for row, (name, digest) in enumerate(samples):
        copies.setdefault(digest, {}).setdefault(name, row)
    found = {}
    for row, label in given.items():
        rows = copies.get(sheets[order][names[row]])
        if not rows:
            raise UserError(
                f"the sample that `ask` named {names[row]} is no longer in the data. Run `ask` "
                "again."
            )
        found[rows.pop(next(iter(rows)))] = label
    return found


def _samples(own: SiteSamples) -> list[tuple[str, str]]:
    """Each sample's name, without the common folder, which may move, and its digest."""
    folder = os.path.commonpath([*{os.path.dirname(name) for name in own.names}]) + os.sep
    digests = (f"{digest:x}" for digest in own.digests.tolist())
    return [(n.removeprefix(folder), d) for n, d in zip(own.names, digests, strict=True)]


def _order(samples: list[tuple[str, str]]) -> str:
    return hashlib.sha256(repr(sorted({*samples})).encode()).hexdigest()[:16]


def _read(workdir: Workdir, own: SiteSamples) -> Sheets:
    if not (path := workdir.node(own.site.name) / FILE).is_file():
        return {}
    stored = read_json(path)
    if not isinstance(stored, dict) or stored.get("format") != FORMAT:
        raise UserError(f"{path} is not in a format that this version reads. Upgrade fruda_jax.")
    return dict(stored["sheets"])
