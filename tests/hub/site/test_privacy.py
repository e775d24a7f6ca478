import dataclasses
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import fruda_jax
from fruda_jax import UserError, inspect, predict
from fruda_jax.config.request import Request
from fruda_jax.hub.site import roster_entry
from fruda_jax.hub.site.membership import Membership
from fruda_jax.hub.wire.kits import open_kit
from fruda_jax.network.link import Channel
from fruda_jax.privacy.packet import Packet
from fruda_jax.protocol.selection import candidates
from tests import helpers
from tests.data.comparison.wards import ward
from tests.hub.hubs import Hub
from tests.hub.sites import Federation, RunningSite

STORED = Path(__file__).parents[2] / "stored" / "0.2.0" / "federation" / "all.zip"


@pytest.fixture
def federation(hub, tmp_path):
    """Its sites have the product's own default for privacy."""
    for seed, name in enumerate("abc"):
        (tmp_path / name).mkdir()
        ward(seed, 1500).assign(hiv_status=seed % 2).to_csv(
            tmp_path / name / "rows.csv", index=False
        )
    with Federation(hub, tmp_path, common={}) as made:
        yield made


def packet(workdir, name):
    (path,) = (workdir / "nodes" / name / "packets").glob("[0-9]*.json")
    return Packet.read(path)


def test_the_hub_carries_each_sites_packet_and_nothing_else(federation, monkeypatch, tmp_path):
    sent, send = [], Channel.send
    monkeypatch.setattr(
        Channel,
        "send",
        lambda own, *message: sent.append((own.site, *message)) or send(own, *message),
    )
    federation.source(
        "a", {"data.ignore": "hiv_status", "selection.method": "ocs", "selection.shortlist": 0}
    )
    assert federation.target("b", {"privacy.epsilon": 3})["accuracy"] > 90
    federation.target("b")  # a restart keeps its epsilon, and its packet
    assert federation.target("c", leave=True)["accuracy"] > 90
    packets = {name: packet(federation.workdir(name), name) for name in "ab"}
    assert [own.guarantee.setting for own in packets.values()] == ["auto", "3"]

    answers = [message for message in sent if message[1] != "request"]
    assert {(site, kind) for site, kind, _ in answers} == {
        (s, k) for s in "ab" for k in ("model", "profile")
    }
    for site, kind, tree in answers:
        parts = {"model": packets[site].model._asdict(), "profile": packets[site].profile.stored()}
        np.testing.assert_equal(tree, parts[kind])
    spec = (federation.workdir("c") / ".federation" / "charter.json").read_text()
    assert "hiv" not in spec and json.loads(spec)["post"] == packets["a"].post.to_json()
    entries = [
        json.loads(path.read_text())["entry"]
        for path in (federation.hub.folder.path / "roster").iterdir()
    ]
    (sealed,) = (entry["card"] for entry in entries if entry["name"] == "b")
    first, second = roster_entry.unseal(bytes.fromhex(json.loads(spec)["secret"]), sealed)
    assert dataclasses.replace(second, summary=first.summary) == packets["b"].post

    fruda_jax.share_model(federation.workdir("b"), tmp_path / "b.json")
    assert (tmp_path / "b.json").read_text() == packets["b"].text()
    with pytest.raises(UserError, match=r"have a packet with privacy.epsilon=auto"):
        federation.source("a", {"privacy.epsilon": 1})


@pytest.mark.slow
def test_a_guarded_site_refuses_to_give_moments(federation, monkeypatch, caplog):
    federation.source("a", {"selection.method": "ocs"})

    async def prying(attempt, candidate, measured):
        async with attempt.call(candidate, "moments") as channel:
            await channel.receive("moments", {})

    monkeypatch.setattr(candidates, "offer", prying)
    federation.target("b", leave=True, peer_timeout=3)
    assert "'b' asked for moments" in caplog.text
    assert "moments" not in str(federation.sites["a"].sent())


def test_the_source_cannot_weaken_another_sites_guarantee(federation, caplog):
    federation.source("a", {"privacy.epsilon": "none", "adapt.moves": "all"})
    with pytest.raises(UserError, match="no guarantee with DILS"):
        federation.target("b", {"privacy.epsilon": 3})
    assert federation.target("b")["quiet"] and "So this site only receives" in caplog.text
    federation.sites["b"].stop()
    assert {kind for _, kind in federation.sites["b"].sent()} == {
        "name and public key",
        "task request",
        "request",
    }


def test_a_site_sees_its_packet_before_anything_is_sent(federation):
    shown = []
    for name, role in ("a", "source"), ("b", "target"):
        kit, workdir = open_kit(federation.hub.kit(name)), federation.workdir(name)
        fields = Request.of("folders", {"privacy.epsilon": "none"} if role == "source" else {})
        Membership(kit, federation.root / name, workdir, fields, role, on_review=shown.append).run()
        reviewed, log = packet(workdir, name).text(), workdir / "sent.log"
        assert not log.exists() or not any(
            word in log.read_text() for word in ("roster entry", "position", "model")
        )
        federation.start(name, role=role).results()
        assert packet(workdir, name).text() == reviewed
    assert "no privacy guarantee" in shown[0] and "Differential privacy" in shown[1]


@pytest.mark.slow
def test_a_federation_of_version_0_2_goes_on_under_noise(tmp_path, capsys, monkeypatch):
    shutil.unpack_archive(STORED, tmp_path)
    monkeypatch.chdir(tmp_path)
    before, hub, sites = helpers.weights(tmp_path / "lab", tmp_path / "clinic"), Hub(tmp_path), []
    kept = helpers.results(tmp_path / "clinic")["mean_accuracy"]

    def join(name, **options):
        kit = dataclasses.replace(
            open_kit(Path(f"{name}.kit")), address=f"127.0.0.1:{hub.port}", path=None
        )
        sites.append(RunningSite(kit, tmp_path / f"{name}.csv", tmp_path / name, {}, **options))
        return sites[-1].results()

    with hub:
        try:
            assert join("lab", role="source")["source"]["privacy"]["setting"] == "auto"
            assert join("clinic")["mean_accuracy"] == kept
            assert sites[1].results()["targets"][0]["privacy"]["setting"] == "auto"
            sites[0].stop()
            (ward_result,) = join("ward", leave=True)["targets"]
        finally:
            for site in sites:
                site.stop()
    assert ward_result["collaborator"] == "clinic" and ward_result["accuracy"] > 88
    assert "hiv" not in (tmp_path / "ward" / ".federation" / "charter.json").read_text()
    assert helpers.weights(tmp_path / "lab", tmp_path / "clinic") == before
    capsys.readouterr()
    predict.main(["--workdir=clinic", "--domain=clinic", "ward.csv"])
    labels = [
        [row.split(",")[1] for row in text.splitlines()]
        for text in (capsys.readouterr().out, Path("predictions.csv").read_text())
    ]
    assert labels[0] == labels[1]
    fruda_jax.share_model("clinic", "clinic.json")
    assert Path("clinic.json").read_text() == packet(tmp_path / "clinic", "clinic").text()


@pytest.mark.slow
def test_the_sources_codebook_reaches_the_other_sites(federation, tmp_path):
    inspect.main([f"--data={tmp_path / 'a'}", f"--write_codebook={tmp_path / 'book.json'}"])
    federation.start("a", {"data.codebook": tmp_path / "book.json"}, role="source").results()
    with (tmp_path / "b/rows.csv").open("a") as file:
        file.write("pending,37,70,50,70,1,Male,ill,1\n")
    assert federation.target("b")["accuracy"] > 90
    assert packet(federation.workdir("b"), "b").guarantee.schema == "codebook"
