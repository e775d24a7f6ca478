import asyncio
import json
import random
import time

import pytest

from fruda_jax import UserError
from fruda_jax.hub.site import calls
from fruda_jax.hub.site.calls import Call
from fruda_jax.hub.site.connection import Connection
from fruda_jax.hub.site.keyring import Keyring, fingerprint
from fruda_jax.hub.wire import frames, names
from fruda_jax.hub.wire.client import dial, hang_up
from fruda_jax.hub.wire.kits import open_kit
from fruda_jax.network.transport import HopFailed
from tests.hub.hubs import Hub, Tap

MOST = 2**23


def run(work):
    return asyncio.run(asyncio.wait_for(work, 60))


async def ignore(mail):
    pass


async def call(caller, callee):
    return await caller.dial(callee.site), await callee.accept()


async def say(caller, callee, message=b"hello"):
    near, far = await call(caller, callee)
    await near.send(message)
    await near.close()
    return await far.receive(MOST)


async def framed(messages):
    sent = []

    async def mail(frame):
        sent.append(frames.unpack(frame.pack()))

    sender = Call("b", (bytes(8),) * 3, mail, 30)
    sender.open(b"party")
    for message in messages:
        sender.send(message)
    sender.close()
    while not sender.over:
        await asyncio.sleep(0)
    return sent, Call("a", (bytes(8),) * 3, mail, 30)


@pytest.mark.parametrize("seed", range(10))
def test_frames_may_come_twice_and_in_any_order(seed):
    rng = random.Random(seed)
    sizes = [0, 1, frames.CHUNK, frames.CHUNK + 1, rng.randrange(5 * frames.CHUNK)]
    messages = [rng.randbytes(size) for size in rng.sample(sizes, len(sizes))]

    async def check():
        sent, receiver = await framed(messages)
        for frame in rng.sample(sent * 2, 2 * len(sent)):
            receiver.take(frame)
        assert [await receiver.receive(MOST) for _ in messages] == messages
        with pytest.raises(HopFailed, match="hung up"):
            await receiver.receive(MOST)

    run(check())


def test_a_peer_may_not_send_without_bound(monkeypatch):
    monkeypatch.setattr(calls, "UNREAD_BYTES", 2 * frames.CHUNK)

    async def check(size, most, cause):
        sent, receiver = await framed([bytes(size)])
        for frame in sent:
            receiver.take(frame)
        with pytest.raises(HopFailed, match=cause):
            await receiver.receive(most)

    run(check(101, 100, "more than"))
    run(check(3 * frames.CHUNK, MOST, "too much"))


def test_a_site_is_confined_to_its_own_name_and_mail(shared_hub):
    own, other, third = map(names.site_id, ("curious", "other", "third"))
    stream = names.mailbox(other)

    async def violates(action):
        client = await dial(open_kit(shared_hub.kit("curious")))
        await action(client)
        for _ in range(2):  # the first ping may overtake the action
            await client.flush()
        error = str(client.last_error)
        await hang_up(client)
        return "permissions violation" in error

    assert not run(violates(lambda client: client.publish(names.mail_subject(other, own))))
    assert not run(violates(lambda client: client.subscribe(f"{names.inbox(own)}.mail")))
    newer = f"$JS.ACK._.account.{names.mailbox(own)}.site.1.1.1.1.1.token"
    assert not run(violates(lambda client: client.publish(newer)))
    for subject in [
        names.mail_subject(other, third),
        names.roster_subject(other),
        f"{names.inbox(other)}.mail",
        f"$JS.API.CONSUMER.CREATE.{stream}",
        f"$JS.API.STREAM.MSG.GET.{stream}",
        f"$JS.ACK.{stream}.site.1.1.1.1.1",
        f"$JS.ACK.{stream}.site.{names.mailbox(own)}.1.1.1.1",
        f"$JS.ACK._.account.{stream}.site.1.1.1.1.1.token",
    ]:
        assert run(violates(lambda client, subject=subject: client.publish(subject))), subject
    for subject in ">", names.mail_subject(other, "*"), f"{names.inbox(other)}.mail", "roster.*":
        assert run(violates(lambda client, subject=subject: client.subscribe(subject))), subject


def test_the_roster_takes_no_entry_under_another_name_and_survives_nonsense(shared_hub):
    kit = open_kit(shared_hub.kit("poser"))
    greeting = {"name": "victim", "key": "00" * 32, "run": "00" * 8, "role": "target"}

    async def check():
        with pytest.raises(UserError, match="malformed"):
            await Connection(kit, greeting).open(5)
        client = await dial(kit)
        for request, refusal in [
            (b"\xff", "malformed"),
            (b"[]", "malformed"),
            (b'{"protocol": 1, "verb": "drop"}', "malformed"),
            (b'{"protocol": 2, "verb": "find"}', "protocol"),
        ]:
            answer = await client.request(names.roster_subject(kit.id), request, 10)
            assert json.loads(answer.data) == {"refused": refusal}
        await hang_up(client)

    run(check())


def test_nothing_is_in_clear_on_the_port_or_on_the_disk(tmp_path):
    secret, tap = random.Random(0).randbytes(32), Tap()

    def on_disk():
        return b"".join(p.read_bytes() for p in hub.folder.path.rglob("*") if p.is_file())

    async def unsealed():
        await sender.connection.mail(names.site_id("south"), secret)

    with Hub(tmp_path, behind=tap.port) as hub, tap.to(hub.port), hub.transport("north") as sender:
        # South is on the roster and reads no mail, so that the mail stays on the disk.
        keys = Keyring(tmp_path / "keys", "south", "")
        greeting = {"name": "south", "key": keys.public, "run": "00" * 8, "role": "target"}
        sender.in_background(Connection(open_kit(hub.kit("south")), greeting).open(5)).result()
        run(run(sender.dial("south")).send(secret * 10_000))
        deadline = time.monotonic() + 20
        while len(on_disk()) < 320_000:
            assert time.monotonic() < deadline
            time.sleep(0.05)
        assert secret not in on_disk()
        sender.in_background(unsealed()).result()  # the positive control
        assert secret in on_disk()
    assert len(tap.seen) > 320_000 and b"INFO {" in tap.seen
    assert secret not in tap.seen and names.site_id("south").encode() not in tap.seen


def test_a_call_outlives_a_killed_hub(hub):
    messages = [random.Random(seed).randbytes(700_000) for seed in range(6)]

    async def check(north, south):
        near, far = await call(north, south)
        for message in messages[:3]:
            await near.send(message)
        hub.kill_and_restart()
        for message in messages[3:]:
            await near.send(message)
        assert [await far.receive(MOST) for _ in messages] == messages

    with hub.transport("north") as north, hub.transport("south") as south:
        run(check(north, south))


@pytest.mark.slow
def test_a_silent_peer_is_given_up_and_a_busy_one_is_not(shared_hub):
    async def check(waiter, busy):
        near, far = await call(waiter, busy)
        waiting = asyncio.ensure_future(near.receive(10))
        await asyncio.sleep(3)
        await far.send(b"at last")
        assert await waiting == b"at last"
        busy._loop.call_soon_threadsafe(time.sleep, 3.5)  # as a laptop whose lid is closed
        with pytest.raises(HopFailed, match="silent for 2 s"):
            await near.receive(10)

    with (
        shared_hub.transport("waiter", peer_timeout=2) as waiter,
        shared_hub.transport("busy", peer_timeout=2) as busy,
    ):
        run(check(waiter, busy))
    with shared_hub.transport("waiter") as waiter, pytest.raises(HopFailed, match="away"):
        run(waiter.dial("busy"))


def test_a_site_whose_connection_died_is_away_at_once(shared_hub):
    greeting = {"name": "vanisher", "key": "11" * 32, "run": "00" * 8, "role": "target"}

    async def check(caller):
        connection = Connection(open_kit(shared_hub.kit("vanisher")), greeting, ignore)
        await connection.open(5)
        await asyncio.sleep(0.2)
        await (await caller.dial("vanisher")).close()
        await connection._drop()  # with no goodbye
        await asyncio.sleep(0.5)
        with pytest.raises(HopFailed, match="away"):
            await caller.dial("vanisher")

    with shared_hub.transport("caller") as caller:
        run(check(caller))


def test_a_changed_key_is_refused_until_it_is_accepted(shared_hub, tmp_path):
    keys, path = tmp_path / "keys", shared_hub.kit("changer")
    with shared_hub.transport("keeper") as keeper:
        with shared_hub.transport("changer") as changer:
            run(changer.ask("settle"))
            assert run(say(changer, keeper)) == b"hello"
        with pytest.raises(UserError, match="another key"), shared_hub.transport("changer", keys):
            pass
        shared_hub.folder.revoke("changer")
        shared_hub.folder.invite("changer", path, 30)
        shared_hub.folder.wait_until_applied()
        with shared_hub.transport("changer", keys) as changer:
            with pytest.raises(HopFailed, match="pinned another key"):
                run(run(changer.dial("keeper")).receive(10))
            with pytest.raises(HopFailed, match="has changed"):
                run(keeper.dial("changer"))
    new = fingerprint(Keyring(keys, "changer", open_kit(path).hub).public)
    with (
        shared_hub.transport("keeper", accepted=[new]) as keeper,
        shared_hub.transport("changer", keys) as changer,
    ):
        assert run(say(changer, keeper)) == b"hello"
