"""One domain's checkpoints: an atomic Orbax directory for each attempt, never changed later."""

import hashlib
import json
import shutil
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import jax
from flax import serialization

from fruda_jax.errors import UserError
from fruda_jax.models.network import Model
from fruda_jax.runs.files import write_durably, writing
from fruda_jax.runs.records import Record

RECORD, MODELS, CHECKSUM = "record.json", "models.msgpack", "sha256"
# What a site keeps beside a model. Versions before 0.4 kept nothing.
#   risks  (samples, classes): the model's probabilities at the site, from which a cut is chosen
#   start  what a hop in closed form began with, so that it can be made again in a known class mix
#   sharp  that hop's classifier before it was calibrated, which alone of these may be sent
#   pairs  (samples, 4): true labels that are numbers, beside the predictions and their ranges
#   shift  (2, width): how a spectrum differs from its collaborator's
Kept = dict[str, Any]


@dataclass(frozen=True)
class Checkpoints:
    folder: Path
    scratch: bool = False  # need not outlast a crash, so Orbax need not be imported

    def save(
        self,
        record: Record,
        model: Model,
        profile: dict[str, Any] | None = None,
        kept: Kept | None = None,
    ) -> None:
        models = {"own": model._asdict(), "profile": profile or {}, "kept": kept or {}}
        files = {
            RECORD: json.dumps(record.to_json()).encode(),
            MODELS: serialization.msgpack_serialize(jax.device_get(models)),
        }
        files[CHECKSUM] = _checksum(files)
        path = self.folder.resolve() / str(record.attempt)
        with writing(path):
            for leftover in self.folder.glob(f"{record.attempt}.orbax-checkpoint-tmp*"):
                shutil.rmtree(leftover)
            (_plain_save if self.scratch else _orbax_save)(path, files)

    def records(self) -> dict[int, Record]:
        """Those of the intact checkpoints, by attempt."""
        return {
            int(path.name): Record.from_json(json.loads(files[RECORD]))
            for path in self._attempts()
            if (files := _read_intact(path))
        }

    def damaged(self) -> list[Path]:
        return [path for path in self._attempts() if not _read_intact(path)]

    def _attempts(self) -> list[Path]:
        return [path for path in self.folder.glob("*") if path.name.isdecimal()]

    def model(self, attempt: int) -> Model:
        return Model(**self._arrays(attempt)["own"])

    def profile(self, attempt: int) -> dict[str, Any]:
        """What the site tells of its features under that model; empty where no hop needs it."""
        return dict(self._arrays(attempt).get("profile", {}))

    def kept(self, attempt: int) -> Kept:
        return dict(self._arrays(attempt).get("kept", {}))

    def _arrays(self, attempt: int) -> Any:
        path = self.folder / str(attempt)
        if not (files := _read_intact(path)):
            raise UserError(
                f"{path} is missing or damaged. On the node that hosts this domain, the run's own "
                "command computes it again."
            )
        return serialization.msgpack_restore(files[MODELS])


def _checksum(files: dict[str, bytes]) -> bytes:
    return hashlib.sha256(files[RECORD] + files[MODELS]).hexdigest().encode()


def _read_intact(path: Path) -> dict[str, bytes] | None:
    """Plain reads, so that old workdirs open whatever becomes of Orbax's own metadata."""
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
    """On ranks above 0 Orbax's stock handlers write nothing and report success, hence this one."""
    import orbax.checkpoint as ocp  # slow to import, and readers do not need it

    class FilesHandler(ocp.CheckpointHandler):
        def save(self, directory: Any, args: Any) -> None:  # type: ignore[override]
            for name, content in args.files.items():
                write_durably(Path(directory) / name, content)

        def restore(self, directory: Any, args: Any = None) -> Any:  # type: ignore[override]
            return _read_intact(Path(directory))

    @ocp.args.register_with_handler(FilesHandler, for_save=True, for_restore=True)
    @dataclass
    class Files(ocp.args.CheckpointArgs):
        files: dict[str, bytes]

    rank = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(
        primary_host=rank, active_processes={rank}, barrier_sync_key_prefix=f"node{rank}"
    )
    return ocp.Checkpointer(FilesHandler(), multiprocessing_options=alone), Files
