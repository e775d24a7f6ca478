"""A packet on one printable page, for the person who signs for it and is no programmer."""

import hashlib
import json
import math
from collections.abc import Iterator
from pathlib import Path
from statistics import NormalDist
from typing import Any

from fruda_jax.data.columns.schema import Schema
from fruda_jax.privacy import description
from fruda_jax.privacy.packet import DECLARED, Guarantee, Packet
from fruda_jax.reporting.templating import rendered
from fruda_jax.runs.files import write_atomically
from fruda_jax.runs.formatting import format_bytes
from fruda_jax.runtime.errors import UserError

GENERATOR = '<meta name="generator" content="fruda_jax sheet">'
# The false positive rate at which the sheet states how many people's membership could be inferred.
FALSE_CLAIMS = 0.01


def write_sheet(packet: Packet, file: Path, out: Path, recipient: str, purpose: str) -> None:
    """Writes the sheet of the `packet`, which `file` holds, to `out`.

    An empty recipient or purpose is left as a line to fill in.
    """
    if out.exists() and not (out.is_file() and GENERATOR.encode() in out.read_bytes()[:600]):
        raise UserError(
            f"--sheet {out} exists, and is not a page that --sheet wrote, so it is not "
            "overwritten. Name another file."
        )
    content, guarantee, schema = file.read_bytes(), packet.guarantee, Schema.of(packet.task)
    levels = schema.levels if schema else {}
    names = {
        "The site": [packet.site],
        "The site whose labels the model stems from": [packet.origin.domain]
        if packet.origin
        else [],
        "What is predicted": [schema.label] if schema and schema.label else [],
        "Its classes": list(packet.task.classes),
        "The column that tells people apart": [schema.group] if schema and schema.group else [],
        "Columns": schema.features if schema else [],
    }
    listed = {word for words in (*names.values(), *levels.values()) for word in words}
    listed |= {*packet.task.preprocessing.get("columns", ())}  # these consist of names listed above
    stored = json.loads(content)
    values, keys = ({*_words(stored, are_keys)} - listed - {""} for are_keys in (False, True))
    page = rendered(
        "sheet",
        packet=packet,
        file=file.name,
        size=format_bytes(len(content)),
        checksum=hashlib.sha256(content).hexdigest(),
        recipient=recipient,
        purpose=purpose,
        is_declared=guarantee.schema == DECLARED,
        is_weak=not guarantee.rho or (guarantee.epsilon or 0) > description.MEANINGFUL,
        meaning=_meaning(guarantee),
        total=description.total_line(guarantee),
        accuracy=description.accuracy_line(packet),
        names={what: words for what, words in names.items() if words},
        levels=levels,
        values=sorted(values, key=str.casefold),
        keys=sorted(keys - values, key=str.casefold),
    )
    write_atomically(out, page)


def _meaning(guarantee: Guarantee) -> str:
    """The guarantee in plain words, as a bound on membership inference.

    The bound is the trade-off function of Gaussian noise with this rho (Dong, Roth and Su 2022).
    """
    if not guarantee.rho:
        return "The numbers have no noise, so a person's values may be worked out from them."
    normal, unit = NormalDist(), guarantee.unit
    found = normal.cdf(normal.inv_cdf(FALSE_CLAIMS) + math.sqrt(2 * guarantee.rho))
    return (
        f"Someone who already knows a {unit}'s values, and everything else in the data, could show "
        f"for about {math.ceil(100 * found)} in 100 {unit}s at most that they are in the data, "
        "while wrongly claiming so for 1 in 100 who are not."
    )


def _words(stored: Any, are_keys: bool) -> Iterator[str]:
    if isinstance(stored, dict):
        yield from stored if are_keys else ()
        stored = [*stored.values()]
    if isinstance(stored, list):
        for part in (part for part in stored if not isinstance(part, float)):
            yield from _words(part, are_keys)
    elif isinstance(stored, str) and not are_keys:
        yield stored
