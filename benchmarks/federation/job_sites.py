"""Runs three nodes, each in its own network and mount namespace, able to read only its own data.

Checks that they give the one-process result, compares the ledger with the interfaces' counters,
and cuts a link. With --delay it instead times a hop under three sync settings over a delayed link.
Needs root and iproute2; --delay also needs vde-switch and vde-wirefilter. No packet leaves the
namespaces that it makes.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks import common
from benchmarks.federation.namespaces import Network
from tests import helpers

DRIFTS = {"a": 0, "b": 0.4, "c": 0.8}
# The discriminator of the image benchmarks, so that messages have their usual sizes.
SIZES = {"model__features": 128, "adapt__discriminator_width": 64, "adapt__steps": 2048}


def start_nodes(
    scratch: Path, network: Network, case: str, count: int, *extra: str
) -> list[subprocess.Popen[str]]:
    nodes, names = [], list(DRIFTS)[:count]
    for index, name in enumerate(names):
        own = scratch / "sites" / name
        flags = helpers.flags(own / "data", own / case, ",".join(names), **SIZES)
        flags += [f"--coordinator={network.address('a')}:7811", f"--processes={count}"]
        command = [*network.on(name, own), sys.executable, "-m", "fruda_jax.main", *flags]
        output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        nodes.append(subprocess.Popen([*command, f"--process_id={index}", *extra], **output))
    return nodes


def bytes_sent(network: Network) -> np.ndarray:
    return np.array([network.traffic(name)[0] for name in DRIFTS])


def check(scratch: Path, network: Network) -> None:
    whole = helpers.write_tables(scratch / "whole", DRIFTS)
    common.heading("config", "node", "ledger, bytes sent", "interface", "interface / ledger")
    for config in "folders", "folders:paper":
        case, before = config.replace(":", "-"), bytes_sent(network)
        for node in start_nodes(scratch, network, case, 3, f"--config={config}"):
            helpers.finish(node)
        helpers.command(
            *helpers.flags(whole, scratch / case, "a,b,c", **SIZES), f"--config={config}"
        )
        workdirs = [scratch / "sites" / name / case for name in DRIFTS]
        if helpers.weights(*workdirs) != helpers.weights(scratch / case):
            sys.exit("the three nodes' weights differ from one process's")
        ledger = helpers.results(workdirs[0])["ledger"]
        for name, measured in zip(DRIFTS, bytes_sent(network) - before, strict=True):
            counted = sum(entry["bytes"] for entry in ledger if entry["sender"] == name)
            common.row(config, name, counted, measured, measured / counted)
    print("\nThe three nodes' weights equal one process's, bit for bit.")

    nodes = start_nodes(scratch, network, "cut", 3, "--config.adapt.steps=10000000")
    helpers.wait_for((scratch / "sites/c/cut/nodes/c/0").exists, nodes[2])
    time.sleep(3)
    network.cut("b")
    cut = time.monotonic()
    for index, node in enumerate(nodes):
        said = helpers.finish(node, 3).strip().splitlines()[-1]
        print(f"Node 1 cut off: node {index} had stopped by {time.monotonic() - cut:.0f} s: {said}")


def time_syncs(scratch: Path, network: Network) -> None:
    common.heading("sync", "seconds for the hop", "sync MB")
    for case, period, codec in (
        ("p1", 1, "float32"),
        ("p4", 4, "float32"),
        ("default", 8, "int4"),
    ):
        sync = f"--config.sync.period={period}", f"--config.sync.codec={codec}"
        for node in start_nodes(scratch, network, case, 2, *sync, "--config.adapt.steps=1024"):
            helpers.finish(node, timeout=3600)
        workdir = scratch / "sites/b" / case
        begun, ended = ((workdir / f"nodes/b/{n}/sha256").stat().st_mtime for n in (0, 1))
        common.row(case, ended - begun, helpers.results(workdir)["traffic_bytes"]["sync"] / 1e6)


def main() -> None:
    parser = common.parser(__doc__, "sites")
    parser.add_argument("--delay", type=int, default=0, help="milliseconds each way")
    delay = parser.parse_args().delay
    with tempfile.TemporaryDirectory() as folder, Network(DRIFTS) as network:
        if delay:
            network.delay("b", delay)
        for name, drift in DRIFTS.items():
            helpers.write_tables(Path(folder) / "sites" / name / "data", {name: drift})
        (time_syncs if delay else check)(Path(folder), network)


if __name__ == "__main__":
    main()
