"""The state of a stage that is still training: its last two Orbax checkpoints."""

import contextlib
import json
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from flax import serialization

from fruda_jax.runs.checkpoints import MODELS, RECORD, read_intact, save_files
from fruda_jax.runtime.errors import UserError

FORMAT = 1
UNFINISHED = "unfinished"  # the subfolder of a site's folder that holds its snapshots
# The number of snapshots kept. A kill can fall between the saves of a hop's two sides, which then
# have only the older one in common.
KEPT = 2


@dataclass(frozen=True)
class Snapshots:
    """One stage's snapshots, each numbered by how many chunks of steps the stage had finished."""

    folder: Path  # its parent holds no other stage that is still wanted

    def numbers(self) -> list[int]:
        """The numbers of the intact snapshots, in order."""
        return [number for number in self._saved() if read_intact(self.folder / str(number))]

    def save(self, number: int, notes: dict[str, Any], arrays: dict[str, Any]) -> None:
        files = {
            RECORD: json.dumps({"format": FORMAT, **notes}).encode(),
            MODELS: serialization.msgpack_serialize(arrays),
        }
        save_files(self.folder / str(number), files)
        for old in self._saved()[:-KEPT]:
            shutil.rmtree(self.folder / str(old))

    def load(self, number: int) -> tuple[dict[str, Any], dict[str, Any]]:
        if not (files := read_intact(path := self.folder / str(number))):
            raise UserError(f"{path} was damaged while in use. Run the same command again.")
        return json.loads(files[RECORD]), serialization.msgpack_restore(files[MODELS])

    def drop_after(self, number: int) -> None:
        """Deletes the snapshots after `number`, and those of the stages that this one replaces.

        None of them may be mistaken for this run's.
        """
        for path in [*self.folder.parent.glob("*"), *self.folder.glob("*")]:
            is_earlier = path.parent == self.folder and path.name.isdecimal()
            if path != self.folder and not (is_earlier and int(path.name) <= number):
                shutil.rmtree(path, ignore_errors=True)

    def _saved(self) -> list[int]:
        return sorted(int(path.name) for path in self.folder.glob("*") if path.name.isdecimal())


def remove(folder: Path) -> None:
    """Deletes a folder under UNFINISHED, and UNFINISHED too if it is then empty."""
    shutil.rmtree(folder, ignore_errors=True)
    with contextlib.suppress(OSError):
        folder.parent.rmdir()
