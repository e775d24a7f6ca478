"""The data layer's public functions. Importing this is quick, and does not import JAX."""

import importlib
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from fruda_jax.config import plugins
from fruda_jax.data.classes import class_finder, name_key, ordered
from fruda_jax.data.comparison import inputs
from fruda_jax.data.comparison.reference import Reference
from fruda_jax.data.domain import Task
from fruda_jax.data.readers.base import BaseReader
from fruda_jax.data.readers.folders import FoldersReader, SiteReader
from fruda_jax.data.readers.memory import ArrayData, ArrayReader, domains_in
from fruda_jax.data.readers.own import OwnReader, read_with
from fruda_jax.data.readers.prediction import (
    read_column,
    read_for_prediction,
    samples_from_arrays,
    units_to_check,
)
from fruda_jax.data.readers.tfds import TfdsReader
from fruda_jax.data.settings import READERS, TFDS, DataSettings
from fruda_jax.runtime.errors import UserError

__all__ = [
    "ArrayData",
    "ArrayReader",
    "domains_in",
    "exported_task",
    "open_reader",
    "read_column",
    "read_for_prediction",
    "read_with",
    "reader_for_one_site",
    "samples_from_arrays",
    "site_reader",
    "units_to_check",
    "with_classes",
]

# Each lives in the module of the same name, which is imported only when it is used.
_BENCHMARKS = {
    "rmnist": "RotatedMnistReader",
    "digits": "DigitsReader",
    "office_caltech": "OfficeCaltechReader",
    "domainnet": "DomainNetReader",
    "mic2mic": "Mic2MicReader",
}


def open_reader(settings: DataSettings, seed: int) -> BaseReader:
    if plugins.names_code("data.reader", settings.reader):
        return OwnReader(settings.root, settings, seed)
    if settings.reader not in READERS:
        raise UserError(f"data.reader is '{settings.reader}'. Choose from {', '.join(READERS)}.")
    if settings.root.startswith(TFDS) and settings.reader in ("folders", "domainnet"):
        return TfdsReader(settings, seed)
    if settings.reader == "folders":
        return FoldersReader(settings, seed)
    module = importlib.import_module(f"fruda_jax.data.published.{settings.reader}")
    return getattr(module, _BENCHMARKS[settings.reader])(settings, seed)


def site_reader(path: Path, name: str, settings: DataSettings, seed: int) -> BaseReader:
    """Reads one folder or file just as it would be read under a root, whatever it is called."""
    is_users = plugins.names_code("data.reader", settings.reader)
    return OwnReader(path, settings, seed) if is_users else SiteReader(path, settings, seed)


def reader_for_one_site(named: str) -> str:
    """The value of data.reader where a site is given by its path. No benchmark's layout applies."""
    return named if plugins.names_code("data.reader", named) else "folders"


def with_classes(task: Task, names: Iterable[str]) -> Task:
    """The task with any of these classes that it lacks added, and all in the usual order."""
    known = class_finder(task.classes)
    new = [name for name in names if name_key(name) not in known]
    if not new:
        return task
    # The reference's joint statistics do not cover the new classes, so the columns of a site that
    # has them could seem rearranged.
    if reference := Reference.of(task):
        task = task.at_site({"reference": replace(reference, joint=None).stored()})
    return replace(task, classes=ordered([*task.classes, *new]))


def exported_task(task: Task) -> Task:
    """The task as an exported model describes it.

    Its "columns" are in the order in which the model takes them, and its imputation values,
    "fills", are as the site's files would write them.
    """
    if task.frontend:
        steps = {name: step for name, step in task.preprocessing.items() if name != "reference"}
        own = {"fills": inputs.fills_as_written(task)} if "fills" in steps else {}
        return replace(task, preprocessing=steps | own)
    if "columns" not in task.preprocessing:
        return task
    return task.at_site({"columns": sorted(task.preprocessing["columns"])})
