"""Fields whose mechanism is gone. Flags, configs and stored runs may still name them."""

import dataclasses
import logging
from collections.abc import Iterable
from typing import Any

from fruda_jax.config import first_release
from fruda_jax.config.schema import Settings


def _is_current(field: str) -> bool:
    section, _, name = field.rpartition(".")
    holder = getattr(Settings(), section, None) if section else Settings()
    return holder is not None and name in {known.name for known in dataclasses.fields(holder)}


# Each retired field, with its last default. A field of 0.1.0 is retired by deleting it from the
# schema.
RETIRED: dict[str, Any] = {
    field: value for field, value in first_release.DEFAULTS.items() if not _is_current(field)
}


def note_retired(fields: Iterable[str]) -> None:
    if named := [field for field in dict.fromkeys(fields) if field in RETIRED]:
        logging.getLogger("fruda_jax").warning(
            "these config fields are retired, and have no effect: %s", ", ".join(named)
        )
