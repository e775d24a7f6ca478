"""Runs three sites and a hub, each on a simulated machine that sees only its own folder.

The sites accept no connection. Checks that they get the one-process result, that no message can be
found in a capture of the hub's port or on its disk, and that bad kits are refused.
Needs root, iproute2, nftables and tcpdump.
"""

import asyncio
import collections
import contextlib
import dataclasses
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

from benchmarks import common
from benchmarks.federation.namespaces import Network
from benchmarks.federation.processes import (
    BRIEF,
    Federation,
    config_flags,
    helpers,
    require,
    wait_until,
    write_data,
)
from fruda_jax.hub.operator.folder import HubFolder
from fruda_jax.hub.site.keyring import Keyring
from fruda_jax.hub.site.transport import connected
from fruda_jax.hub.wire import names
from fruda_jax.hub.wire.kits import open_kit
from fruda_jax.network.link import Channel

SHIFTS = {"a": 0, "b": 0.6, "c": 1.2}
PIECE, CONTROL_BYTES = 16, 1200
LISTEN = (
    "import socket, time; s = socket.create_server(('', 9000)); print(flush=True); time.sleep(9)"
)
KNOCK = "import socket, sys; socket.create_connection((sys.argv[1], 9000), 1)"


def reachable(network: Network, machine: str) -> bool:
    listen = [*network.on(machine), sys.executable, "-c", LISTEN]
    with subprocess.Popen(listen, stdout=subprocess.PIPE) as listener:
        listener.stdout.readline()
        knock = [*network.on("hub"), sys.executable, "-c", KNOCK, network.address(machine)]
        status = subprocess.run(knock, capture_output=True).returncode
        listener.kill()
    return status == 0


def in_one_process(root: Path, kind: str) -> tuple[dict[str, Any], dict[str, list[bytes]]]:
    """Runs all sites in one process, and returns the results and the plaintext messages by kind.

    If the separate sites get equal results, that shows that they sent these same messages.
    """
    sent, put, average = collections.defaultdict(list), Channel._put, Channel._average

    async def keeping(channel: Channel, kind: str, payload: bytes) -> None:
        sent[kind].append(payload)
        await put(channel, kind, payload)

    async def averaging(channel: Channel, kind: str, message: Any) -> Any:
        sent[kind].append(message.tobytes())
        return await average(channel, kind, message)

    for name, shift in SHIFTS.items():
        write_data(kind, root / "data" / name, shift)
    fields = BRIEF[kind] | {"data.root": root / "data", "domains": ",".join(SHIFTS)}
    with mock.patch.multiple(Channel, _put=keeping, _average=averaging):
        return common.run(root, "workdir", "folders", fields), sent


def pieces(message: bytes) -> set[bytes]:
    """Cuts a message into pieces of PIECE bytes to search for.

    Repetitive pieces, such as runs of zeros, occur anywhere and are left out.
    """
    cut = (message[at : at + PIECE] for at in range(0, len(message) - PIECE + 1, PIECE))
    return {piece for piece in cut if len(set(piece)) > PIECE // 2}


def found(wanted: set[bytes], heap: bytes) -> set[bytes]:
    return wanted.intersection(heap[at : at + PIECE] for at in range(len(heap)))


@contextlib.contextmanager
def watching(federation: Federation, network: Network) -> Iterator[dict[str, bytes]]:
    """Records the bytes on the hub's port and disk, in a dict that is filled on exit.

    Mail is erased once it is read, so the hub's files are copied whenever they change.
    """
    seen: dict[str, bytes] = {}
    blocks, done = {}, threading.Event()

    def copy() -> None:
        sizes: dict[Path, int] = {}
        while not done.wait(0.005):
            with contextlib.suppress(OSError):
                for path in filter(Path.is_file, federation.folder.rglob("*")):
                    if sizes.get(path) != (stamp := path.stat().st_mtime_ns):
                        sizes[path], content = stamp, path.read_bytes()
                        starts = range(0, len(content), 4096)
                        blocks.update((content[at : at + 4096 + PIECE], None) for at in starts)

    capture = ["tcpdump", "-i", "eth0", "-B", "65536", "--immediate-mode", "-w", "-"]
    with tempfile.TemporaryFile() as packets:
        command = [*network.on("hub"), *capture, f"tcp port {federation.port}"]
        with subprocess.Popen(command, stdout=packets, stderr=subprocess.PIPE) as tcpdump:
            tcpdump.stderr.readline()
            (copier := threading.Thread(target=copy, daemon=True)).start()
            try:
                yield seen
                time.sleep(1)
            finally:
                tcpdump.terminate()
                done.set()
            require(b"\n0 packets dropped" in tcpdump.stderr.read(), "the capture lost packets")
        copier.join()
        packets.seek(0)
        seen |= {"port": packets.read(), "disk": b"".join(blocks)}


def send_in_clear(folder: Path) -> None:
    """Sends the positive control: plain TCP to the hub's port, and mail that is not sealed."""
    kit = open_kit(folder / "kit")

    async def plain(message: bytes) -> None:
        writer = (await asyncio.open_connection(*names.split_address(kit.address)))[1]
        writer.write(message)
        await writer.drain()

    with connected(kit, Keyring(folder / "keys", kit.site, kit.hub)) as transport:
        for path in folder.glob("*.message"):
            asyncio.run(plain(message := path.read_bytes()))
            transport.in_background(transport.connection.mail(names.site_id("a"), message)).result()


def check(root: Path, kind: str) -> list[tuple[Any, ...]]:
    expected, sent = in_one_process(root / "whole", kind)
    sent = {name: messages for name, messages in sent.items() if len(messages[0]) > 10 * PIECE}
    with Network(["hub", *SHIFTS, "control"]) as network, Federation(root, network) as federation:
        for name, shift in SHIFTS.items():
            write_data(kind, root / name / "data", shift)
            federation.invite(name)
            require(reachable(network, name), "the knock cannot tell an open port")
            network.block_incoming(name)
            require(not reachable(network, name), f"'{name}' accepts connections")
            listed = subprocess.check_output(
                [*network.on(name, root / name), "ls", root], text=True
            )
            require(listed.split() == [name], f"'{name}' sees other folders")
        federation.serve()
        with watching(federation, network) as seen:
            federation.join("a", "--source", *config_flags(BRIEF[kind]))
            for name, target in zip("bc", expected["targets"], strict=True):
                federation.join(name)
                require(federation.results(name)["targets"] == [target], f"'{name}' differs")
        weights = helpers.weights(*map(federation.workdir, SHIFTS))
        require(weights == helpers.weights(root / "whole" / "workdir"), "the weights differ")
        print(f"{kind}: results and {len(weights)} checkpoints equal one process's, bit for bit.")

        federation.processes["a"].kill()  # so that its mail stays unread on the hub's disk
        federation.invite("control")
        for name, messages in sent.items():
            (root / "control" / f"{name}.message").write_bytes(messages[0][:CONTROL_BYTES])
        with watching(federation, network) as control:
            federation.start(
                "control", [sys.executable, "-m", __spec__.name, f"--control={root / 'control'}"]
            )
            require(not federation.processes["control"].wait(), federation.output("control"))

    rows = []
    for name, messages in sent.items():
        wanted, shown = set().union(*map(pieces, messages)), pieces(messages[0][:CONTROL_BYTES])
        leaks = [len(found(wanted, heap)) for heap in seen.values()]
        caught = [100 * len(found(shown, heap)) // len(shown) for heap in control.values()]
        require(not any(leaks), f"a {name} is in clear")
        require(min(caught) > 90, "the positive control was missed, so this shows nothing")
        sizes = (
            f"{count} in {len(heap) / 1e6:.1f} MB"
            for count, heap in zip(leaks, seen.values(), strict=True)
        )
        rows.append((kind, name, len(wanted), *sizes, min(caught)))
    return rows


def refusals(root: Path) -> None:
    cases = {
        "uninvited": "not invited",
        "revoked": "revoked",
        "expired": "expired",
        "wrong hub": "wrong hub",
    }
    common.heading("kit", "status", "what `join` says")
    with Network(["hub", *cases]) as network, Federation(root, network) as federation:
        federation.serve()
        ours = open_kit(federation.invite("revoked"))
        federation.hub("revoke", "--site=revoked")
        federation.invite("expired", f"--days={1 / 86400}")
        (other := HubFolder(root / "another hub")).create(ours.address)
        other.invite("wrong hub", root / "wrong hub" / "kit", 30)
        forged = other.invite("uninvited", path := root / "uninvited" / "kit", 30)
        dataclasses.replace(forged, authority=ours.authority).write(path)
        time.sleep(1)
        for name, cause in cases.items():
            write_data("table", root / name / "data", 0)
            federation.join(name)
            wait_until(lambda name=name: federation.processes[name].poll() is not None, name, 60)
            status, said = federation.processes[name].wait(), federation.output(name).strip()
            require(
                status == 2 and cause in said.replace(f"'{name}'", "").replace(f"/{name}/", ""),
                said,
            )
            common.row(name, status, said.replace(str(root), "ROOT"))


def main() -> None:
    parser = common.parser(__doc__, "hub_sites")
    parser.add_argument("--control", type=Path, help="used by this script itself")
    if folder := parser.parse_args().control:
        return send_in_clear(folder)
    with tempfile.TemporaryDirectory() as scratch:
        rows = [row for kind in BRIEF for row in check(Path(scratch) / kind, kind)]
        places = "found on the port", "found on the disk"
        common.heading("data", "message", f"pieces of {PIECE} bytes", *places, "control, % found")
        for row in rows:
            common.row(*row)
        print()
        refusals(Path(scratch) / "refusals")


if __name__ == "__main__":
    main()
