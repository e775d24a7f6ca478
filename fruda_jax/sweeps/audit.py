"""Checks that a sweep's finished run still stems from the files that it names."""

import logging

from fruda_jax.data.domain import Task
from fruda_jax.data.readers import open_reader
from fruda_jax.data.readers.base import BaseReader
from fruda_jax.runs.checkpoints import Checkpoints
from fruda_jax.runs.workdir import Workdir
from fruda_jax.runtime.errors import UserError
from fruda_jax.sweeps.plan import Run


class Audit:
    """A check of finished runs against their data's present fingerprints.

    Each domain is read once for all the runs that read it alike.
    """

    def __init__(self) -> None:
        self._fingerprints: dict[str, str | None] = {}

    def check(self, workdir: Workdir, run: Run) -> None:
        """Raises a UserError if the run's data has changed. Missing data only gives a warning."""
        if not (past := workdir.past()):  # its checkpoints have been deleted
            return
        settings = run.request.settings(past)
        workdir.adopt_code(settings)
        reader = open_reader(settings.data, settings.seed)
        for name in settings.names:
            now = self._fingerprint(reader, name, workdir.own_task(name) or workdir.task())
            records = Checkpoints(workdir.node(name)).records().values()
            if now and any(record.fingerprint != now for record in records):
                raise UserError(
                    f"the data of domain '{name}' has changed since {workdir.path} was made. Use a "
                    "new --workdir, or restore the data."
                )

    def _fingerprint(self, reader: BaseReader, name: str, task: Task) -> str | None:
        key = repr((reader.settings, reader.seed, name, task))
        if key not in self._fingerprints:
            try:
                self._fingerprints[key] = reader.assemble(name, task, is_raw=True).fingerprint
            except UserError as error:
                self._fingerprints[key] = None
                logging.getLogger("fruda_jax").warning(
                    "the finished runs are kept, but their data cannot be checked: %s", error
                )
        return self._fingerprints[key]
