"""The contract of a link, which every transport must meet."""

import numpy as np
import pytest

from fruda_jax.network import messages
from fruda_jax.network.ledger import Entry
from fruda_jax.network.link import Diverged, Link
from fruda_jax.network.transport import HopFailed
from tests.network.nets import AcrossProcesses, InOneProcess

LIKE = {"mean": np.zeros(3, np.float32)}
SYNC = "discriminator_gradient"


@pytest.fixture(params=["one process", "jax.distributed"])
def net(request):
    return {"one process": InOneProcess, "jax.distributed": AcrossProcesses}[request.param]()


def test_trees_of_any_size_arrive_whole_in_order_and_are_counted_alike(net):
    rng, logs = np.random.default_rng(0), ([], [])
    sizes = [0, 1, 90, 5000, 600_000, *rng.integers(300, size=20)]
    trees = [{"w": {"k": np.float32(rng.normal(size=n))}, "n": 3, "s": "é/*"} for n in sizes]

    async def calling(channel):
        for tree in trees:
            await channel.send("model", tree)
        return channel.peer, [await channel.receive("moments", tree) for tree in trees]

    async def answering(channel):
        for tree in [await channel.receive("model", tree) for tree in trees]:
            await channel.send("moments", tree)
        return channel.peer

    (callee, echoed), caller = net.talk(calling, answering, [log.append for log in logs])
    np.testing.assert_equal(echoed, trees)
    assert (caller, callee) == ("a", "b")
    assert logs[0] == logs[1] and len(logs[0]) == 2 * len(trees)
    assert logs[0][4] == Entry("model", "a", "b", pytest.approx(4 * 600_000, abs=100))


@pytest.mark.parametrize("codec", ["float32", "float16", "int8", "int4"])
def test_a_mean_has_the_same_bits_at_both_ends_and_loses_nothing_over_time(net, codec):
    vectors = np.float32(np.random.default_rng(0).normal(size=(2, 20, 700)))

    async def end(channel):
        return [await channel.mean(SYNC, v, codec) for v in vectors[int(channel.calling)]]

    log = []
    ours, theirs = net.talk(end, end, (log.append, None))
    np.testing.assert_array_equal(ours, theirs)
    exact = (vectors[0] + vectors[1]) / 2
    # What is still owed is under one message's error, where 20 errors would else add up.
    owed = {"float32": 0, "float16": 0.01, "int8": 0.1, "int4": 2.5}[codec]
    np.testing.assert_allclose(np.sum(ours, 0), exact.sum(0), atol=owed)
    size = {"float32": 2800, "float16": 1400, "int8": 771, "int4": 387}[codec]
    assert [entry.bytes for entry in log] == [size] * 40


@pytest.mark.parametrize("codec", ["float32", "int8"])
def test_calls_to_two_sites_can_be_open_at_once(net, codec):
    means = {"a": [], "b": [], "c": []}

    async def caller(transport):
        link = Link(transport)
        async with link.call("b") as first, link.call("c") as second:
            for channel in [first, second] * 12:
                means["a"].append((await channel.mean(SYNC, np.zeros(4), codec))[0])

    async def callee(transport):
        channel, own = await Link(transport).accept(), {"b": 0.002, "c": 0.008}[transport.site]
        for _ in range(12):
            means[transport.site].append((await channel.mean(SYNC, np.full(4, own), codec))[0])
        await channel.close()

    net.play(caller, {"b": callee, "c": callee})
    assert (means["a"][::2], means["a"][1::2]) == (means["b"], means["c"])
    assert (means["b"][-1], means["c"][-1]) == pytest.approx((0.001, 0.004), rel=0.01)


def framed(tree, kind="moments"):
    return messages.frame(kind, messages.encode(tree))


BAD_FRAMES = {
    "shape": framed({"mean": np.zeros(4, np.float32)}),
    "type": framed({"mean": np.zeros(3, np.float64)}),
    "names": framed(LIKE | {"more": 1}),
    "text": framed({"mean": "SECRET"}),
    "nan": framed({"mean": np.float32([0, np.nan, 0])}),
    "size": framed({"mean": np.zeros(10_000, np.float32)}),
    "kind": framed(LIKE, "SECRET"),
    "version": b"\xff" + framed(LIKE)[1:],
    "cut": framed(LIKE)[:-5],
    "empty": b"",
}


@pytest.mark.parametrize("fault", BAD_FRAMES)
def test_a_bad_message_fails_the_call_and_names_its_sender(net, fault):
    failure, _ = net.talk(
        lambda channel: channel.receive("moments", LIKE),
        lambda channel: channel._wire.send(BAD_FRAMES[fault]),
    )
    assert isinstance(failure, HopFailed) and failure.peer == "b"
    assert "SECRET" not in str(failure)


@pytest.mark.parametrize("codec", ["float32", "int4"])
def test_a_mean_of_unequal_lengths_fails_at_both_ends(net, codec):
    def end(channel):
        return channel.mean(SYNC, np.ones(300 if channel.calling else 600), codec)

    assert [failure.peer for failure in net.talk(end, end)] == ["b", "a"]


@pytest.mark.parametrize("leaver", [0, 1])
def test_what_was_sent_before_a_hang_up_arrives_and_then_the_call_fails(net, leaver):
    got = []

    async def staying(channel):
        got.append(await channel.receive("moments", LIKE))
        await channel.mean(SYNC, np.ones(4))

    ends = [staying, staying]
    ends[leaver] = lambda channel: channel.send("moments", LIKE)
    assert isinstance(net.talk(*ends)[1 - leaver], HopFailed)
    np.testing.assert_equal(got, [LIKE])


@pytest.mark.parametrize(
    ("quiet", "kind", "value", "error"),
    [
        (False, "samples", 0, ValueError),
        (True, "moments", 0, ValueError),
        (False, "moments", np.inf, Diverged),
    ],
)
def test_what_may_not_leave_is_stopped_at_the_sender(net, quiet, kind, value, error):
    heard = []

    async def caller(transport):
        async with Link(transport, quiet).call("b") as channel:
            await channel.send("request", {"purpose": "model"})
            for send in channel.send, channel.mean:
                with pytest.raises(error):
                    await send(kind, np.full(3, value, np.float32))

    async def callee(transport):
        wire = await transport.accept()
        with pytest.raises(HopFailed):
            while True:
                heard.append(await wire.receive(1000))
        await wire.close()

    net.play(caller, {"b": callee})
    assert heard == [framed({"purpose": "model"}, "request")]


@pytest.mark.parametrize("codec", ["float32", "float16", "int8", "int4"])
def test_between_processes_a_sync_is_announced_and_then_carried_by_one_pmean(codec):
    async def end(channel):
        for _ in range(10):
            await channel.mean(SYNC, np.ones(5000), codec)

    net = AcrossProcesses()
    net.talk(end, end)
    assert [name for name, _ in net.collectives[-19:-1]] == ["swap", "mean"] * 9
    assert len(net.collectives) <= 26  # with opening, falling into step and closing
    assert all((size > 2500) == (name == "mean") for name, size in net.collectives)


@pytest.mark.parametrize(("kind", "version"), [("model", 1), ("profile", 1), (SYNC, 2)])
def test_only_the_kinds_that_have_changed_refuse_a_site_of_the_first_version(kind, version):
    old = b"\x01" + kind.encode() + b"\0payload"
    assert messages.frame(kind, b"payload") == bytes([version]) + old[1:]
    if version > 1:
        with pytest.raises(ValueError, match="upgrade both sites"):
            messages.payload_of(kind, old, 100)


def test_no_damage_to_a_message_raises_anything_but_a_value_error():
    rng, good, refused = np.random.default_rng(0), messages.encode(LIKE), 0
    for _ in range(2000):
        damaged = np.frombuffer(good, np.uint8).copy()
        damaged[rng.integers(len(good), size=2)] = rng.integers(256, size=2)
        try:
            assert messages.decode(damaged.tobytes(), LIKE)["mean"].shape == (3,)
        except ValueError:
            refused += 1
    assert refused > 1000
