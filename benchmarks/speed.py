"""Times a hop beside the same hop in tuned PyTorch, and beside domain adaptation libraries.

All run the published ADDA step on the same LeNet, batch, optimiser and cores, in turn.
The peers are not dependencies of fruda_jax. docs/speed.md says what to install beside it.
"""

import argparse
import json
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import common
import jax
import numpy as np
import speed_libraries
import speed_peers
from fruda_jax.protocol.job import Job

from fruda_jax import load_config
from fruda_jax.allocator import reuse_freed_memory
from fruda_jax.config.values import from_nested
from fruda_jax.data.readers import open_reader
from fruda_jax.network.runtime import Runtime
from fruda_jax.protocol import adaptation, source
from fruda_jax.protocol.sides import CollaboratorSide, TargetSide
from fruda_jax.runs.workdir import Workdir

STEPS = 64  # a timing: one lesson
CONFIG = "rmnist:paper,quick", {"domains": "0,30", "source.steps": 1, "lipschitz.limit": 0.0}


class Ours:
    """The protocol's own sides, link and rounds, with drawing and rotating samples included."""

    def __init__(self, folder: Path) -> None:
        settings, runtime = from_nested(load_config(*CONFIG).to_dict()), Runtime()
        runtime.assign(settings.names, [settings.names])
        reader = open_reader(settings.data, 0)
        self.job = job = Job(settings, reader.task("0"), reader, runtime, Workdir(folder))
        source.train_source(job)
        job.enter("0")
        self.attempt = job.begin("30", 1)
        self.attempt.collaborators = ["0"]
        self.target = TargetSide(job, self.attempt, job.model("0"), ["0"])
        self.helper = CollaboratorSide(job, self.attempt, "0")

    def lesson(self) -> list[float]:
        self.target.infos = []
        self.target.begin_lesson(STEPS, 0)
        self.helper.begin_lesson(STEPS, None)
        for _ in range(STEPS // self.job.settings.sync.period):
            adaptation.dils_round(self.job, self.attempt, self.target, {"0": self.helper})
        return [float(info.mapping) for info in jax.device_get(self.target.infos)]

    def recorded_lesson(self) -> tuple[list[float], speed_peers.Problem]:
        """Also returns the weights and batches that it used, for the peers."""
        encoder = jax.device_get(self.target.learner.model.encoder["params"])
        weights = np.asarray(self.helper.replica.weights[0])
        drawn: dict[Any, list[Any]] = {self.target: [], self.helper: []}
        for side, batches in drawn.items():

            def draw(real: Any = side.next_batches, batches: list[Any] = batches) -> Any:
                batches.append(real())
                return batches[-1]

            side.next_batches = draw
        losses = self.lesson()
        for side in drawn:
            del side.next_batches
        samples, features = (np.concatenate([data[0] for _, data in b]) for b in drawn.values())
        return losses, speed_peers.Problem(self.job.settings, encoder, weights, samples, features)


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def flops_a_step(batch: int, width: int) -> float:
    """The network's useful products, forwards and backwards; padded ones are not counted."""
    first, second, dense = 24**2 * 25 * width, 8**2 * 25 * width * 2 * width, 16 * 2 * width * 128
    discriminator = 2 * 128 * 128
    return 2.0 * batch * (2 * first + 3 * (second + dense) + 6 * discriminator)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=9)
    parser.add_argument("--json", action="store_true")
    flags = parser.parse_args()
    reuse_freed_memory()  # the peers gain from it too
    with tempfile.TemporaryDirectory() as folder:
        ours = Ours(Path(folder))
        first_call, (losses, problem) = timed(ours.recorded_lesson)
        contenders, first_calls = {"fruda_jax": ours.lesson}, {"fruda_jax": first_call}
        peers = speed_peers.peers(problem) | speed_libraries.libraries(problem)
        for name, lesson in peers.items():
            first_calls[name], theirs = timed(lesson)
            contenders[name] = lesson
            if name.startswith("PyTorch"):
                gap = np.abs(np.array(theirs) - losses).max()
                print(f"{name}: over {STEPS} steps, losses differ from ours by at most {gap:.1e}")
                if gap > 0.02:
                    sys.exit("The two do not run the same step.")
        square = jax.numpy.ones((1024, 1024))
        contenders["matrix product"] = lambda: [
            (square @ square).block_until_ready() for _ in range(8)
        ]
        times: dict[str, list[float]] = {name: [] for name in contenders}
        for _ in range(flags.repeats):
            for name, work in contenders.items():
                time.sleep(0.1)  # for the last contender's threads to stop spinning
                times[name].append(timed(work)[0])
    medians = {name: statistics.median(values) for name, values in times.items()}
    peak = 8 * 2 * 1024**3 / medians.pop("matrix product")
    common.heading("", "ms a step", "first call with compilation, s")
    for name, seconds in medians.items():
        common.row(name, 1000 * seconds / STEPS, first_calls[name])
    own, settings = medians.pop("fruda_jax"), problem.settings
    tuned = min(seconds for name, seconds in medians.items() if name.startswith("PyTorch"))
    libraries = [seconds for name, seconds in medians.items() if not name.startswith("PyTorch")]
    figures = {
        "vs_tuned_pytorch": tuned / own,
        "vs_library": min(libraries) / own if libraries else None,
        "share_of_peak": flops_a_step(settings.adapt.batch, settings.model.width)
        * STEPS
        / own
        / peak,
    }
    print(f"\nMatrix products run at {peak / 1e9:.0f} GFLOP/s.")
    print(json.dumps(figures) if flags.json else "\n".join(f"{k}: {v}" for k, v in figures.items()))


if __name__ == "__main__":
    main()
