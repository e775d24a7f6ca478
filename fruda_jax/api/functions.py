"""The Python interface: run on arrays, frames or files, exchange packets, and load a model."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from fruda_jax.api.domain_model import DomainModel, PathLike
from fruda_jax.api.run_results import RunResults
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
    "RunResults",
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
) -> RunResults:
    """Trains on the source and adapts every target in this process, or resumes such a run.

    Parameters
    ----------
    workdir
        The folder that keeps the run's models and results.
    data
        Each domain's data by its name, the source first, in place of `data.root` and `domains`. A
        domain is an `ArrayData`, a frame, `(inputs, labels)`, or inputs alone. With
        `data.domain_column`, the whole may be one frame.
    config
        A config's name or file with any presets, as "rmnist:quick", or what `load_config` returns.
    overrides
        Values for config fields, by their dotted names.
    update
        Whether data that has changed becomes its site's next version. Otherwise it is refused.

    Returns
    -------
    RunResults
        The content of results.json.

    Examples
    --------
    >>> import fruda_jax
    >>> from sklearn.datasets import load_iris
    >>> X, y = load_iris(return_X_y=True)
    >>> results = fruda_jax.run("iris", data={"lab": (X, y), "field": (X + 1, y)})
    >>> results["mean_accuracy"] > results["mean_accuracy_unadapted"]
    True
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
    return RunResults(run_sites(settings, reader, Job(), folder, update=update))


def load_model(
    workdir: PathLike,
    domain: str | int,
    *,
    encoder: str | None = None,
    stage: int | None = None,
    version: int | None = None,
) -> DomainModel:
    """Opens one site's model from a workdir.

    Parameters
    ----------
    workdir
        The folder of a run, or of `share_model` or `adapt_model`.
    domain
        The site's name.
    encoder
        Your own encoder, if the run had one, as "FILE.py:CLASS". It must be named again, since
        opening a workdir runs no code that the workdir names.
    stage
        A round of teaching, where 0 is the untaught model. By default it is the latest.
    version
        A version of the site from before an update, counted from 1. By default it is the latest.

    Returns
    -------
    DomainModel
        The model, with its verdict and its estimates.

    Examples
    --------
    >>> import fruda_jax
    >>> from sklearn.datasets import load_iris
    >>> X, y = load_iris(return_X_y=True)
    >>> _ = fruda_jax.run("iris", data={"lab": (X, y), "field": X + 0.5})
    >>> fruda_jax.load_model("iris", "field").predict(X[:2] + 0.5)
    ['0', '0']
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
) -> RunResults:
    """Writes a site's packet, as `fruda share` does. In a new workdir it first trains a source.

    Parameters
    ----------
    workdir
        The site's folder, which also counts the privacy budget that it has spent.
    out
        The packet's file.
    data
        A path, or one domain as `run` takes it. For a site that the workdir has already, it is
        needed only if the data was given in memory, or if the files have moved.
    site
        The site's name, which is in the packet. By default it is that of its file.
    config
        A config's name or file with any presets, as "rmnist:quick", or what `load_config` returns.
    overrides
        Values for config fields, by their dotted names.
    update
        Whether data that has changed becomes its site's next version. Otherwise it is refused.

    Returns
    -------
    RunResults
        The content of results.json.

    Examples
    --------
    >>> import fruda_jax
    >>> from sklearn.datasets import load_iris
    >>> X, y = load_iris(return_X_y=True)
    >>> fruda_jax.share_model("lab", "lab.json", data=(X, y), site="lab")["source"]["name"]
    'lab'
    """
    request = Request.of(config, overrides)
    note_retired(request.given)
    return RunResults(sender.share(request, Path(workdir), Path(out), data, site, update))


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
) -> RunResults:
    """Makes a site's model from other sites' packets, as `fruda adapt` does.

    Parameters
    ----------
    workdir
        The site's folder, from which `load_model` then opens the model.
    packets
        One packet's file, or several. Those of labelled sites are pooled.
    data
        A path, or one domain as `run` takes it.
    site
        The site's name. By default it is that of its file, or else "target".
    config
        A config's name or file with any presets, as "rmnist:quick", or what `load_config` returns.
    overrides
        Values for config fields, by their dotted names.
    update
        Whether data that has changed becomes its site's next version. Otherwise it is refused.
    mix
        The known class prior at the site, as `{"ill": 0.2}`. It narrows the expected range.

    Returns
    -------
    RunResults
        The content of results.json.

    Examples
    --------
    >>> import fruda_jax
    >>> from sklearn.datasets import load_iris
    >>> X, y = load_iris(return_X_y=True)
    >>> _ = fruda_jax.share_model("lab", "lab.json", data=(X, y), site="lab")
    >>> results = fruda_jax.adapt_model("field", "lab.json", data=X + 0.5, site="field")
    >>> results["targets"][0]["collaborator"]
    'lab'
    """
    request = Request.of(config, overrides)
    note_retired(request.given)
    files = [
        Path(file) for file in ([packets] if isinstance(packets, str | os.PathLike) else packets)
    ]
    return RunResults(receiver.adapt(request, Path(workdir), files, data, site, update, mix))


def describe_packet(path: PathLike) -> str:
    """Says in plain words what a packet holds, and what its privacy guarantee is.

    Parameters
    ----------
    path
        The packet's file.

    Returns
    -------
    str
        What `fruda inspect --packet` prints.

    Examples
    --------
    >>> import fruda_jax
    >>> from sklearn.datasets import load_iris
    >>> X, y = load_iris(return_X_y=True)
    >>> _ = fruda_jax.share_model("lab", "lab.json", data=(X, y), site="lab")
    >>> "Differential privacy" in fruda_jax.describe_packet("lab.json")
    True
    """
    return described(inbox.read_one(Path(path)))


def _one_frame(request: Request, frame: Any) -> tuple[Request, dict[str, Any]]:
    """Makes one frame the data of every domain.

    The domains are those that `domains` names, or else all, in the order of their first rows.
    """
    if not request.values.get("data.domain_column"):
        raise UserError(
            f"data is a {type(frame).__name__}. Give a dict from each domain's name to its data, "
            "source first. Or give one frame, and set data.domain_column to the column that names "
            "each row's site."
        )
    if not request.values.get("domains"):
        settings = replace(request, values=request.values | {"domains": "any,two"}).settings()
        found = readers.domains_in(frame, settings.data)
        request = request.setting({"domains": domains_field(found)})
    return request, dict.fromkeys(request.settings().names, frame)
