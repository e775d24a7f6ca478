"""Code that the hub's benchmarks share: a federation of real commands, and data for its sites."""

import contextlib
import json
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.federation.namespaces import Network
from fruda_jax import load_config
from fruda_jax.config.values import from_nested
from fruda_jax.data.readers import open_reader
from tests import helpers
from tests.hub.hubs import free_port

FRUDA = [sys.executable, "-m", "fruda_jax"]
EXACT = "--config.privacy.epsilon=none"  # no noise, so that results can equal one process's
# Short training, for the benchmarks that are not about time.
BRIEF = {"table": {}, "images": {"source.steps": 600, "adapt.steps": 256}}


def write_data(kind: str, path: Path, shift: float, rows: int = 600, seed: int = 0) -> None:
    """Writes a site's samples.npz: a synthetic table or rotated digits, with a domain shift.

    A `shift` of 1 is about the most that one hop can undo.
    """
    path.mkdir(parents=True)
    if kind == "table":
        features, labels = helpers.cloud(0.6 * shift, rows, seed)
        np.savez(path / "samples.npz", features=features, labels=labels)
        return
    reader = open_reader(from_nested(load_config("rmnist:quick").to_dict()).data, 0)
    digits = reader.domain(str(round(25 * shift)), reader.task("0"))
    chosen = np.random.default_rng(seed).choice(len(digits.train), rows, replace=False)
    np.savez(path / "samples.npz", images=digits.train[chosen], labels=digits.train_labels[chosen])


def config_flags(fields: Mapping[str, Any]) -> list[str]:
    return [f"--config.{name}={value}" for name, value in fields.items()]


def require(condition: object, failure: str) -> None:
    if not condition:
        sys.exit(f"Failed: {failure}")


def wait_until(condition: Callable[[], object], what: str, patience: float = 600) -> None:
    deadline = time.monotonic() + patience
    while not condition():
        require(time.monotonic() < deadline, f"waited {patience:g} s for {what}")
        time.sleep(0.02)


class Federation(contextlib.ExitStack):
    """A hub and its sites, each run as a real command, and killed on exit.

    ROOT/NAME holds a site's data, kit, workdir and output. With no `network`, all use loopback.
    """

    def __init__(self, root: Path, network: Network | None = None) -> None:
        super().__init__()
        self.root, self.folder, self._network = root, root / "hub" / "folder", network
        self.host = network.address("hub") if network else "127.0.0.1"
        self.port = 4222 if network else free_port()
        self.processes: dict[str, subprocess.Popen[bytes]] = {}
        self.folder.mkdir(parents=True)
        self.hub("init", f"--address={self.host}:{self.port}")

    def hub(self, *words: str) -> None:
        command = [*FRUDA, "hub", *words, f"--folder={self.folder}"]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)

    def invite(self, name: str, *flags: str) -> Path:
        self.hub("invite", f"--site={name}", f"--kit={self.root / name / 'kit'}", *flags)
        return self.root / name / "kit"

    def serve(self) -> None:
        starts = self.output("hub").count("listening")
        self.start("hub", [*FRUDA, "hub", "serve", f"--folder={self.folder}"])
        self.wait_for("hub", lambda: self.output("hub").count("listening") > starts)

    def join(self, name: str, *flags: str) -> None:
        own = self.root / name
        paths = [f"--{flag}={own / flag}" for flag in ("kit", "data", "workdir")]
        self.start(
            name, [*FRUDA, "join", *paths, f"--config.data.cache={own / 'cache'}", EXACT, *flags]
        )

    def start(self, name: str, command: list[str]) -> None:
        place = self._network.on(name, self.root / name) if self._network else []
        with (self.root / name / "output").open("ab") as output:
            process = subprocess.Popen([*place, *command], stdout=output, stderr=output)
        self.processes[name] = process
        self.callback(process.wait)
        self.callback(process.kill)

    def wait_for(self, name: str, condition: Callable[[], object]) -> None:
        wait_until(lambda: condition() or self.processes[name].poll() is not None, name)
        require(condition(), f"'{name}' ended early:\n{self.output(name)}")

    def results(self, name: str) -> dict[str, Any]:
        self.wait_for(name, (path := self.workdir(name) / "results.json").exists)
        return dict(json.loads(path.read_text()))

    def workdir(self, name: str) -> Path:
        return self.root / name / "workdir"

    def output(self, name: str) -> str:
        path = self.root / name / "output"
        return path.read_text() if path.exists() else ""
