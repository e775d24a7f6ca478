"""One domain's checkpoints: an atomic Orbax directory for each attempt, never changed later."""

import hashlib
import json
import shutil
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np
from flax import serialization

from fruda_jax.algorithms.alignment.profile import Profile
from fruda_jax.algorithms.alignment.vote import Start
from fruda_jax.algorithms.estimation.predictions import Predictions
from fruda_jax.models.network import Model, Tree
from fruda_jax.runs.files import write_durably, writing
from fruda_jax.runs.records import Record
from fruda_jax.runtime.errors import UserError

RECORD, MODELS, CHECKSUM = "record.json", "models.msgpack", "sha256"


@dataclass(frozen=True)
class Extras:
    """What a site keeps beside a model. Only `sharp` may be sent. Version 0.2 kept none."""

    risks: np.ndarray | None = None  # the model's probabilities at the site, for choosing a cut
    # The vote's starting point, from which it can be repeated with a known class prior.
    start: Start | None = None
    sharp: Tree = None  # the vote's classifier before it was calibrated
    # For regression, (samples, 4): the label, the prediction, and the low and high ends of its
    # range.
    pairs: np.ndarray | None = None
    # How a spectrum differs from the collaborator's, (2, width): each column's shift in mean, and
    # its ratio of standard deviations.
    shift: np.ndarray | None = None
    predictions: Predictions | None = None  # kept for reports on another class or cut

    def stored(self) -> dict[str, Any]:
        parts = vars(self) | {"start": self.start and self.start.stored()}
        parts["predictions"] = self.predictions.stored() if self.predictions else None
        return {name: part for name, part in parts.items() if part is not None}

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "Extras":
        start = Start.from_stored(stored["start"]) if "start" in stored else None
        own = Predictions.from_stored(stored["predictions"]) if "predictions" in stored else None
        return replace(cls(**stored), start=start, predictions=own)


NO_EXTRAS = Extras()


@dataclass(frozen=True)
class Checkpoints:
    folder: Path
    scratch: bool = False  # if true, the files need not outlast a crash, so Orbax is not imported

    def save(
        self,
        record: Record,
        model: Model,
        profile: Profile | None = None,
        extras: Extras = NO_EXTRAS,
    ) -> None:
        models = {"own": model._asdict(), "profile": profile.stored() if profile else {}}
        models["kept"] = extras.stored()
        files = {
            RECORD: json.dumps(record.to_json()).encode(),
            MODELS: serialization.msgpack_serialize(jax.device_get(models)),
        }
        save_files(self.folder / str(record.attempt), files, self.scratch)

    def records(self) -> dict[int, Record]:
        """The records of the intact checkpoints, by attempt."""
        return {
            int(path.name): Record.from_json(json.loads(files[RECORD]))
            for path in self._attempts()
            if (files := read_intact(path))
        }

    def damaged(self) -> list[Path]:
        return [path for path in self._attempts() if not read_intact(path)]

    def _attempts(self) -> list[Path]:
        return [path for path in self.folder.glob("*") if path.name.isdecimal()]

    def model(self, attempt: int) -> Model:
        return Model(**self._arrays(attempt)["own"])

    def profile(self, attempt: int) -> Profile | None:
        """The profile of the site's features under that attempt's model.

        It is stored only if a hop may need it, and is None otherwise.
        """
        stored = self._arrays(attempt).get("profile")
        return Profile.from_stored(stored) if stored else None

    def extras(self, attempt: int) -> Extras:
        return Extras.from_stored(self._arrays(attempt).get("kept", {}))

    def _arrays(self, attempt: int) -> Any:
        path = self.folder / str(attempt)
        if not (files := read_intact(path)):
            raise UserError(
                f"{path} is missing or damaged. To compute it again, repeat the run's command on "
                "the node that hosts this domain."
            )
        return serialization.msgpack_restore(files[MODELS])


def save_files(path: Path, files: dict[str, bytes], scratch: bool = False) -> None:
    """Saves the RECORD and MODELS files and their checksum as one folder.

    The folder appears whole or not at all, unless it is `scratch`.
    """
    path, files = path.resolve(), files | {CHECKSUM: _checksum(files)}
    with writing(path):
        for leftover in path.parent.glob(f"{path.name}.orbax-checkpoint-tmp*"):
            shutil.rmtree(leftover)
        (_plain_save if scratch else _orbax_save)(path, files)


def _checksum(files: dict[str, bytes]) -> bytes:
    return hashlib.sha256(files[RECORD] + files[MODELS]).hexdigest().encode()


def read_intact(path: Path) -> dict[str, bytes] | None:
    """A checkpoint's files, or None if any is missing or the checksum does not match.

    They are read without Orbax, so that old workdirs open whatever becomes of its metadata.
    """
    try:
        files = {name: (path / name).read_bytes() for name in (RECORD, MODELS, CHECKSUM)}
    except FileNotFoundError:
        return None
    return files if files[CHECKSUM] == _checksum(files) else None


def _plain_save(path: Path, files: dict[str, bytes]) -> None:
    path.mkdir(parents=True, exist_ok=True)
    for name, content in files.items():
        (path / name).write_bytes(content)


def _orbax_save(path: Path, files: dict[str, bytes]) -> None:
    checkpointer, arguments = _checkpointer()
    checkpointer.save(path, args=arguments(files), force=True)


@cache
def _checkpointer() -> tuple[Any, Any]:
    """An Orbax checkpointer that writes on every process, and the class of its arguments.

    It has a custom handler, as on ranks above 0 the stock ones write nothing and report success.
    """
    import orbax.checkpoint as ocp  # slow to import, and readers do not need it

    class FilesHandler(ocp.CheckpointHandler):
        def save(self, directory: Any, args: Any) -> None:  # type: ignore[override]
            for name, content in args.files.items():
                write_durably(Path(directory) / name, content)

        def restore(self, directory: Any, args: Any = None) -> Any:  # type: ignore[override]
            return read_intact(Path(directory))

    @ocp.args.register_with_handler(FilesHandler, for_save=True, for_restore=True)
    @dataclass
    class Files(ocp.args.CheckpointArgs):
        files: dict[str, bytes]

    rank = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(
        primary_host=rank, active_processes={rank}, barrier_sync_key_prefix=f"node{rank}"
    )
    return ocp.Checkpointer(FilesHandler(), multiprocessing_options=alone), Files
