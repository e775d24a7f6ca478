import dataclasses
import json
import logging
import re
import shutil
import signal

import numpy as np
import pytest

import fruda_jax
from fruda_jax import UserError, predict, report, status
from fruda_jax.hub.site import roster_entry
from fruda_jax.hub.wire import names
from fruda_jax.network import messages
from fruda_jax.network.ledger import QUIET_KINDS
from fruda_jax.protocol import collaborator
from fruda_jax.protocol.site import Site
from fruda_jax.runs.checkpoints import Checkpoints
from fruda_jax.runs.formatting import format_expected
from fruda_jax.runs.records import STORED_AS, Post, Record
from fruda_jax.runs.workdir import Workdir
from tests import helpers
from tests.data.comparison.wards import ward
from tests.hub.hubs import Hub
from tests.hub.sites import Federation
from tests.protocol.test_finetune import BRIEF, stripes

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


def alone(root, workdir, domains, **fields):
    fields = {"adapt__moves": "auto"} | fields
    return helpers.run(workdir, None, data__root=root, domains=domains, **fields)


def posts_of(federation):
    """The posts on the roster by site, as a member can read them."""
    spec = json.loads((federation.workdir("a") / ".federation" / "charter.json").read_text())
    paths = (federation.hub.folder.path / "roster").iterdir()
    entries = [json.loads(path.read_text())["entry"] for path in paths]
    secret = bytes.fromhex(spec["secret"])
    return {e["name"]: roster_entry.unseal(secret, e["card"]) for e in entries if e["card"]}


def write_table(folder, features, labels):
    folder.mkdir(parents=True)
    np.savez(folder / "table.npz", features=features, labels=labels)
    return folder


def test_sites_get_the_one_process_result(three, root, tmp_path):
    expected = alone(root, tmp_path, "a,b,c")
    assert helpers.weights(*map(three.workdir, "abc")) == helpers.weights(tmp_path)
    targets = [helpers.results(three.workdir(name))["targets"] for name in "bc"]
    assert targets == [[target] for target in expected["targets"]]
    assert expected["targets"][1]["collaborator"] == "b"


@pytest.mark.slow
def test_a_hop_that_both_sites_train_gets_the_one_process_result(federation, root, tmp_path):
    federation.source("a", {"adapt.moves": "dils"})
    assert "discriminator_gradient" in str(federation.target("b") and federation.sites["b"].sent())
    alone(root, tmp_path / "alone", "a,b", adapt__moves="dils")
    assert helpers.weights(*map(federation.workdir, "ab")) == helpers.weights(tmp_path / "alone")


@pytest.mark.slow
def test_a_backbone_too_large_for_a_file_crosses_the_hub(federation, tmp_path, resnet):
    for name, contrast in ("a", 90), ("b", 30):
        np.savez(tmp_path / f"{name}.npz", **dict(zip("xy", stripes(contrast), strict=True)))
    fields = BRIEF | {"model.encoder": "backbone", "model.train": "all", "source.steps": 2}
    fields |= {"adapt.method": "adabn", "adapt.batch": 32, "source.encoder_share": 0.01}
    federation.source("a", fields, data=tmp_path / "a.npz")
    assert federation.target("b", data=tmp_path / "b.npz")["bytes"] > 4 * 11e6
    models = [fruda_jax.load_model(federation.workdir(name), name)._model for name in "ab"]
    np.testing.assert_equal(*(model.encoder["params"] for model in models))


@pytest.mark.slow
def test_a_second_labelled_site_consents_and_adds_no_class(federation, root, tmp_path):
    labelled = {"labelled": "far"}
    federation.source("a", labelled)
    with pytest.raises(UserError, match=r"labels train a model that is sent.*--config.labelled"):
        federation.target("far")
    with pytest.raises(UserError, match="Leave out --receive_only"):
        federation.target("far", labelled, role="receiver")
    features, labels = helpers.cloud(DRIFTS["far"])
    more = write_table(tmp_path / "more", features, labels + 1)
    with pytest.raises(UserError, match=r"classes that the source lacks: 6\. Under a hub"):
        federation.target("far", labelled, data=more)
    assert not helpers.weights(federation.workdir("far"))

    arrived = [federation.target("far", labelled), federation.target("c")]
    assert arrived == alone(root, tmp_path / "alone", "a,far,c", **labelled)["targets"]
    assert arrived[0]["labelled"] and arrived[0]["accuracy"] > 90 > arrived[0]["accuracy_unadapted"]
    assert helpers.weights(*map(federation.workdir, ["a", "far", "c"])) == helpers.weights(
        tmp_path / "alone"
    )
    assert report.main([f"--workdir={federation.workdir('far')}"]) == 0


@pytest.mark.slow
def test_labelled_sites_pool_as_they_do_in_one_process(federation, root, tmp_path):
    fields = {"labelled": "b", "use_target_labels": True}
    federation.source("a", fields)
    member = federation.target("b", fields)
    source = federation.sites["a"].results()["source"]  # it reports again, once b has come
    newcomer = federation.target("c")
    assert source["joined"] and member["joined"]
    assert {share["site"] for share in newcomer["pool"] if share["weight"]} == {"a", "b"}

    alone(root, tmp_path / "alone", "a,b,c", **fields)
    inputs, _ = helpers.cloud(0.4, seed=5)
    for name in "ab":
        found, expected = (
            fruda_jax.load_model(workdir, name).probabilities(inputs)
            for workdir in (federation.workdir(name), tmp_path / "alone")
        )
        np.testing.assert_allclose(found, expected, atol=1e-5)
    assert ("site 'a'", "model") in federation.sites["b"].sent()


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
    told = (three.workdir("b") / ".federation" / "charter.json").read_text() + str(posts_of(three))
    for path in (three.hub.folder.path / "roster").iterdir():
        assert "trust" not in path.read_text() and "accuracy" not in path.read_text()
    assert "trusted=True" in told
    kept = {field.name for field in dataclasses.fields(Record)} - vars(Post("", 0)).keys()
    kept |= {STORED_AS.get(name, name) for name in kept}
    assert {"accuracy", "signals", "shifted_columns", "predicted_mix"} < kept
    assert not re.search(rf"[ \"]({'|'.join(kept)})(=|\":)", told)
    assert str(root) not in told and "table.npz" not in told
    assert helpers.results(three.workdir("b"))["source"]["accuracy"] is None


def test_what_a_target_tells_does_not_depend_on_its_labels(tmp_path):
    features, labels = helpers.cloud(0.4)
    told, accuracies = [], []
    for case, own in {"right": labels, "wrong": (labels + 1) % helpers.CLASSES}.items():
        root = helpers.write_tables(tmp_path / case / "data", {"a": 0})
        write_table(root / "b", features, own)
        accuracies.append(alone(root, workdir := tmp_path / case / "run", "a,b")["mean_accuracy"])
        stored = Checkpoints(Workdir(workdir).node("b")).records().values()
        told.append(([record.post() for record in stored], helpers.weights(workdir)))
    assert told[0] == told[1] and accuracies[0] > 90 > 10 > accuracies[1]


def test_what_a_receiver_sends_does_not_depend_on_its_data(three, tmp_path):
    features, labels = helpers.cloud(0, seed=3)
    logs, rescaled = [], write_table(tmp_path / "rescaled", 2 * features + 1.5, labels)
    for name, data in ("listener1", "b"), ("listener2", rescaled):
        target = three.target(name, data=data, role="receiver")
        assert target["accuracy"] > 90
        three.sites[name].stop()
        lines = (three.workdir(name) / "sent.log").read_text().splitlines()
        logs.append(sorted(line.partition("  ")[2] for line in lines))
    assert target["accuracy_unadapted"] < 70 and logs[0] == logs[1]
    kinds = {kind for _, kind in three.sites[name].sent()}
    assert kinds == {"name and public key", "task request", *QUIET_KINDS}
    assert not {"listener1", "listener2"} & posts_of(three).keys()


def test_a_site_of_nine_samples_only_receives(three, tmp_path):
    nine = write_table(tmp_path / "nine", *helpers.cloud(0.4, 9))
    assert three.target("nine", {"data.test_fraction": 0}, data=nine)["quiet"]
    three.sites["nine"].stop()
    kinds = {kind for _, kind in three.sites["nine"].sent()}
    assert kinds == {"name and public key", "task request", *QUIET_KINDS}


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
    assert three.target(fault, data="c", leave=True)["collaborator"] == "a"
    assert "skipping 'b'" in caplog.text


BAD_PROFILES = {
    "too long": lambda p: p | {"means": np.zeros((6, 10**4), np.float32)},
    "misshapen": lambda p: p | {"means": p["means"].T},
    "not finite": lambda p: p | {"spectrum": p["spectrum"] * np.nan},
    "negative": lambda p: p | {"variances": -p["variances"]},
    "huge": lambda p: p | {"means": p["means"] * np.float32(1e30)},
    "no prior": lambda p: p | {"mix": 0 * p["mix"]},
}


@pytest.mark.parametrize("fault", BAD_PROFILES)
def test_a_bad_profile_fails_that_candidate_alone(three, fault, monkeypatch, caplog):
    honest = collaborator.ANSWERS["profile"]

    async def give(site, channel, hop, number):
        if site.name == "a":
            return await honest(site, channel, hop, number)
        profile = BAD_PROFILES[fault](site.checkpoints.profile(number).stored())
        await channel._put("profile", messages.encode(profile))

    monkeypatch.setitem(collaborator.ANSWERS, "profile", give)
    assert three.target(fault, data="c", leave=True)["collaborator"] == "a"
    assert re.search("skipping 'b': 'b' sent (a bad profile|more than)", caplog.text)


def test_a_bad_roster_entry_shuts_out_its_owner_alone(three, monkeypatch, caplog):
    with monkeypatch.context() as patch:
        patch.setattr(roster_entry, "seal", lambda *_: "bm9uc2Vuc2U=")
        three.target("garbler", data="b")
    assert three.target("reader", data="b", leave=True)["accuracy"] > 90
    assert "skipping 'garbler': its roster entry is bad" in caplog.text
    three.sites["garbler"].stop()


def test_later_sites_do_without_the_source_and_say_when_they_wait(federation, caplog):
    caplog.set_level(logging.INFO, "fruda_jax")
    federation.source("a")
    federation.target("b", leave=True)
    federation.sites["a"].stop()
    late = [federation.start(name) for name in "cd"]
    while "neither the source 'a' nor a site that has its model" not in caplog.text:
        late[0]._membership.stop.wait(0.05)
    before = helpers.weights(federation.workdir("b"))
    federation.target("b")
    assert helpers.weights(federation.workdir("b")) == before
    first, second = (site.results()["targets"][0] for site in late)
    assert first["accuracy"] > 90 and "b" in (first["collaborator"], second["collaborator"])


@pytest.mark.slow
def test_an_untrusted_site_revisits_when_a_better_candidate_comes(federation, monkeypatch):
    store = Site.store

    def failing_at_first(site, record, *models):
        if (site.name, record.attempt) == ("c", 1):
            record = dataclasses.replace(record, trust=0.0, trusted=False, expected_accuracy=50.0)
        return store(site, record, *models)

    monkeypatch.setattr(Site, "store", failing_at_first)
    federation.source("a")
    assert not federation.target("c")["trusted"]
    (entry,) = (federation.hub.folder.path / "roster").glob(f"{names.site_id('c')}.json")
    assert json.loads(entry.read_text())["entry"]["helps"]  # so the hub cannot tell
    federation.target("b")
    (target,) = federation.sites["c"].results()["targets"]
    assert target["trusted"] and target["collaborator"] == "b" and target["accuracy"] > 90
    assert posts_of(federation)["c"][1].attempt == 2


@pytest.mark.slow
def test_the_command_resumes_after_it_and_the_hub_are_killed(federation, root, tmp_path, capsys):
    federation.source("a")
    workdir, hub = federation.workdir("b"), federation.hub
    flags = f"--kit={hub.kit('b')}", f"--data={root / 'b'}", f"--workdir={workdir}"
    flags += ("--config.privacy.epsilon=none",)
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
    said, (target,) = helpers.finish(process), helpers.results(workdir)["targets"]
    expected = format_expected(target["expected_accuracy"], target["expected_range"])
    assert re.search(rf"^b +a .*{re.escape(expected)}", said, re.M) and "Results are in" in said
    assert (workdir / "nodes" / "b" / "0" / "sha256").stat().st_mtime_ns == kept
    alone(root, tmp_path / "alone", "a,b")
    assert helpers.weights(federation.workdir("a"), workdir) == helpers.weights(tmp_path / "alone")


def test_a_site_settles_its_open_question_alone_and_keeps_its_key(federation, tmp_path):
    ward(0).to_csv(tmp_path / "lab.csv", index=False)
    ward(1).assign(smoker=2 - ward(1).smoker).to_csv(tmp_path / "ward.csv", index=False)
    federation.source("a", data=tmp_path / "lab.csv")
    first = federation.target("b", data=tmp_path / "ward.csv")
    assert not first["trusted"] and first["data_warnings"][0]["column"] == "smoker"
    federation.sites["b"].stop()
    assert "smoker" not in repr(posts_of(federation))

    old = federation.workdir("b").rename(tmp_path / "old")
    shutil.copytree(old / ".federation", federation.workdir("b") / ".federation")
    again = federation.target("b", {"data.mends": "b:smoker:1=1,2=0"}, data=tmp_path / "ward.csv")
    assert again["trusted"] and again["accuracy"] > 90 and again["data_warnings"] == []
