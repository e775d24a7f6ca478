"""Simulated machines on a private network. No packet leaves the namespaces that are made here.

Needs root and iproute2. A firewall needs nftables, and a delay vde-switch and vde-wirefilter.
"""

import contextlib
import json
import os
import shlex
import signal
import subprocess
import tempfile
import time
from collections.abc import Iterable
from pathlib import Path

FIREWALL = """table inet site { chain input {
    type filter hook input priority 0; policy drop; ct state established accept
}; }"""
HIDE = """cd "$1" && mount -t tmpfs none "$2" && mkdir "$1" &&
mount --no-canonicalize --bind . "$1" && cd "$1" && shift 2 && exec "$@" """


class Network(contextlib.ExitStack):
    def __init__(self, machines: Iterable[str]) -> None:
        super().__init__()
        self._numbers = {name: number for number, name in enumerate(machines, 1)}
        self._switch = f"fruda{os.getpid()}-{time.monotonic_ns() % 10**6}"

    def __enter__(self) -> "Network":
        try:
            self._add(self._switch)
            _ip(self._switch, "link add main up type bridge")
            for name, number in self._numbers.items():
                self._add(space := self._space(name))
                cable = f"type veth peer name eth0 netns {space}"
                _ip(self._switch, f"link add port{number} up master main {cable}")
                _ip(space, f"address add {self.address(name)}/24 dev eth0")
                _ip(space, "link set eth0 up")
        except BaseException:
            self.close()
            raise
        return self

    def address(self, machine: str) -> str:
        return f"10.99.0.{self._numbers[machine]}"

    def on(self, machine: str, own: Path | None = None) -> list[str]:
        """Returns the prefix that runs a command on a machine.

        With `own`, the command sees that folder and none of its siblings.
        """
        hidden = ["sh", "-c", HIDE, "sh", str(own), str(own.parent)] if own else []
        return ["ip", "netns", "exec", self._space(machine), *hidden]

    def block_incoming(self, machine: str) -> None:
        subprocess.run([*self.on(machine), "nft", "-f", "-"], input=FIREWALL.encode(), check=True)

    def cut(self, machine: str) -> None:
        _ip(self._switch, f"link set port{self._numbers[machine]} down")

    def traffic(self, machine: str) -> tuple[int, int]:
        """Returns the bytes that a machine has sent and received, with packet headers."""
        (link,) = json.loads(_ip(self._space(machine), "-s -j link show eth0"))
        return link["stats64"]["tx"]["bytes"], link["stats64"]["rx"]["bytes"]

    def delay(self, machine: str, milliseconds: int) -> None:
        """Delays a machine's link each way, in user space, since not every kernel has netem."""
        number, inside = self._numbers[machine], ["ip", "netns", "exec", self._switch]
        near, far, side = (f"{name}{number}" for name in ("near", "far", "side"))
        _ip(self._switch, f"link add {side} up type bridge")
        _ip(self._switch, f"link set port{number} master {side}")
        for tap, bridge in (near, side), (far, "main"):
            _ip(self._switch, f"tuntap add {tap} mode tap")
            _ip(self._switch, f"link set {tap} up master {bridge}")
        socket = f"{self.enter_context(tempfile.TemporaryDirectory())}/switch"
        self.callback(_empty, self._switch)
        plug = ["vde_switch", "--daemon", "--hub", "--tap", near, "--sock", socket]
        subprocess.run([*inside, *plug], check=True)
        wire = f"sleep infinity | wirefilter -v {shlex.quote(socket)}:tap://{far} -d {milliseconds}"
        subprocess.Popen(
            [*inside, "sh", "-c", wire], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        )
        time.sleep(1)

    def _space(self, machine: str) -> str:
        return f"{self._switch}-{self._numbers[machine]}"

    def _add(self, space: str) -> None:
        subprocess.run(["ip", "netns", "add", space], check=True)
        self.callback(subprocess.run, ["ip", "netns", "delete", space])
        self.callback(_empty, space)
        _ip(space, "link set lo up")


def _ip(space: str, words: str) -> str:
    command = ["ip", "-n", space, *words.split()]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def _empty(space: str) -> None:
    for pid in subprocess.run(["ip", "netns", "pids", space], capture_output=True).stdout.split():
        with contextlib.suppress(ProcessLookupError):
            os.kill(int(pid), signal.SIGKILL)
