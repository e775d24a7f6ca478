"""GPUs are made up here: the tests show what JAX is told, and not what a GPU makes of it."""

import collections
import ctypes
import json
import os
import socket
import subprocess
import sys
from types import SimpleNamespace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fruda_jax.network import addresses, handshake
from fruda_jax.network.placement import Placement
from fruda_jax.network.supervisor import free_loopback_address
from fruda_jax.runtime import gpus
from fruda_jax.runtime.errors import UserError
from fruda_jax.runtime.gpus import Share
from tests.helpers import ROOT


def view(names):
    return {name: number for number, name in enumerate(names)}


@pytest.fixture
def driver(monkeypatch):
    """driver(count) stands in for libcuda."""

    def install(count, status=0):
        def put(pointer, value):
            pointer[0] = value
            return 0

        def uuid(buffer, device):
            buffer.raw = bytes([device.value]) * 16
            return 0

        made_up = SimpleNamespace(
            cuInit=lambda _: status,
            cuDeviceGetCount=lambda pointer: put(pointer, count),
            cuDeviceGet=put,
            cuDeviceGetUuid_v2=uuid,
        )
        monkeypatch.setenv("JAX_PLATFORMS", "")
        monkeypatch.setattr(ctypes, "CDLL", lambda _: made_up)

    return install


@pytest.mark.parametrize(
    ("views", "shares"),
    [
        (["wx", "wx"], [((0,), 1), ((1,), 1)]),
        (["w", "w", "w"], [((0,), 3)] * 3),
        (["wx"] * 3, [((0,), 2), ((1,), 1), ((0,), 2)]),
        (["wxyz"] * 2, [((0, 2), 1), ((1, 3), 1)]),
        (["w", "x", "y", "z"], [((0,), 1)] * 4),  # SLURM binds each task to its own
        (["wx", "wx", "yz", "yz"], [((0,), 1), ((1,), 1)] * 2),  # two machines
        (["wx", "", "w"], [((1,), 1), ((), 1), ((0,), 1)]),  # the last was given --device=0
    ],
)
def test_gpus_are_dealt_out(views, shares):
    assert gpus.deal([view(names) for names in views]) == [Share(*share) for share in shares]


@settings(derandomize=True, max_examples=50)
@given(st.integers(1, 9), st.integers(1, 9))
def test_no_gpu_is_idle_or_overbooked(processes, count):
    shares = gpus.deal([view(range(count))] * processes)
    users = collections.Counter(number for share in shares for number in share.numbers)
    assert len(users) == count and max(users.values()) - min(users.values()) <= 1
    assert all(users[number] == share.users for share in shares for number in share.numbers)


def test_device_picks_among_what_the_driver_shows(driver):
    driver(2)
    assert gpus.usable("") == gpus.usable("gpu") == {"00" * 16: 0, "01" * 16: 1}
    assert (gpus.usable("1"), gpus.usable("cpu")) == ({"01" * 16: 1}, {})
    with pytest.raises(UserError, match="--device is 2, but this process sees 2 GPUs"):
        gpus.usable("2")


def test_a_gpu_that_is_absent_is_explained(driver, monkeypatch):
    with pytest.raises(UserError, match="but JAX_PLATFORMS is 'cpu'"):
        gpus.usable("0")
    driver(0, status=100)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert gpus.usable("") == {}
    with pytest.raises(UserError, match="CUDA status 100; CUDA_VISIBLE_DEVICES is ''"):
        gpus.usable("gpu")


@pytest.mark.parametrize("term", ["fruda_jax", "jax", "jaxlib", "its protocol", "--collectives"])
def test_nodes_of_other_versions_are_refused(term):
    own = handshake.compose(Placement())
    other = own | {"terms": own["terms"] | {term: "9"}}
    assert handshake.agree([own, own]) == [Share(), Share()]
    with pytest.raises(UserError, match=f"{term} is .* on process 0 but '9' on process 2"):
        handshake.agree([own, own, other])


def test_nccl_is_refused_on_a_shared_gpu(driver):
    driver(2)
    own = handshake.compose(Placement(device="gpu", nccl=True))
    assert handshake.agree([own] * 2) == [Share((0,)), Share((1,))]
    with pytest.raises(UserError, match="processes 0, 2 share GPUs"):
        handshake.agree([own] * 3)


def test_a_node_that_knows_itself_as_loopback_faces_the_others(monkeypatch):
    monkeypatch.setattr(addresses, "facing", lambda host: f"facing {host}")
    assert addresses.reachable(1, ["127.0.0.1", "127.0.0.1"]) == "127.0.0.1"
    cluster = ["127.0.1.1", "127.0.1.1", "192.0.2.7"]
    assert [addresses.reachable(i, cluster) for i in (1, 2)] == ["facing 192.0.2.7", "192.0.2.7"]


def test_a_port_in_use_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        with pytest.raises(UserError, match=r"cannot listen on 127.0.0.1:.*already in use"):
            addresses.check_can_listen(*taken.getsockname())
        address = taken.getsockname()
    addresses.check_can_listen(*address)


def two_nodes(flags, *environments, status=0):
    """The last line that each printed."""
    common = [
        sys.executable,
        "-m",
        "tests.network.node",
        f"--coordinator={free_loopback_address()}",
    ]
    nodes = [
        subprocess.Popen(
            [*common, f"--process_id={index}", *flags[index].split()],
            stdin=subprocess.PIPE,  # a worker leaves when this closes
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            cwd=ROOT,
            env=os.environ | environment,
        )
        for index, environment in enumerate(environments)
    ]
    try:
        statuses = [node.wait(timeout=150) for node in nodes]
    finally:
        for node in nodes:
            node.kill()
    outputs = [node.communicate()[0] for node in nodes]
    assert statuses == [status] * 2, outputs
    marker = "error: " if status else "{"
    lines = [next(x for x in output.splitlines() if x.startswith(marker)) for output in outputs]
    return lines if status else [json.loads(line) for line in lines]


@pytest.mark.slow
def test_two_processes_share_one_gpu():
    for seen in two_nodes(["--device=gpu"] * 2, *[{"MADE_UP_GPUS": "w"}] * 2):
        assert seen["said"] == "GPU 0 (cpu), shared by 2 processes"
        assert (seen["visible"], seen["memory"], seen["mean"]) == ("0", "0.3750", [2, 4])
        assert seen["processes"] == 1  # so NCCL never learns of the other


@pytest.mark.slow
def test_a_gpu_node_and_a_cpu_node_work_together():
    on_gpu, on_cpu = two_nodes(["--device=1", ""], {"MADE_UP_GPUS": "w,x"}, {})
    assert (on_gpu["visible"], on_gpu["memory"], on_cpu["said"]) == ("1", None, "cpu")
    assert on_gpu["mean"] == on_cpu["mean"] == [2, 4]


@pytest.mark.slow
def test_under_nccl_the_gpus_themselves_average():
    both = two_nodes(["--collectives=nccl"] * 2, *[{"MADE_UP_GPUS": "w,x,y"}] * 2)
    assert [seen["visible"] for seen in both] == ["0,2", "1"]
    for seen in both:
        assert (seen["processes"], seen["interface"], seen["mean"]) == (2, "=lo", [2, 4])


@pytest.mark.slow
def test_a_node_without_its_gpu_stops_them_all():
    for said in two_nodes(["--collectives=nccl"] * 2, {"MADE_UP_GPUS": "w"}, {}, status=2):
        assert "on process 1, a GPU was asked for, but JAX_PLATFORMS is 'cpu'" in said


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "status", "told"),
    [
        ("NCCL operation failed: invalid usage", 2, "(domains: b) is alive, but a collective"),
        ("RESOURCE_EXHAUSTED: Out of memory allocating 8 bytes", 4, "memory ran out"),
    ],
)
def test_a_fault_is_not_taken_for_a_lost_peer(fault, status, told):
    for said in two_nodes(["--peer_timeout=12"] * 2, {"FAULT": fault}, {}, status=status):
        assert fault in said and told in said and "lost contact" not in said
