"""Kills sites and the hub at seeded moments, while one site after another arrives.

Each victim is started again with the same command. Every site must end with a model that works,
and no checkpoint may be lost or written again. Last, a collaborator dies in a hop, and stays dead.
"""

import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

from benchmarks import common
from benchmarks.federation.processes import (
    BRIEF,
    Federation,
    config_flags,
    require,
    wait_until,
    write_data,
)
from fruda_jax import load_model

VICTIMS = ("the arriving site", "its collaborator", "`hub serve`", "nats-server")
LONGEST_WAIT = {"table": 0.3, "images": 3.0}  # the most seconds from a message to the kill


class Trial:
    def __init__(self, federation: Federation, kind: str) -> None:
        self.federation, self.kind, self.names = federation, kind, []
        self.kept: dict[Path, tuple[int, bytes]] = {}

    def start(self, name: str) -> None:
        source = ["--source", *config_flags(BRIEF[self.kind])]
        self.federation.join(name, *source * (name == "site0"))

    def add_site(self, shift: float) -> str:
        self.names.append(name := f"site{len(self.names)}")
        write_data(self.kind, self.federation.root / name / "data", shift, seed=len(self.names))
        self.federation.invite(name)
        self.start(name)
        return name

    def finished(self, name: str) -> bool:
        return (self.federation.workdir(name) / "results.json").exists()

    def sent(self, name: str) -> list[str]:
        """Returns the messages that a site has sent to other sites, each as "NAME': KIND"."""
        path = self.federation.workdir(name) / "sent.log"
        lines = path.read_text().splitlines() if path.exists() else []
        return [line.split("to site '")[1].split(",")[0] for line in lines if "to site '" in line]

    def check_checkpoints(self) -> None:
        paths = self.federation.root.glob("*/workdir/nodes/*/[0-9]/models.msgpack")
        now = {path: (path.stat().st_mtime_ns, path.read_bytes()) for path in paths}
        require(self.kept.items() <= now.items(), "a checkpoint was lost, or written again")
        self.kept = now

    def kill(self, name: str) -> None:
        require(self.federation.processes[name].poll() is None, self.federation.output(name))
        self.federation.processes[name].kill()
        self.federation.processes[name].wait()

    def strike(self, number: int) -> None:
        rng, victim = np.random.default_rng(number), VICTIMS[number % len(VICTIMS)]
        name = self.names[-1]
        if self.finished(name):
            name = self.add_site(rng.uniform(-1, 1))
        due = len(self.sent(name)) + rng.integers(1, 5)
        self.federation.wait_for(name, lambda: len(self.sent(name)) >= due or self.finished(name))
        time.sleep(rng.uniform(0, LONGEST_WAIT[self.kind]))
        collaborator, last = self.sent(name)[-1].split("': ")
        moment = "finished" if self.finished(name) else f"had sent a {last}"
        self.check_checkpoints()
        if victim == "nats-server":  # `hub serve` starts it again
            wait_until(psutil.Process(self.federation.processes["hub"].pid).children, victim)
            psutil.Process(self.federation.processes["hub"].pid).children()[0].kill()
        elif victim == "`hub serve`":
            self.kill("hub")
            self.federation.serve()
        else:
            self.kill(site := name if victim == VICTIMS[0] else collaborator)
            self.start(site)
        common.row(self.kind, number, victim, f"{name} {moment}", len(self.kept))

    def conclude(self) -> None:
        scores = []
        for name in self.names:
            self.federation.results(name)
            self.federation.wait_for(name, lambda name=name: self.staying(name))
            inputs, labels = np.load(self.federation.root / name / "data" / "samples.npz").values()
            guesses = load_model(self.federation.workdir(name), name).predict(inputs)
            scores.append(100 * np.mean(np.array(guesses, int) == labels))
            require("Traceback" not in self.federation.output(name), self.federation.output(name))
        self.check_checkpoints()
        require(min(scores) > 50, f"a model does not work: {scores}")
        print(
            f"\n{self.kind}: all {len(scores)} sites have a model, of {min(scores):.1f} to "
            f"{max(scores):.1f}% on their own samples. No checkpoint was lost or written again."
        )

    def staying(self, name: str) -> bool:
        return "staying" in self.federation.output(name).rpartition("has reached the hub")[2]

    def lose_a_collaborator(self) -> None:
        name, federation = self.add_site(0.9), self.federation
        federation.wait_for(name, lambda: any("gradient" in line for line in self.sent(name)))
        self.kill(lost := self.sent(name)[-1].split("'")[0])
        struck = time.monotonic()
        federation.wait_for(name, lambda: f"skipping '{lost}'" in federation.output(name))
        waited, (target,) = time.monotonic() - struck, federation.results(name)["targets"]
        print(
            f"{lost} died in the hop of {name}, which passed over it after {waited:.1f} s and "
            f"adapted from {target['collaborator']}."
        )


def main() -> None:
    parser = common.parser(__doc__, "hub_kills")
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--kind", choices=BRIEF, default="images")
    flags = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, Federation(Path(scratch)) as federation:
        federation.serve()
        trial = Trial(federation, flags.kind)
        federation.results(trial.add_site(0))
        common.heading("data", "kill", "victim", "the arrival", "checkpoints so far")
        for number in range(1, flags.kills + 1):
            trial.strike(number)
        trial.conclude()
        if flags.kind == "images":  # a table's hop is too short to time a kill within it
            trial.lose_a_collaborator()


if __name__ == "__main__":
    main()
