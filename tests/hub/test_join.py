import dataclasses
import json
import logging
import signal

import numpy as np
import pytest

import fruda_jax
from fruda_jax import UserError, predict, report, status
from fruda_jax.hub import cards
from fruda_jax.network.ledger import QUIET_KINDS
from fruda_jax.protocol import collaborator
from fruda_jax.protocol.site import Site
from tests import helpers
from tests.hub.hubs import Hub
from tests.hub.sites import Federation

DRIFTS = {"a": 0, "b": 0.4, "c": 0.8, "d": -0.4, "far": 1.2}


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    return helpers.write_tables(tmp_path_factory.mktemp("data"), DRIFTS)


@pytest.fixture
def federation(hub, root):
    with Federation(hub, root) as made:
        yield made


@pytest.fixture(scope="module")
def three(tmp_path_factory, root):
    """a, b and c have arrived in that order, and stay. b was there before the source."""
    with Hub(tmp_path_factory.mktemp("three")) as hub, Federation(hub, root) as made:
        early = made.start("b")
        made.source("a")
        early.results()
        made.target("c")
        yield made


def alone(root, workdir, domains):
    return helpers.run(workdir, None, data__root=root, domains=domains)


def test_sites_get_the_one_process_result(three, root, tmp_path):
    expected = alone(root, tmp_path, "a,b,c")
    assert helpers.weights(*map(three.workdir, "abc")) == helpers.weights(tmp_path)
    targets = [helpers.results(three.workdir(name))["targets"] for name in "bc"]
    assert targets == [[target] for target in expected["targets"]]
    assert expected["targets"][1]["collaborator"] == "b"


def test_a_sites_workdir_opens_like_any_other(three, root, capsys):
    for name in "ac":
        inputs, labels = helpers.cloud(DRIFTS[name], seed=5)
        guesses = fruda_jax.load_model(three.workdir(name), name).predict(inputs)
        assert np.mean(np.array(guesses, int) == labels) > 0.9
        assert report.main([f"--workdir={three.workdir(name)}"]) == 0
    capsys.readouterr()
    predict.main([f"--workdir={three.workdir('c')}", "--domain=c", str(root / "c" / "table.npz")])
    assert len(capsys.readouterr().out.splitlines()) == 601


def test_the_log_holds_what_the_ledger_counted(three):
    three.sites["c"].stop()
    lines = (three.workdir("c") / "sent.log").read_text().splitlines()
    sent = [
        entry for entry in helpers.results(three.workdir("c"))["ledger"] if entry["sender"] == "c"
    ]
    for entry in sent:
        start = f"to site '{entry['receiver']}': {entry['kind']},"
        assert sum(int(line.split()[-2]) for line in lines if start in line) == entry["bytes"]
    assert sent and ("site 'c'", "model") in three.sites["b"].sent()


def test_accuracy_and_file_names_stay_at_the_site(three, root):
    charter = (three.workdir("b") / ".federation" / "charter.json").read_text()
    secret, told = bytes.fromhex(json.loads(charter)["secret"]), charter
    for path in (three.hub.folder.path / "roster").iterdir():
        assert "trust" not in path.read_text()
        if card := json.loads(path.read_text())["entry"]["card"]:
            told += str(cards.unseal(secret, card))
    assert "trusted=True" in told
    assert not any(word in told for word in ("accuracy", str(root), "table.npz", "fingerprint"))
    assert helpers.results(three.workdir("b"))["source"]["accuracy"] is None


def test_what_a_receiver_sends_does_not_depend_on_its_data(three):
    logs = []
    for name, data in ("listener1", "d"), ("listener2", "c"):
        target = three.target(name, data=data, role="receiver")
        assert target["accuracy"] > 90
        three.sites[name].stop()
        logs.append(sorted(three.sites[name].sent()))
    assert logs[0] == logs[1]
    assert {kind for _, kind in logs[0]} == {"name and public key", "charter request", *QUIET_KINDS}


def test_a_site_that_fails_on_its_input_leaves_no_trace_that_binds(three, root, tmp_path):
    with pytest.raises(UserError, match="has its source already"):
        three.source("d")
    with pytest.raises(UserError, match="seed is 0 at the source"):
        three.target("d", {"seed": 1})
    np.savez(tmp_path / "wide.npz", features=np.zeros((50, 7)))
    with pytest.raises(UserError):
        three.target("d", data=tmp_path / "wide.npz")
    three.workdir("d").rename(tmp_path / "abandoned")
    assert three.target("d", leave=True)["accuracy"] > 90
    three.sites["d"].stop()
    three.workdir("d").rename(tmp_path / "lost")
    with pytest.raises(UserError, match="changed key is refused"):
        three.target("d")


@pytest.mark.parametrize("fault", ["hangs up", "sends nonsense"])
def test_a_failing_collaborator_is_passed_over(three, fault, monkeypatch, caplog):
    honest = collaborator.answer

    async def answer(site, channel):
        if site.name == "a":
            return await honest(site, channel)
        if fault == "sends nonsense":
            await channel.send("model", {"encoder": np.zeros(3, np.float32)})
        await channel.close()

    monkeypatch.setattr(collaborator, "answer", answer)
    assert three.target(fault, data="b", leave=True)["collaborator"] == "a"
    assert "passing over 'b'" in caplog.text


def test_a_bad_card_shuts_out_its_owner_alone(three, monkeypatch, caplog):
    with monkeypatch.context() as patch:
        patch.setattr(cards, "seal", lambda *_: "bm9uc2Vuc2U=")
        three.target("garbler", data="b")
    assert three.target("reader", data="b", leave=True)["collaborator"] == "b"
    assert "passing over 'garbler': its card is bad" in caplog.text
    three.sites["garbler"].stop()


def test_later_sites_do_without_the_source_and_say_when_they_wait(federation, caplog):
    caplog.set_level(logging.INFO, "fruda_jax")
    federation.source("a")
    federation.target("b", leave=True)
    federation.sites["a"].stop()
    late = [federation.start(name) for name in "cd"]
    while "neither the source 'a' nor a site that has its model" not in caplog.text:
        late[0]._joining.stop.wait(0.05)
    before = helpers.weights(federation.workdir("b"))
    federation.target("b")
    assert helpers.weights(federation.workdir("b")) == before
    assert [site.results()["targets"][0]["collaborator"] for site in late] == ["b", "b"]


def test_an_untrusted_site_revisits_when_a_better_candidate_comes(federation, monkeypatch):
    store = Site.store

    def failing_at_first(site, record, *models):
        if (site.name, record.attempt) == ("far", 1):
            record = dataclasses.replace(record, trust=0.0, trusted=False)
        return store(site, record, *models)

    monkeypatch.setattr(Site, "store", failing_at_first)
    federation.source("a")
    assert not federation.target("far")["trusted"]
    for name in "bc":
        federation.target(name)
    while not (target := federation.sites["far"].results()["targets"][0])["trusted"]:
        pass
    assert target["collaborator"] in "bc" and target["accuracy"] > 90


def test_the_command_resumes_after_it_and_the_hub_are_killed(federation, root, tmp_path, capsys):
    federation.source("a")
    workdir, hub = federation.workdir("b"), federation.hub
    flags = f"--kit={hub.kit('b')}", f"--data={root / 'b'}", f"--workdir={workdir}"
    process = helpers.start(*flags, module="join")
    helpers.wait_for((workdir / "nodes" / "b" / "0").exists, process)
    process.kill()
    process.communicate()
    kept = (workdir / "nodes" / "b" / "0" / "sha256").stat().st_mtime_ns
    hub.kill_and_restart()

    process = helpers.start(*flags, module="join")
    helpers.wait_for((workdir / "results.json").exists, process)
    status.main([f"--kit={hub.kit('a')}"])
    assert capsys.readouterr().out.count("helping") == 2
    process.send_signal(signal.SIGTERM)
    assert "Results are in" in helpers.finish(process)
    assert (workdir / "nodes" / "b" / "0" / "sha256").stat().st_mtime_ns == kept
    alone(root, tmp_path / "alone", "a,b")
    assert helpers.weights(federation.workdir("a"), workdir) == helpers.weights(tmp_path / "alone")
