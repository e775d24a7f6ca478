"""Reads one domain's finished model back from a workdir."""

import dataclasses
import logging
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from fruda_jax.config import plugins
from fruda_jax.config.loading import did_you_mean
from fruda_jax.config.schema import Settings
from fruda_jax.data import readers
from fruda_jax.data.domain import Reader, Task
from fruda_jax.models.network import Model
from fruda_jax.runs import versions
from fruda_jax.runs.checkpoints import Checkpoints, Extras
from fruda_jax.runs.records import Record, best
from fruda_jax.runs.workdir import Workdir
from fruda_jax.runtime.errors import UserError


class Finished(NamedTuple):
    model: Model
    record: Record
    extras: Extras


def in_version(workdir: Workdir, domain: str, number: int | None) -> Workdir:
    """The workdir that holds a version of a domain's model, by default the latest.

    While an update is unfinished, the default is the version before it.
    """
    if number is not None:
        return versions.opened(workdir, domain, number)
    if (number := versions.current(workdir, domain)) > 1:
        try:
            untaught(workdir, workdir.stored()[0], domain)
        except UserError:
            logging.getLogger("fruda_jax").warning(
                "the update of '%s' is not finished, so its version %d is used", domain, number - 1
            )
            return versions.opened(workdir, domain, number - 1)
    return workdir


def settings_and_task(workdir: Workdir, domain: str, encoder: str | None) -> tuple[Settings, Task]:
    """The stored settings and task for a domain's model.

    Opening a workdir runs no code that it names, so the user names a custom `encoder` again.
    """
    settings, task = workdir.stored()
    if domain not in settings.names:
        raise UserError(
            f"{workdir.path} has no domain '{domain}'.{did_you_mean(domain, settings.names)} "
            f"It has: {', '.join(settings.names)}."
        )
    if ":" in settings.model.encoder:
        if not encoder:
            raise UserError(
                f"this run used the encoder {settings.model.encoder}, and opening a workdir never "
                "runs code that the workdir names. Name the encoder yourself, with "
                "--encoder=FILE.py:CLASS (in Python, encoder=)."
            )
        if workdir.edited({"model.encoder": encoder}):
            logging.getLogger("fruda_jax").warning(
                "%s has changed since it made the models in %s. Unless it still computes the same "
                "features, those models' predictions are wrong.",
                encoder,
                workdir.path,
            )
        model = dataclasses.replace(settings.model, encoder=encoder)
        settings = dataclasses.replace(settings, model=model)
    return settings, workdir.own_task(domain) or task


def task_at_site(workdir: Workdir, domain: str, task: Task) -> Task:
    """The task with which a site reads new samples.

    It has the site's own fills for missing values, and the site's own range of pixels.
    """
    reading = (workdir.node(domain) / "reading.json").relative_to(workdir.path)
    is_stored = (workdir.path / reading).is_file()
    return task.at_site(workdir.read(str(reading))["own"]) if is_stored else task


def untaught(workdir: Workdir, settings: Settings, domain: str) -> Finished:
    """A domain's model as the run left it, before any teaching."""
    checkpoints = Checkpoints(workdir.node(domain))
    records = checkpoints.records()
    attempts = [records[number] for number in sorted(records)]
    whole = sorted(records) == list(range(len(records))) and not checkpoints.damaged()
    if not whole or len(attempts) < (1 if domain == settings.names[0] else 2):
        raise UserError(
            f"{workdir.path} holds no finished model of '{domain}'. Use the workdir of the node "
            "that hosts that domain, or finish the run by repeating its command."
        )
    record = best(attempts)
    return Finished(checkpoints.model(record.attempt), record, checkpoints.extras(record.attempt))


def source_model(workdir: Workdir, task: Task, domain: str) -> Model | None:
    """The source's model as the site received it, or None unless the data is a table.

    Only a table's model is needed, and any other may be large.
    """
    return Checkpoints(workdir.node(domain)).model(0) if task.frontend == "table" else None


def reader_of(workdir: Workdir, settings: Settings, task: Task, name: str, data: Any) -> Reader:
    """A reader of the named site's samples.

    `data` is a new data.root, the site's own file or folder, or data as `run` takes it.
    """
    if isinstance(data, Mapping):
        data = {str(key).strip(): value for key, value in data.items()}
        return readers.ArrayReader(data, settings.data, settings.seed)
    if not isinstance(data, str | os.PathLike | None):
        return readers.ArrayReader({name: data}, settings.data, settings.seed)
    if isinstance(settings.data.reader, plugins.Stored):
        raise UserError(
            f"this run used the reader {settings.data.reader}, and opening a workdir never runs "
            "code that the workdir names. Name the reader yourself: with --reader=FILE.py, or for "
            "`share` with --config.data.reader. In Python, pass the data that the reader returns "
            "as data=."
        )
    moved = dataclasses.replace(settings.data, root=str(data or settings.data.root))
    as_root = readers.open_reader(moved, settings.seed)
    as_site = readers.site_reader(Path(moved.root), name, moved, settings.seed)
    problems = []
    for reader in (
        [as_site] if workdir.holds_one_site else [as_root, as_site] if data else [as_root]
    ):
        try:
            reader.domain(name, task)
            return reader
        except UserError as error:
            problems.append(error)
    raise UserError(
        f"{problems[0]}\nThe samples of '{name}' are needed. If they have moved, or were given in "
        "Python, say where they are with --data (in Python, data=)."
    )
