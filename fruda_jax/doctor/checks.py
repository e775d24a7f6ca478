"""The checks of `fruda doctor`, from the simplest to a whole hop. Every process runs each."""

import itertools
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from fruda_jax.config.request import Request
from fruda_jax.data.readers import ArrayData, ArrayReader
from fruda_jax.doctor.machine import site_names
from fruda_jax.lifecycle.runner import run_sites
from fruda_jax.network.job import Job
from fruda_jax.network.link import Link
from fruda_jax.runs.formatting import format_bytes
from fruda_jax.runs.workdir import Workdir
from fruda_jax.runtime.compile_cache import keep_compiled_programs
from fruda_jax.runtime.errors import PeerError, UserError

SYNCS = 20
TINY = {
    "model.encoder": "perceptron",
    "model.features": 16,
    "source.steps": 128,
    "source.rate": 0.02,
    "adapt.moves": "dils",
    "adapt.steps": 64,
    "adapt.discriminator_width": 8,
    "refine.enabled": False,
    "selection.method": "source",
    "revisit": False,
}
LEAST_ACCURACY = 80  # the made-up classes lie far apart, so a sound machine gets nearly all right


def run_checks(job: Job) -> None:
    keep_compiled_programs()
    placement = job.placement
    names = site_names(placement.count)
    job.assign(names, [names[index :: placement.count] for index in range(placement.count)])
    checks = {"devices": _devices, "arithmetic": _arithmetic, "sync": _sync, "hop": _hop}
    for name, check in checks.items():
        try:
            finding = check(job)
        except PeerError as error:
            raise PeerError(f"the {name} check failed: {error}") from error
        except (UserError, RuntimeError, ValueError, OSError) as error:
            raise UserError(f"the {name} check failed: {error}") from error
        job.announce("readiness", f"{name}/{placement.index}", finding)
        for index in range(placement.count):
            told = job.hear("readiness", f"{name}/{index}")
            if told and placement.speaks:
                print(f"{name:12}process {index}: {told}", flush=True)
    if placement.speaks:
        print("Every check passed.", flush=True)


def _devices(job: Job) -> str:
    return job.start_devices()


def _arithmetic(job: Job) -> str:
    """Compares JAX's matrix product, convolution and eigenvalues with NumPy's.

    On a GPU these are the first calls of cuBLAS, cuDNN and cuSOLVER, each of which can fail.
    """
    rng = np.random.default_rng(0)
    x: Any = rng.random((2, 8, 4, 4), np.float32)
    kernel: Any = rng.random((8, 8, 4, 4), np.float32)
    rows, filters = x.reshape(2, -1), kernel.reshape(8, -1)
    square = filters @ filters.T
    sums: dict[str, tuple[Callable[[], Any], np.ndarray]] = {
        "matrix product": (lambda: jax.numpy.matmul(rows, filters.T), rows @ filters.T),
        "convolution": (lambda: jax.lax.conv(x, kernel, (1, 1), "VALID"), rows @ filters.T),
        "eigenvalues": (lambda: jax.numpy.linalg.eigh(square)[0], np.linalg.eigvalsh(square)),
    }
    for name, (compute, expected) in sums.items():
        if not np.allclose(np.ravel(compute()), expected.ravel(), rtol=0.01):
            raise UserError(f"JAX's {name} differs from NumPy's. Check the driver and the device.")
    return f"{', '.join(sums)} as in NumPy"


def _sync(job: Job) -> str:
    """Times a gradient sync between every two sites, since a firewall may block any one pair."""
    seconds = {}
    for caller, callee in itertools.combinations(site_names(job.placement.count), 2):
        servers = [_answer(Link(job.transport(callee)))] if job.hosts(callee) else []
        if job.hosts(caller):
            party = _call(Link(job.transport(caller)), callee)
            seconds[callee] = job.lead(party, [callee], servers)
        elif servers:
            job.follow(caller, servers)
    if not seconds:
        return ""
    slowest = max(seconds, key=lambda name: seconds[name])
    others = f", the slowest of {len(seconds)}" * (len(seconds) > 1)
    return f"{1000 * seconds[slowest]:.1f} ms with {slowest}{others}"


async def _call(link: Link, callee: str) -> float:
    own, seconds = np.arange(1024, dtype=np.float32), []
    async with link.call(callee) as channel:
        for _ in range(SYNCS):
            begun = time.perf_counter()
            mean = await channel.mean("discriminator_gradient", own)
            seconds.append(time.perf_counter() - begun)
            if not np.array_equal(mean, (own + 1) / 2):
                raise UserError(f"averaging a test vector with {callee} gave a wrong result.")
    return float(np.median(seconds))


async def _answer(link: Link) -> None:
    channel = await link.accept()
    for _ in range(SYNCS):
        await channel.mean("discriminator_gradient", np.ones(1024, np.float32))
    await channel.close()


def _hop(job: Job) -> str:
    names = site_names(job.placement.count)
    settings = Request.of("folders", TINY | {"domains": ",".join(names)}).settings()
    data = {name: _made_up(number) for number, name in enumerate(names)}
    reader = ArrayReader(data, settings.data, settings.seed)
    with tempfile.TemporaryDirectory() as folder:
        results = run_sites(settings, reader, job, Workdir(Path(folder)))
    findings = []
    for target in filter(lambda target: job.hosts(target["name"]), results["targets"]):
        finding = f"{target['name']} adapted from {names[0]} to {target['accuracy']:.0f}% right"
        if target["accuracy"] < LEAST_ACCURACY:
            raise UserError(f"{finding}, but at least {LEAST_ACCURACY}% is expected.")
        findings.append(f"{finding}, with traffic of {format_bytes(target['bytes'])}")
    return "; ".join(findings)


def _made_up(site: int) -> ArrayData:
    rng = np.random.default_rng(site)
    labels = np.arange(400) % 4
    shift, noise = rng.normal(0, 0.1, 4), rng.normal(0, 0.1, (400, 4))
    units = [1, 3, 9, 27]  # so that no column can be taken for another
    inputs = ((np.eye(4)[labels] + shift + noise) * units).astype(np.float32)
    return ArrayData(inputs[:300], labels[:300], inputs[300:], labels[300:])
