"""The image sets of tensorflow-datasets, by name: data.root=tfds:NAME."""

from dataclasses import replace
from functools import cached_property
from pathlib import Path

from fruda_jax.data.classes import listing
from fruda_jax.data.domain import Task
from fruda_jax.data.formats import tfds_catalogue
from fruda_jax.data.formats.tfds_folders import read_tfds_folder, tfds_task
from fruda_jax.data.kinds import noun_of
from fruda_jax.data.part import Contents, Part
from fruda_jax.data.readers.base import BaseReader
from fruda_jax.data.samples.files import Read
from fruda_jax.data.settings import TFDS
from fruda_jax.runtime.errors import UserError


class TfdsReader(BaseReader):
    """Reads a set's configs, or else its splits, as domains. With no NAME, a domain is a set."""

    def task(self, source: str) -> Task:
        info, split = self._place(source)
        return self.completed(tfds_task(info, self.settings, split), source)

    def read(self, name: str, task: Task) -> Contents:
        info, split = self._place(name)
        return Read(*read_tfds_folder(info, task, self.settings, split), {}).contents(noun_of(task))

    def domains(self) -> list[str]:
        if not self._name:
            raise UserError(
                f"data.root is '{TFDS}'. Add a data set's name after the colon, or name data sets "
                "in `domains`."
            )
        return self._configs or tfds_catalogue.splits_of(self._name)

    def whole_set(self) -> tuple[Part, Part]:
        """The set's training and test images, as pixels."""
        info, settings = tfds_catalogue.prepared(self._name), replace(self.settings, kind="pixels")
        read = Read(*read_tfds_folder(info, tfds_task(info, settings), settings), {})
        if (contents := read.contents("images")).test is None:
            raise UserError(
                f"{self.settings.root} lacks a training or a test split. Name a data set that has "
                "both."
            )
        return contents.train, contents.test

    @property
    def _name(self) -> str:
        return self.settings.root.removeprefix(TFDS).strip()

    @cached_property
    def _configs(self) -> list[str]:
        return tfds_catalogue.configs_of(self._name)

    def _place(self, domain: str) -> tuple[Path, str | None]:
        """The description file of the domain's set, and the split's name if the domain is one."""
        if not self._name:
            return tfds_catalogue.prepared(domain), None
        if domain not in (known := self.domains()):
            raise UserError(
                f"There is no domain '{domain}' in {self.settings.root}, whose "
                f"{'configs' if self._configs else 'splits'} are: {listing(known, 50)}. Name one "
                "of those in `domains`."
            )
        if self._configs:
            return tfds_catalogue.prepared(self._name, domain), None
        return tfds_catalogue.prepared(self._name), domain
