"""Measures the cost of an arrival as 200 sites of a small table join a hub in turn, and stay.

A tenth of the sites are killed. They come two to a process, which is killed while its first site
helps and its second arrives. The surviving sites share four processes. The bytes counted are all
that pass the hub's interface during an arrival, with packet headers and every site's heartbeats.
Needs root and iproute2.
"""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

from benchmarks import common
from benchmarks.federation.namespaces import Network
from benchmarks.federation.processes import Federation, require, wait_until, write_data
from fruda_jax.hub.operator.folder import HubFolder
from fruda_jax.hub.operator.roster import Roster, RosterEntry
from fruda_jax.hub.wire.kits import open_kit
from fruda_jax.hub.wire.names import POSITION_SIZE
from fruda_jax.runtime.compile_cache import keep_compiled_programs
from tests.hub.sites import RunningSite

WORKERS, GROUP, ROWS, IDLE_SECONDS = 4, 20, 300, 6


def work(root: Path, warm: bool) -> None:
    """Starts each site that is named on standard input, and prints its result when it has one."""
    keep_compiled_programs()
    if warm:  # otherwise a process's first arrival would be slow, and flatter the later ones
        fields = {"data.root": root / "warm", "domains": "0,1,2,3"}
        common.run(root / f"warm-{os.getpid()}", "run", "folders", fields)
    print("ready", flush=True)
    for name in map(str.strip, sys.stdin):
        own, role = root / name, "source" if name == "0" else "target"
        site = RunningSite(open_kit(own / "kit"), own / "data", own / "workdir", {}, role=role)
        print(json.dumps(site.results()["targets"]), flush=True)


class Worker:
    def __init__(self, root: Path, network: Network, warm: bool) -> None:
        command = [sys.executable, "-m", __spec__.name, f"--work={root}", *["--warm"] * warm]
        self.process = subprocess.Popen(
            [*network.on("sites"), *command],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            bufsize=1,
        )

    def start(self, number: int) -> None:
        print(number, file=self.process.stdin)

    def answer(self) -> str:
        require(line := self.process.stdout.readline(), "a site failed")
        return str(line)


def cpu_seconds(processes: list[psutil.Process]) -> float:
    return sum(sum(process.cpu_times()[:2]) for process in processes)


def federate(root: Path, count: int, network: Network, federation: Federation, pause: bool) -> None:
    shifts = [0, *np.random.default_rng(0).uniform(-1, 1, count)]
    for number, shift in enumerate(shifts):
        write_data("table", root / str(number) / "data", shift, ROWS, number)
        HubFolder(federation.folder).invite(str(number), root / str(number) / "kit", 30)
    for number in range(4):
        write_data("table", root / "warm" / str(number), shifts[number], ROWS, number)
    federation.serve()
    workers = [Worker(root, network, True) for _ in range(WORKERS)]
    doomed = [Worker(root, network, False) for _ in range(0, count, GROUP)]
    for worker in workers + doomed:
        worker.answer()
    hub = psutil.Process(federation.processes["hub"].pid)
    timed = [hub, *hub.children(), *(psutil.Process(worker.process.pid) for worker in workers)]
    workers[0].start(0)
    workers[0].answer()
    if pause:
        input("Ready. Press Enter when the machine is quiet.\n")

    def counters() -> np.ndarray:
        kilobytes = sum(network.traffic("hub")) / 1e3
        return np.array([time.monotonic(), cpu_seconds(timed), kilobytes])

    costs, accuracies = [], []
    for number in range(1, count + 1):
        group, place = divmod(number - 1, GROUP)
        worker = doomed[group] if place in (4, 14) else workers[number % WORKERS]
        before = counters()
        worker.start(number)
        if place == 14:
            wait_until((root / f"{number}/workdir/nodes/{number}/0").exists, "an arrival")
            worker.process.kill()
            continue
        (target,) = json.loads(worker.answer())
        if place != 4:
            costs.append([group, *(counters() - before), target["bytes"] / 1e3])
            accuracies.append(target["accuracy"])
    report(np.array(costs))
    print(f"\nAll {len(costs)} that were not killed finished, with {np.mean(accuracies):.1f}%.")
    timed[:] = timed[:2]
    before = counters()
    time.sleep(IDLE_SECONDS)
    seconds, cpu, kilobytes = counters() - before
    share, memory = seconds * len(costs), sum(process.memory_info().rss for process in timed)
    print(
        f"An idle site costs the hub {1e3 * kilobytes / share:.0f} bytes and "
        f"{1e3 * cpu / share:.2f} ms of CPU a second. The hub holds {memory / 1e6:.0f} MB."
    )


def time_roster(folder: Path, count: int) -> None:
    """Times the hub's search for the nearest of `count` sites.

    It is the one part of an arrival that grows with the federation.
    """
    roster, positions = Roster(folder), np.random.default_rng(0).normal(size=(count, POSITION_SIZE))
    for number, position in enumerate(positions.tolist()):
        entry = RosterEntry(str(number), "", "target", 0, run="1", helps=True, position=position)
        roster.entries[entry.name] = entry
        roster.beat(entry.name, {})
    began = time.process_time()
    for position in positions[:10].tolist():
        whom = {"federation": "", "without": [], "named": []}
        roster.near("", whom | {"position": position, "cards": True})
    milliseconds = 100 * (time.process_time() - began)
    print(f"Finding the nearest of {count:,} sites takes the hub {milliseconds:.1f} ms of CPU.")


def report(costs: np.ndarray) -> None:
    last = int(costs[-1, 0])
    early, late = (costs[costs[:, 0] == group, 1:].mean(axis=0) for group in (0, last))
    common.heading("arrivals", "s each", "CPU s each", "kB at the hub", "kB in the ledger")
    common.row(f"1 to {GROUP}", *early)
    common.row(f"{last * GROUP + 1} to {(last + 1) * GROUP}", *late)
    common.row("ratio", *late / early)
    common.row("all", *costs[:, 1:].mean(axis=0))
    common.row("the most", *costs[:, 1:].max(axis=0))


def main() -> None:
    parser = common.parser(__doc__, "hub_scale")
    parser.add_argument("--sites", type=int, default=200, help=f"a multiple of {GROUP}")
    parser.add_argument("--pause", action="store_true", help="wait for Enter before the arrivals")
    parser.add_argument("--work", type=Path, help="used by this script itself")
    parser.add_argument("--warm", action="store_true", help="used by this script itself")
    flags = parser.parse_args()
    if flags.work:
        return work(flags.work, flags.warm)
    with contextlib.ExitStack() as held:
        root = Path(held.enter_context(tempfile.TemporaryDirectory()))
        network = held.enter_context(Network(["hub", "sites"]))
        federation = held.enter_context(Federation(root, network))
        federate(root, flags.sites, network, federation, flags.pause)
        for count in 200, 10_000:
            time_roster(root / "roster", count)


if __name__ == "__main__":
    main()
