"""A user's own files, in whichever layout and format they are."""

from pathlib import Path

import numpy as np

from fruda_jax.data.domain import Task
from fruda_jax.data.formats import holds
from fruda_jax.data.kinds import noun_of
from fruda_jax.data.layout.entries import entries_in
from fruda_jax.data.layout.names import Entry
from fruda_jax.data.layout.places import check_site, data_root, places_of
from fruda_jax.data.part import Contents
from fruda_jax.data.readers.base import BaseReader
from fruda_jax.data.samples.files import is_tested, read_files, task_for_files
from fruda_jax.data.samples.tables import declared_task
from fruda_jax.data.settings import DataSettings
from fruda_jax.runtime.errors import UserError


class FoldersReader(BaseReader):
    mel_bands = 32

    def __init__(self, settings: DataSettings, seed: int) -> None:
        super().__init__(settings, seed)
        self._entries: dict[tuple[str, bool], list[Entry]] = {}

    def places(self, name: str) -> tuple[list[Path], str]:
        """The domain's folders and files, and what to tell a user whose files are not there."""
        root = data_root(self.settings, self.cache, "each domain's files in ROOT/DOMAIN/")
        return places_of(root, name, self.settings), ""

    def entries(self, name: str, is_old: bool = False) -> list[Entry]:
        if (name, is_old) not in self._entries:
            places, cure = self.places(name)
            self._entries[name, is_old] = entries_in(places, name, self.settings, cure, is_old)
        return self._entries[name, is_old]

    def check_site(self, name: str) -> None:
        check_site(name, self.entries(name), self.settings)

    def task(self, source: str) -> Task:
        entries = self.entries(source)
        self.check_site(source)
        if self.settings.codebook:
            return self.completed(declared_task(self.settings), source)
        task = task_for_files(entries, source, self.settings, self.mel_bands)
        if not any(holds(entry.path) in ("image", "sound") for entry in entries):
            return self.completed(task, source)
        self._check_named_columns(task)
        labels = np.array([entry.label for entry in entries], str)
        tested = is_tested([entry.split for entry in entries])
        paths = np.array([str(entry.path) for entry in entries], object)
        return self.with_labels(task, source, labels, tested, paths)

    def read(self, name: str, task: Task) -> Contents:
        entries = self.entries(name, not task.frontend)
        if task.has_codebook and len({entry.split for entry in entries}) == 1:
            entries = [entry._replace(split="train") for entry in entries]  # a lone split
        found = read_files(entries, task, self.settings, name)
        if not len(found.part):
            check_site(name, entries, self.settings)
        return found.contents(noun_of(task))


class SiteReader(FoldersReader):
    """One domain, at a path of any name."""

    def __init__(self, path: Path, settings: DataSettings, seed: int) -> None:
        super().__init__(settings, seed)
        self.path = Path(path).expanduser()

    def places(self, name: str) -> tuple[list[Path], str]:
        if not self.path.exists():
            raise UserError(f"{self.path}: there is no such file or folder. Check the path.")
        return [self.path], ""

    def check_site(self, name: str) -> None:
        """Does nothing, as a site's own table needs no column of sites."""
