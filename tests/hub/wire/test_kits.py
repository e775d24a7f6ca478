import asyncio
import dataclasses
import json
import shutil
import socket
import stat
import threading
import time

import pytest

from fruda_jax import UserError, status
from fruda_jax.hub import main
from fruda_jax.hub.operator import nats_server, server
from fruda_jax.hub.operator.folder import HubFolder
from fruda_jax.hub.site.keyring import Keyring, fingerprint
from fruda_jax.hub.site.transport import connected
from fruda_jax.hub.wire import certificates, names
from fruda_jax.hub.wire.client import Unreachable, dial
from fruda_jax.hub.wire.kits import open_kit, parse_kit
from tests.helpers import command, wait_for
from tests.hub.hubs import Hub, free_port

ODD_NAMES = ["St. Mary's *", "../../x", 'a" } > $HOME', "Zürich 北", "=1+1"]


def ask_status(kit):
    return status.main([f"--kit={kit}"])


@pytest.fixture
def folder(tmp_path):
    assert main(["init", f"--folder={tmp_path / 'idle'}", "--address=127.0.0.1:4222"]) == 0
    return HubFolder(tmp_path / "idle")


def test_a_kit_is_one_private_file_whose_certificate_names_the_site(folder, tmp_path):
    path = tmp_path / "kits" / "north.kit"
    main(["invite", f"--folder={folder.path}", "--site=north", f"--kit={path}", "--days=30"])
    assert list(path.parent.iterdir()) == [path]
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert stat.S_IMODE((folder.path / "authority.key").stat().st_mode) == 0o600
    kit = open_kit(path)
    assert "O=north" in certificates.parse(kit.certificate).subject.rfc4514_string()
    assert kit.expires.timestamp() == pytest.approx(time.time() + 30 * 86400, abs=60)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_kit_survives_a_windows_editor(folder, tmp_path, encoding):
    kit = folder.invite("Zürich", path := tmp_path / "kit", 30)
    path.write_bytes(path.read_text().replace("\n", "\r\n").encode(encoding))
    assert open_kit(path) == kit


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("init --folder={hub} --address=h:1", "a hub already"),
        ("init --folder={tmp} --address=h:1", "new or empty"),
        ("init --folder={tmp}/new --address=nowhere", "HOST:PORT"),
        ("init --folder={tmp}/new --address=h:70000", "HOST:PORT"),
        ("invite --folder={tmp}/new --site=a --kit={tmp}/a", "not a hub"),
        ("invite --folder={hub} --site=a,b --kit={tmp}/a", "no comma"),
        ("invite --folder={hub} --site=a\\ --kit={tmp}/a", "no backslash"),
        ("invite --folder={hub} --site= --kit={tmp}/a", "cannot name a site"),
        ("invite --folder={hub} --site=a --kit={tmp}/a --days=0", "--days"),
        ("invite --folder={hub} --site=a --kit={hub}/authority.key", "not a kit of 'a'"),
        ("revoke --folder={hub} --site=a", "never invited"),
    ],
)
def test_mistakes_are_named(folder, tmp_path, words, cause):
    with pytest.raises(UserError, match=cause):
        main(words.format(hub=folder.path, tmp=tmp_path).split())
    assert folder.authority() and not folder.register().invitations


def test_a_missing_server_is_told_how_to_install(folder, monkeypatch):
    monkeypatch.setattr(nats_server.shutil, "which", lambda *_, **__: None)
    with pytest.raises(UserError, match="apt-get install nats-server"):
        main(["serve", f"--folder={folder.path}"])


def test_damaged_and_later_kits_are_refused(folder, tmp_path):
    folder.invite("north", path := tmp_path / "kit", 30)
    whole = path.read_text()
    for content, cause in [
        (whole[:200], "not a kit"),
        (json.dumps(json.loads(whole) | {"format": 2}), "Upgrade"),
        (json.dumps(json.loads(whole) | {"key": certificates.new_key()}), "damaged"),
        (json.dumps(json.loads(whole) | {"site": "south"}), "not invited"),
    ]:
        path.write_text(content)
        with pytest.raises(UserError, match=cause):
            open_kit(path)


def test_any_name_stays_text(shared_hub, capsys):
    for name in ODD_NAMES:
        with shared_hub.transport(name):
            pass
    with shared_hub.transport(ODD_NAMES[0]) as transport:
        (entry,) = asyncio.run(transport.ask("find", site=names.site_id(ODD_NAMES[0])))["sites"]
        assert ask_status(shared_hub.kit(ODD_NAMES[1])) == 0
    lines = capsys.readouterr().out.splitlines()
    for name in ODD_NAMES:
        (line,) = [line for line in lines if line.startswith(name)]
        assert ("left" in line) == (name != ODD_NAMES[0])
        assert (fingerprint(entry["key"]) in line) == (name == ODD_NAMES[0])
        assert name not in (shared_hub.folder.path / "server" / "nats.conf").read_text()


def test_a_revoked_site_is_cut_off_and_stays_out_when_invited_again(shared_hub, tmp_path):
    old = shared_hub.kit("leaver")
    with shared_hub.transport("leaver") as leaver, shared_hub.transport("stayer") as stayer:
        since = stayer.connection.up_since
        main(["revoke", f"--folder={shared_hub.folder.path}", "--site=leaver"])
        with pytest.raises(UserError, match="revoked"):
            asyncio.run(leaver.ask("find"))
        assert asyncio.run(stayer.ask("find", site=names.site_id("leaver"))) == {"sites": []}
        assert stayer.connection.up_since == since
    new = tmp_path / "new.kit"
    main(["invite", f"--folder={shared_hub.folder.path}", "--site=leaver", f"--kit={new}"])
    assert ask_status(new) == 0
    assert "revoked" in command(f"--kit={old}", module="status", status=2)


@pytest.mark.slow
def test_a_kit_that_expires_is_cut_off_unless_its_file_was_renewed(shared_hub):
    renewed, path = (shared_hub.kit(name, days=6 / 86400) for name in ("careful", "brief"))
    with shared_hub.transport("careful") as careful, shared_hub.transport("brief") as brief:
        since = careful.connection.up_since
        main(["invite", f"--folder={shared_hub.folder.path}", "--site=careful", f"--kit={renewed}"])
        wait_for(lambda: brief.connection.failure, shared_hub.process)
        assert "expired" in str(brief.connection.failure)
        assert asyncio.run(careful.ask("beat")) and careful.connection.up_since > since
    with pytest.raises(UserError, match="expired"):
        ask_status(path)
    main(["invite", f"--folder={shared_hub.folder.path}", "--site=brief", f"--kit={path}"])
    assert ask_status(path) == 0


def test_a_running_hub_renews_its_own_certificate_and_warns_of_kits(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(server, "RENEW_SECONDS", 0.3)
    hub, stop = Hub(tmp_path), threading.Event()
    kit = hub.folder.invite("north", tmp_path / "kit", 3)

    def shown():
        with socket.create_connection(("127.0.0.1", hub.port)) as plain:
            plain.recv(4096)
            with kit.tls().wrap_socket(plain, server_hostname=names.HUB_NAME) as secure:
                return secure.getpeercert()["serialNumber"]

    (thread := threading.Thread(target=server.serve, args=[hub.folder, "", stop])).start()
    try:
        with connected(kit, Keyring(tmp_path / "keys", "north", kit.hub)) as north:
            since, first, deadline = north.connection.up_since, shown(), time.monotonic() + 20
            while shown() == first:
                assert time.monotonic() < deadline
                time.sleep(0.1)
            assert asyncio.run(north.ask("beat")) and north.connection.up_since == since
    finally:
        stop.set()
        thread.join()
    assert caplog.text.count("the kit of 'north' expires on") == 1


def test_a_kit_of_another_hub_is_refused_by_both_ends(shared_hub, folder, tmp_path):
    ours, path = open_kit(shared_hub.kit("guest")), tmp_path / "other.kit"
    other = dataclasses.replace(folder.invite("guest", path, 30), address=ours.address)
    other.write(path)
    with pytest.raises(UserError, match="wrong hub"):
        ask_status(path)
    uninvited = dataclasses.replace(other, authority=ours.authority)
    uninvited.write(path)
    with pytest.raises(UserError, match="not invited"):
        ask_status(path)
    with pytest.raises(Unreachable):  # the hub ends the handshake
        asyncio.run(dial(parse_kit(path)))


def test_a_server_without_tls_hears_nothing(folder, tmp_path):
    heard = []

    def greet():
        with listener.accept()[0] as client:
            client.sendall(b'INFO {"max_payload": 1024}\r\n')
            heard.append(client.recv(100))

    with socket.create_server(("127.0.0.1", 0)) as listener:
        (thread := threading.Thread(target=greet)).start()
        kit = folder.invite("north", path := tmp_path / "kit", 30)
        dataclasses.replace(kit, address=f"127.0.0.1:{listener.getsockname()[1]}").write(path)
        with pytest.raises(UserError, match="offers no TLS"):
            ask_status(path)
        thread.join()
    assert heard == [b""]


def test_a_hub_that_is_not_there_is_not_waited_for(folder, tmp_path, monkeypatch):
    monkeypatch.setattr(status, "DIAL_SECONDS", 0.1)
    kit = folder.invite("north", path := tmp_path / "kit", 30)
    dataclasses.replace(kit, address=f"127.0.0.1:{free_port()}").write(path)
    with pytest.raises(UserError, match="cannot reach the hub"):
        ask_status(path)


def test_inviting_again_says_that_earlier_kits_work_unless_they_are_replaced(
    shared_hub, tmp_path, capsys
):
    lost, invite = (
        shared_hub.kit("loser"),
        ["invite", f"--folder={shared_hub.folder.path}", "--site=loser"],
    )
    main([*invite, f"--kit={tmp_path / 'new.kit'}"])
    assert "earlier kits (1) still work" in capsys.readouterr().out and ask_status(lost) == 0
    main([*invite, f"--kit={tmp_path / 'new.kit'}", "--replace"])
    assert "still work" not in capsys.readouterr().out and ask_status(tmp_path / "new.kit") == 0
    with pytest.raises(UserError, match="revoked or replaced"):
        ask_status(lost)


def test_a_restored_hub_warns_and_is_cured_by_one_command(tmp_path):
    hub = Hub(tmp_path)
    folder, gone = hub.folder, hub.kit("gone")
    shutil.copytree(folder.path, tmp_path / "backup")
    folder.revoke("gone")
    newer = hub.kit("newer")
    assert not folder.copy_warning()
    shutil.copytree(tmp_path / "backup", folder.path, dirs_exist_ok=True)
    hub.kit("later")  # which is no cure
    assert "hub recover" in folder.copy_warning()
    with hub:
        with pytest.raises(UserError, match="restored from a backup"):
            ask_status(newer)
        main(["recover", f"--folder={folder.path}", "--revoke=gone", f"--kit={newer}"])
        assert ask_status(newer) == 0 and not folder.copy_warning()
        with pytest.raises(UserError, match="revoked"):
            ask_status(gone)
    other = Hub(tmp_path / "other").kit("stranger")
    with pytest.raises(UserError, match="a kit of another hub"):
        folder.recover([], [other])


def test_a_taken_port_names_the_packaged_service(monkeypatch):
    monkeypatch.setattr(nats_server, "bind_problem", lambda *_: "Address already in use")
    with pytest.raises(UserError, match="systemctl disable --now nats-server"):
        server._require_free(("127.0.0.1", 4222))
