"""What the source does: it works out the task, and trains the first model."""

import dataclasses
import hashlib
import json
import logging
from pathlib import Path

import filelock
import numpy as np

from fruda_jax import __version__
from fruda_jax.algorithms.alignment.profile import Profile
from fruda_jax.config import plugins
from fruda_jax.config.values import shared_values
from fruda_jax.data.codebook import table_schema
from fruda_jax.data.domain import Reader, Task
from fruda_jax.models.network import Model
from fruda_jax.protocol import labelled
from fruda_jax.protocol.assessment import introduce
from fruda_jax.protocol.curves import SOURCE_CODE, naming_own_code
from fruda_jax.protocol.outcomes import steps_for
from fruda_jax.protocol.site import Site
from fruda_jax.runs.checkpoints import Checkpoints
from fruda_jax.runs.formatting import format_measured
from fruda_jax.runs.records import Record
from fruda_jax.runs.workdir import Workdir, task_from_json
from fruda_jax.runtime.errors import UserError

SOURCE_FIELDS = ("seed", "evaluate_on", "data.", "model.", "augment.", "source.", "lipschitz.")


def agree_task(source: str, reader: Reader, workdir: Workdir) -> Task:
    """The workdir's stored task, or else a new one worked out from the source's data.

    A resumed run thus reads its samples as it first did, whatever this version would make of them.
    """
    return stored_task(workdir) or work_out_task(source, reader)


def stored_task(workdir: Workdir) -> Task | None:
    """The workdir's task, or None if the run has finished no stage and so may be replaced."""
    return workdir.stored()[1] if workdir.has_stages() else None


def require_same_codebook(site: Site) -> None:
    """Refuses a data.codebook that differs from the codebook in use, which the task holds.

    Such a file must not be ignored silently.
    """
    data, used = site.settings.data, table_schema.of_task(site.task)
    is_source = site.name == site.source
    # The node of a target need not have the file.
    if not data.codebook or (
        used and not (site.records if is_source else Path(data.codebook).exists())
    ):
        return
    given = table_schema.load(data).without_unused()
    if used and (given == used if is_source else given.with_role("") == used.with_role("")):
        return
    if is_source:
        raise UserError(
            f"'{site.name}' was begun with another codebook than {data.codebook}, or with no "
            "codebook. To use this codebook for the site's next version, add --update."
        )
    raise UserError(
        f"'{site.name}' reads its data as its source does, and the source has "
        f"{'another codebook than ' + data.codebook if used else 'no codebook'}. Leave out "
        "data.codebook, or ask the source to use your codebook."
    )


def work_out_task(source: str, reader: Reader) -> Task:
    task = reader.task(source)
    if task.kind == "image":
        train = reader.domain(source, task).train
        pixels = train[np.linspace(0, len(train) - 1, min(len(train), 512)).astype(int)]
        grey = task.shape[-1] == 3 and bool((pixels == pixels[..., :1]).all())
        task = dataclasses.replace(task, grey_source=grey)
    return task_from_json(json.loads(json.dumps(dataclasses.asdict(task))))  # as others read it


def train(site: Site, shared_sources: Path | None = None) -> Record:
    """Trains and stores the source's attempt 0. It is then a collaborator like any other."""
    record = site.store(*(_shared(site, shared_sources) if shared_sources else _train(site)))
    logging.getLogger("fruda_jax").info("source %s: %s", site.name, format_measured(record))
    return record


def _train(site: Site) -> tuple[Record, Model, Profile | None]:
    with naming_own_code(site.settings, SOURCE_CODE):
        start = labelled.first_model(site)
        model, record, profile, _ = steps_for(site.task).learn(site, start, None)
        return introduce(site, record, model), model, profile


def _shared(site: Site, folder: Path) -> tuple[Record, Model, Profile | None]:
    """Trains the source's model, or loads it from `folder` if another run has trained the same.

    The runs of a sweep thus train each distinct source model once.
    """
    values = {k: v for k, v in shared_values(site.settings).items() if k.startswith(SOURCE_FIELDS)}
    methods = type(site.network.encoder).__name__, site.keeps_profile
    made_by = __version__, values, plugins.digests(values), methods
    identity = json.dumps([site.name, site.data.fingerprint, *made_by])
    store = Checkpoints(folder / hashlib.sha256(identity.encode()).hexdigest()[:16])
    folder.mkdir(parents=True, exist_ok=True)
    with filelock.FileLock(store.folder.with_suffix(".lock")):
        if not store.records():
            store.save(*_train(site))
        return store.records()[0], store.model(0), store.profile(0)
