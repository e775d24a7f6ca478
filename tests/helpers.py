"""Small made-up domains, and ways to run and compare whole jobs on them."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import fruda_jax
from fruda_jax import ArrayData

ROOT = Path(__file__).resolve().parents[1]
CLASSES = 6
SMALL = {
    "adapt.moves": "dils",  # the move that needs both nodes at once; `auto` is the default method
    "source.steps": 300,
    "source.rate": 0.02,
    "adapt.encoder_rate": 0.01,
    "adapt.steps": 256,
    "selection.critic_steps": 20,
    "model.features": 32,
    "adapt.discriminator_width": 16,
}


def cloud(drift, count=600, seed=0, classes=range(CLASSES)):
    """Gaussian classes on a ring. From a drift of 0.85 on, most cross into the next one.

    The ring is symmetric, so in about a third of other draws a drifted site gets a question about
    its columns' signs, and is not trusted. Tests of a chain rely on these seeds, which raise none.
    """
    rng = np.random.default_rng([seed, int(1000 * abs(drift))])
    labels = rng.choice(list(classes), count)
    angles = 2 * np.pi * (labels + 0.6 * drift) / CLASSES
    centres = np.stack([np.cos(angles), np.sin(angles), np.full(count, drift / 10)], axis=1)
    return np.float32(centres + 0.07 * rng.normal(size=centres.shape)), labels


def domain(drift, **options):
    return ArrayData(*cloud(drift, **options), *cloud(drift, seed=1, **options))


def run(workdir, data, config="folders", **overrides):
    """Fields are written with __ for the dot."""
    changes = SMALL | {name.replace("__", "."): value for name, value in overrides.items()}
    return fruda_jax.run(workdir, config=config, data=data, overrides=changes)


def write_tables(root, drifts):
    for name, drift in drifts.items():
        inputs, labels = cloud(drift)
        (root / name).mkdir(parents=True)
        np.savez(root / name / "table.npz", features=inputs, labels=labels)
    return root


def flags(root, workdir, domains, **overrides):
    fields = SMALL | {"data.root": root, "domains": domains}
    fields |= {name.replace("__", "."): value for name, value in overrides.items()}
    changes = [f"--config.{name}={value}" for name, value in fields.items()]
    return ["--config=folders", f"--workdir={workdir}", *changes]


def start(*arguments, module="main", environment=None, **options):
    return subprocess.Popen(
        [sys.executable, "-m", f"fruda_jax.{module}", *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        env=os.environ | {"PYTHONPATH": str(ROOT)} | (environment or {}),
        **options,
    )


def finish(process, status=0, timeout=150):
    try:
        output = process.communicate(timeout=timeout)[0]
    finally:
        process.kill()
    assert process.returncode == status, output
    assert "Traceback" not in output, output
    return output


def command(*arguments, status=0, **options):
    return finish(start(*arguments, **options), status)


def wait_for(condition, process):
    deadline = time.monotonic() + 180
    while not condition():
        assert process.poll() is None, process.communicate()[0]
        assert time.monotonic() < deadline
        time.sleep(0.01)


def weights(*workdirs):
    """Every stored model's bytes, by domain and attempt."""
    return {
        path.parent.relative_to(workdir).as_posix(): path.read_bytes()
        for workdir in workdirs
        for path in workdir.glob("nodes/*/[0-9]/models.msgpack")
    }


def results(workdir):
    return json.loads((workdir / "results.json").read_text())
