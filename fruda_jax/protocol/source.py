"""Training on the source, and each target's first look at the source's model."""

import dataclasses
import hashlib
import json
import logging

import filelock
import jax
import numpy as np

from fruda_jax import __version__
from fruda_jax.algorithms import distances, supervised, training, trust
from fruda_jax.config.values import shared_values
from fruda_jax.errors import UserError
from fruda_jax.models.network import Model
from fruda_jax.models.resnet import LastBlock, last_block_params
from fruda_jax.protocol import inference, lessons
from fruda_jax.protocol.assessment import measure
from fruda_jax.protocol.job import Curves, Job
from fruda_jax.runs.checkpoints import Checkpoints
from fruda_jax.runs.progress import track
from fruda_jax.runs.records import Record
from fruda_jax.runs.results import format_percent

CHUNK_BYTES = 2**26
SOURCE_FIELDS = ("seed", "evaluate_on", "data.", "model.", "augment.", "source.", "lipschitz.")


def train_source(job: Job) -> None:
    name = job.board.source
    if (name, 0) in job.stored or not job.hosts(name):
        return
    record, model = _shared(job, name) if job.shared_sources else _train(job, name)
    job.finish(record, model, {})
    logging.getLogger("fruda_jax").info(
        "source %s: accuracy %s", name, format_percent(record.accuracy)
    )


def greet(job: Job, target: str) -> None:
    if (target, 0) in job.stored:
        return
    attempt, source = job.begin(target, 0), job.board.source
    model = job.fetch(attempt, source)
    if job.hosts(target):
        record = Record(target, 0, received=[source], traffic=attempt.link.entries())
        job.finish(_introduce(job, record, model), model, {})


def _introduce(job: Job, record: Record, model: Model) -> Record:
    features = inference.infer(job.network, model, job.probe(record.domain))[0]
    summary = [float(f"{value:.3g}") for value in np.asarray(distances.summary(features))]
    return measure(job, dataclasses.replace(record, summary=summary), model)


def first_model(job: Job, name: str) -> Model:
    probe = job.probe(name)
    # Only the perceptron reads statistics from this batch.
    samples = probe[np.arange(len(probe) if job.task.kind == "features" else 2)]
    try:
        model = job.network.init(job.key(name, "weights"), samples)
    except (TypeError, ValueError, IndexError) as error:
        raise UserError(
            f"model.encoder={job.settings.model.encoder} cannot take samples of shape "
            f"{job.task.shape}: {error}. Choose another encoder, or another data.image_size."
        ) from error
    if isinstance(job.network.encoder, LastBlock):
        model = model._replace(encoder={"params": last_block_params(job.settings.data.backbone)})
    return model


def _train(job: Job, name: str) -> tuple[Record, Model]:
    site, recipe, settings = job.site(name), job.methods.source, job.settings.source
    data, rng, key = site.training, job.rng(name, "source"), job.key(name, "source")
    one_hot = np.eye(len(job.task.classes), dtype=np.float32)
    learner = training.init(recipe, first_model(job, name))
    curves = Curves(f"training on '{name}'", "source.rate")
    chunk = int(np.clip(CHUNK_BYTES // (4 * settings.batch * np.prod(job.task.shape)), 1, 100))
    for _, steps in track(f"source {name}", lessons.chunks(settings.steps, chunk)):
        rows = rng.integers(len(data.labels), size=(steps, settings.batch))
        samples = data.inputs[rows.ravel()].reshape(*rows.shape, *job.task.shape)
        learner, loss = supervised.steps(
            recipe, learner, key, (samples, one_hot[data.labels[rows]])
        )
        curves.add(steps, classification=loss)
    model = jax.device_get(learner.model)
    at_home = trust.uncertainty(inference.probabilities(job.network, model, site.validation.inputs))
    curves.require_finite("a prediction", at_home)
    record = Record(
        name,
        0,
        error=inference.l1_error(job.network, model, site.validation),
        uncertainty=at_home,
        curves=dict(curves.values),
        class_mix=(np.bincount(data.labels, minlength=len(one_hot)) / len(data.labels)).tolist(),
    )
    return _introduce(job, record, model), model


def _shared(job: Job, name: str) -> tuple[Record, Model]:
    """Runs of a sweep that would train the same source model train it once."""
    assert job.shared_sources
    values = {k: v for k, v in shared_values(job.settings).items() if k.startswith(SOURCE_FIELDS)}
    identity = json.dumps([__version__, name, job.site(name).fingerprint, values])
    store = Checkpoints(job.shared_sources / hashlib.sha256(identity.encode()).hexdigest()[:16])
    job.shared_sources.mkdir(parents=True, exist_ok=True)
    with filelock.FileLock(store.folder.with_suffix(".lock")):
        if not store.records():
            store.save(*_train(job, name), {})
        return store.records()[0], store.model(0)
