"""Three nodes, each in its own network and mount namespace, able to read only its own data.

Checks that they give the one-process result, compares the ledger with the interfaces' counters,
and cuts a link. With --delay it times three syncs over a delayed link instead.
Needs root and iproute2; --delay also needs vde-switch and vde-wirefilter. No packet leaves the
namespaces that it makes.
"""

import contextlib
import json
import os
import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import common
import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests import helpers

DRIFTS = {"a": 0, "b": 0.4, "c": 0.8}
HUB = f"fruda{os.getpid()}"
# The discriminator of the image benchmarks, so that messages have their usual sizes.
SIZES = {"model__features": 128, "adapt__discriminator_width": 64, "adapt__steps": 2048}


def ip(space: str, words: str) -> str:
    command = ["ip", "-n", space, *words.split()]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


@contextlib.contextmanager
def network(scratch: Path, delay: int) -> Iterator[None]:
    spaces = [HUB, *(f"{HUB}-{index}" for index in range(3))]
    try:
        for space in spaces:
            subprocess.run(["ip", "netns", "add", space], check=True)
            ip(space, "link set lo up")
        ip(HUB, "link add hub up type bridge")
        for index, space in enumerate(spaces[1:]):
            ip(HUB, f"link add port{index} up master hub type veth peer name eth0 netns {space}")
            ip(space, f"address add 10.99.0.{index + 1}/24 dev eth0")
            ip(space, "link set eth0 up")
        if delay:
            delay_node_1(scratch, delay)
        yield
    finally:
        for space in spaces:
            listed = subprocess.run(["ip", "netns", "pids", space], capture_output=True, text=True)
            subprocess.run(["kill", "-9", *listed.stdout.split()], capture_output=True)
            subprocess.run(["ip", "netns", "delete", space])


def delay_node_1(scratch: Path, milliseconds: int) -> None:
    """In user space, since not every kernel has netem."""
    ip(HUB, "link add side up type bridge")
    ip(HUB, "link set port1 master side")
    for tap, bridge in ("near", "side"), ("far", "hub"):
        ip(HUB, f"tuntap add {tap} mode tap")
        ip(HUB, f"link set {tap} up master {bridge}")
    inside, switch = ["ip", "netns", "exec", HUB], str(scratch / "switch")
    subprocess.run(
        [*inside, "vde_switch", "--daemon", "--hub", "--tap", "near", "--sock", switch], check=True
    )
    wire = f"sleep infinity | wirefilter -v {shlex.quote(switch)}:tap://far -d {milliseconds}"
    subprocess.Popen(
        [*inside, "sh", "-c", wire], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    time.sleep(1)


def start_nodes(scratch: Path, case: str, count: int, *extra: str) -> list[subprocess.Popen[str]]:
    """Each sees its own folder at scratch/sites, mounted over the one that holds them all."""
    nodes, sites = [], scratch / "sites"
    for index, name in enumerate(list(DRIFTS)[:count]):
        flags = helpers.flags(sites / "data", sites / case, ",".join(list(DRIFTS)[:count]), **SIZES)
        flags += ["--coordinator=10.99.0.1:7811", f"--processes={count}", f"--process_id={index}"]
        hide = [
            "sh",
            "-c",
            'mount --bind "$1" "$2" && shift 2 && exec "$@"',
            "sh",
            sites / name,
            sites,
        ]
        command = [
            "ip",
            "netns",
            "exec",
            f"{HUB}-{index}",
            *hide,
            sys.executable,
            "-m",
            "fruda_jax.main",
        ]
        output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        nodes.append(subprocess.Popen([*command, *flags, *extra], **output))
    return nodes


def bytes_sent(count: int) -> np.ndarray:
    links = [json.loads(ip(f"{HUB}-{index}", "-s -j link show eth0"))[0] for index in range(count)]
    return np.array([link["stats64"]["tx"]["bytes"] for link in links])


def check(scratch: Path) -> None:
    whole = helpers.write_tables(scratch / "whole", DRIFTS)
    common.heading("config", "node", "ledger, bytes sent", "interface", "interface / ledger")
    for config in "folders", "folders:paper":
        case, before = config.replace(":", "-"), bytes_sent(3)
        for node in start_nodes(scratch, case, 3, f"--config={config}"):
            helpers.finish(node)
        helpers.command(
            *helpers.flags(whole, scratch / case, "a,b,c", **SIZES), f"--config={config}"
        )
        workdirs = [scratch / "sites" / name / case for name in DRIFTS]
        if helpers.weights(*workdirs) != helpers.weights(scratch / case):
            sys.exit("the three nodes' weights differ from one process's")
        ledger = helpers.results(workdirs[0])["ledger"]
        for name, measured in zip(DRIFTS, bytes_sent(3) - before, strict=True):
            counted = sum(entry["bytes"] for entry in ledger if entry["sender"] == name)
            common.row(config, name, counted, measured, measured / counted)
    print("\nThe three nodes' weights equal one process's, bit for bit.")

    nodes = start_nodes(scratch, "cut", 3, "--config.adapt.steps=10000000")
    helpers.wait_for((scratch / "sites/c/cut/nodes/c/0").exists, nodes[2])
    time.sleep(3)
    ip(HUB, "link set port1 down")
    cut = time.monotonic()
    for index, node in enumerate(nodes):
        said = helpers.finish(node, 3).strip().splitlines()[-1]
        print(f"Node 1 cut off: node {index} had stopped by {time.monotonic() - cut:.0f} s: {said}")


def time_syncs(scratch: Path) -> None:
    common.heading("sync", "seconds for the hop", "sync MB")
    for case, period, codec in (
        ("p1", 1, "float32"),
        ("p4", 4, "float32"),
        ("default", 8, "int4"),
    ):
        sync = f"--config.sync.period={period}", f"--config.sync.codec={codec}"
        for node in start_nodes(scratch, case, 2, *sync, "--config.adapt.steps=1024"):
            helpers.finish(node, timeout=3600)
        workdir = scratch / "sites/b" / case
        begun, ended = ((workdir / f"nodes/b/{n}/sha256").stat().st_mtime for n in (0, 1))
        common.row(case, ended - begun, helpers.results(workdir)["traffic_bytes"]["sync"] / 1e6)


def main() -> None:
    parser = common.parser(__doc__, "sites")
    parser.add_argument("--delay", type=int, default=0, help="milliseconds each way")
    delay = parser.parse_args().delay
    with tempfile.TemporaryDirectory() as folder, network(Path(folder), delay):
        for name, drift in DRIFTS.items():
            helpers.write_tables(Path(folder) / "sites" / name / "data", {name: drift})
        (time_syncs if delay else check)(Path(folder))


if __name__ == "__main__":
    main()
