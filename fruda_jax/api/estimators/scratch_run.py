"""A whole run in a temporary folder, of which only the models are kept."""

import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fruda_jax.api.domain_model import DomainModel
from fruda_jax.config.request import Request
from fruda_jax.config.schema import LATER_SITES, Settings, domain_name, domains_field
from fruda_jax.data.readers import ArrayData, ArrayReader
from fruda_jax.lifecycle.runner import run_sites
from fruda_jax.network.job import Job
from fruda_jax.runs import loader
from fruda_jax.runs.checkpoints import Extras
from fruda_jax.runs.workdir import Workdir
from fruda_jax.teaching import store

SOURCE = "source"
NEVER = -1e4  # as a logit


def fit_models(
    request: Request, sites: Mapping[Any, ArrayData], classes: Sequence[str]
) -> dict[Any, DomainModel]:
    """Trains and adapts the sites' models, of which the source's comes first.

    Labels are positions in `classes`, so that no two are read as one.
    """
    data = {domain_name(site): value for site, value in sites.items()}
    if "data.test_fraction" not in request.given:  # scoring is the caller's business
        request = request.setting({"data.test_fraction": 0.0})
    # A command must name a target, but here there need be none.
    settings = request.setting({"domains": domains_field([*data, LATER_SITES])}).settings()
    settings = replace(settings, domains=domains_field(data))
    with tempfile.TemporaryDirectory(prefix="fruda-") as folder:
        workdir = Workdir(Path(folder), scratch=True)
        reader = ArrayReader(data, settings.data, settings.seed)
        reader.class_names = classes
        run_sites(settings, reader, Job(), workdir)
        pairs = zip(sites, data, strict=True)
        return {site: _model(workdir, settings, name, classes) for site, name in pairs}


def _model(workdir: Workdir, settings: Settings, name: str, classes: Sequence[str]) -> DomainModel:
    """Opens a site's model, with an output for each of the `classes`.

    A class that the noise has hidden gets an output all the same, which never wins.
    """
    task = loader.task_at_site(workdir, name, workdir.own_task(name) or workdir.task())
    model, record, extras = store.finished(workdir, settings, name, None)
    extras = replace(extras, predictions=None)  # a pickle is to hold no row's label
    source = loader.source_model(workdir, task, name)
    if len(task.classes) < len(classes) and extras.risks is not None:
        places = np.eye(len(classes), dtype=np.float32)[[*map(int, task.classes)]]
        classifier = {part: values @ places for part, values in model.classifier.items()}
        classifier["bias"] += NEVER * (1 - places.sum(axis=0))
        model, extras = model._replace(classifier=classifier), Extras(extras.risks @ places)
        prior = np.array(record.class_prior or record.origin_prior) @ places
        record, source = replace(record, origin_prior=prior.tolist()), None
    task = replace(task, classes=tuple(classes or task.classes))
    return DomainModel(settings, task, model, record, extras, source=source)
