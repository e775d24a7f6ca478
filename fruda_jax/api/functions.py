"""The Python interface: run on arrays, frames or files, exchange packets, and load a model."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from fruda_jax.api.domain_model import DomainModel, PathLike
from fruda_jax.by_file import inbox, receiver, sender
from fruda_jax.config.request import Request
from fruda_jax.config.retired import note_retired
from fruda_jax.config.schema import domain_name, domains_field
from fruda_jax.data import readers
from fruda_jax.data.readers import ArrayData
from fruda_jax.lifecycle.drift import baselines
from fruda_jax.lifecycle.runner import run_sites
from fruda_jax.network.job import Job
from fruda_jax.privacy.description import described
from fruda_jax.runs import loader
from fruda_jax.runs.resumption import resolve_settings
from fruda_jax.runs.workdir import Workdir
from fruda_jax.runtime.errors import UserError
from fruda_jax.teaching import store
from fruda_jax.teaching.stored_site import StoredSite

__all__ = [
    "ArrayData",
    "DomainModel",
    "adapt_model",
    "describe_packet",
    "load_model",
    "run",
    "share_model",
]


def run(
    workdir: PathLike,
    *,
    config: str | ConfigDict = "folders",
    data: Any = None,
    overrides: Mapping[str, Any] | None = None,
    update: bool = False,
) -> dict[str, Any]:
    """Runs or resumes in this process, and returns the content of results.json.

    `data` takes the place of `data.root` and `domains`. It maps names, source first, to an
    ArrayData, a frame, `(inputs, labels)`, or inputs alone. With `data.domain_column` it may be
    one frame. `overrides` maps dotted config fields to values. With `update`, data that has
    changed becomes its site's next version.
    """
    request = Request.of(config, overrides)
    note_retired(request.given)
    if data is not None and not isinstance(data, Mapping):
        request, data = _one_frame(request, data)
    elif data and "domains" not in (overrides or {}):
        request = request.setting({"domains": domains_field(data)})
    settings, folder = resolve_settings(request, Path(workdir))
    if data is None:
        reader = readers.open_reader(settings.data, settings.seed)
    else:
        named = {domain_name(name): value for name, value in data.items()}
        reader = readers.ArrayReader(named, settings.data, settings.seed)
    return run_sites(settings, reader, Job(), folder, update=update)


def load_model(
    workdir: PathLike,
    domain: str | int,
    *,
    encoder: str | None = None,
    stage: int | None = None,
    version: int | None = None,
) -> DomainModel:
    """Opening a workdir runs no code that it names: name your own encoder again in `encoder`.

    The model is the latest that was taught. `stage` picks an earlier one; 0 is the run's own.
    `version` picks the site's model from before an update, counted from 1.
    """
    folder = loader.in_version(Workdir(Path(workdir)), name := domain_name(domain), version)
    settings, task = loader.settings_and_task(folder, name, encoder)
    finished = store.finished(folder, settings, name, stage)
    more = StoredSite(folder, settings, task, name), baselines.read(folder, name)
    source = loader.source_model(folder, task, name)
    return DomainModel(settings, loader.task_at_site(folder, name, task), *finished, *more, source)


def share_model(
    workdir: PathLike,
    out: PathLike,
    *,
    data: Any = None,
    site: str | None = None,
    config: str | ConfigDict = "folders",
    overrides: Mapping[str, Any] | None = None,
    update: bool = False,
) -> dict[str, Any]:
    """Writes a site's packet to `out`, as `fruda share` does, and returns results.json's content.

    In a new workdir it trains a source on `data`: a path, or one domain as `run` takes it.
    Otherwise `data` is needed only where the run was given it, or where the files have moved.
    """
    request = Request.of(config, overrides)
    note_retired(request.given)
    return sender.share(request, Path(workdir), Path(out), data, site, update)


def adapt_model(
    workdir: PathLike,
    packets: PathLike | Iterable[PathLike],
    *,
    data: Any,
    site: str | None = None,
    config: str | ConfigDict = "folders",
    overrides: Mapping[str, Any] | None = None,
    update: bool = False,
    mix: Any = None,
) -> dict[str, Any]:
    """Makes a site's model from packets, as `fruda adapt` does. `load_model` then opens it.

    The site is named after its file, or else `target`, unless `site` names it. `mix` maps classes
    to their known shares there, as `mix={"ill": 0.2}` does, and narrows the expected range.
    """
    request = Request.of(config, overrides)
    note_retired(request.given)
    files = [
        Path(file) for file in ([packets] if isinstance(packets, str | os.PathLike) else packets)
    ]
    return receiver.adapt(request, Path(workdir), files, data, site, update, mix)


def describe_packet(path: PathLike) -> str:
    """What a packet holds and what is guaranteed, in plain words."""
    return described(inbox.read_one(Path(path)))


def _one_frame(request: Request, frame: Any) -> tuple[Request, dict[str, Any]]:
    """The domains are those that `domains` names, or else all, in the order of their first rows."""
    if not request.values.get("data.domain_column"):
        raise UserError(
            f"data is a {type(frame).__name__}. Give a dict from each domain's name to its data, "
            "source first; or one frame, and in data.domain_column the column that names the site."
        )
    if not request.values.get("domains"):
        settings = replace(request, values=request.values | {"domains": "any,two"}).settings()
        found = readers.domains_in(frame, settings.data)
        request = request.setting({"domains": domains_field(found)})
    return request, dict.fromkeys(request.settings().names, frame)
