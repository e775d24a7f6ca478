"""Opens one site's own samples again, as the run read them."""

import dataclasses
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fruda_jax.config.schema import Settings
from fruda_jax.data import readers
from fruda_jax.data.domain import Reader, Samples, Task
from fruda_jax.data.rows import Joined
from fruda_jax.errors import UserError
from fruda_jax.protocol.site import Site
from fruda_jax.protocol.splits import Labelled, Unlabelled
from fruda_jax.runs.workdir import Workdir


@dataclass(frozen=True)
class SiteSamples:
    """Rows count the training samples first, and then the test samples."""

    site: Site
    samples: Samples
    names: list[str]
    training: int  # how many
    labels_in_files: dict[int, int]  # of the samples that the run trained on

    @classmethod
    def of(cls, site: Site, reader: Reader) -> "SiteSamples":
        domain, labelled = reader.domain(site.name, site.task), site.data.training
        assert domain.train_names is not None and domain.test_names is not None
        count = len(domain.train) + len(domain.test)
        names = Joined([domain.train_names, domain.test_names])[np.arange(count)].tolist()
        labels = dict(zip(labelled.inputs.rows.tolist(), labelled.labels.tolist(), strict=True))
        return cls(site, Joined([domain.train, domain.test]), names, len(domain.train), labels)

    def scoring_without(self, rows: list[int]) -> Labelled:
        """By name, since a sample may be in both splits."""
        scoring, taught = self.site.data.scoring, {self.names[row] for row in rows}
        scored = scoring.inputs.rows + self.training * (self.site.settings.evaluate_on == "test")
        kept = np.array([self.names[row] not in taught for row in scored.tolist()], bool)
        inputs = Unlabelled(scoring.inputs.samples, scoring.inputs.rows[kept])
        return Labelled(inputs, scoring.labels[kept])


def open_samples(
    workdir: Workdir, settings: Settings, task: Task, name: str, data: Any
) -> SiteSamples:
    if name == settings.names[0]:
        raise UserError(f"'{name}' is the source, and has its labels. Name a target.")
    reader = _reader(workdir, settings, task, name, data)
    site = Site(name, settings, task, reader, workdir)
    site.check()  # in other data, the names would be those of other samples
    return SiteSamples.of(site, reader)


def _reader(workdir: Workdir, settings: Settings, task: Task, name: str, data: Any) -> Reader:
    """`data` is a new data.root, the site's own file or folder, or data as `run` takes it."""
    if isinstance(data, Mapping):
        data = {str(key).strip(): value for key, value in data.items()}
        return readers.ArrayReader(data, settings.data, settings.seed)
    if not isinstance(data, str | os.PathLike | None):
        return readers.ArrayReader({name: data}, settings.data, settings.seed)
    moved = dataclasses.replace(settings.data, root=str(data or settings.data.root))
    as_root = readers.open_reader(moved, settings.seed)
    as_site = readers.site_reader(Path(moved.root), name, moved, settings.seed)
    has_joined = (workdir.path / ".federation").is_dir()  # then data.root is the site's own path
    problems = []
    for reader in [as_site] if has_joined else [as_root, as_site] if data else [as_root]:
        try:
            reader.domain(name, task)
            return reader
        except UserError as error:
            problems.append(error)
    raise UserError(
        f"{problems[0]}\nThe samples of '{name}' are needed. If they have moved, or were given in "
        "Python, say where they are with --data (in Python, data=)."
    )
