"""`--update`: data that grows, a source that changes, and kills on the way."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import fruda_jax
from fruda_jax import UserError, status
from fruda_jax.protocol import target
from fruda_jax.runs import versions
from tests import helpers
from tests.data.comparison.wards import ward
from tests.hub.hubs import Hub
from tests.hub.sites import Federation

NEW = ward(9, 30)


def grow(path, count=20, **columns):
    """New rows come first, so that every old one moves."""
    pd.concat([ward(8, count).assign(**columns), pd.read_csv(path)]).to_csv(path, index=False)


def run(root, update=False, **fields):
    fields |= {"data.root": root, "domains": "lab,clinic,ward"}
    return fruda_jax.run(root.parent / "run", overrides=fields, update=update)


def risks(workdir, site, **options):
    return fruda_jax.load_model(workdir, site, **options).probabilities(NEW)


def taught(workdir, site):
    """Its labels by their samples' contents."""
    stage = json.loads(max(workdir.glob(f"nodes/{site}/taught/*.json")).read_text())
    return dict(zip(stage["digests"], stage["labels"], strict=True))


@pytest.fixture
def root(tmp_path):
    (tmp_path / "data").mkdir()
    for seed, name in enumerate(["lab", "clinic", "ward"]):
        ward(seed).to_csv(tmp_path / "data" / f"{name}.csv", index=False)
    return tmp_path / "data"


def teach_ten(workdir, root):
    model, truth = fruda_jax.load_model(workdir, "clinic"), pd.read_csv(root / "clinic.csv").label
    labels = {name: truth[int(name.rpartition(":")[2]) - 1] for name in model.ask(10)}
    model.teach(labels, mix={"ill": 0.45})


def test_a_refusal_says_what_changed_and_an_update_redoes_that_alone(root):
    workdir = root.parent / "run"
    run(root)
    teach_ten(workdir, root)
    before, labels, stored = (
        risks(workdir, "clinic"),
        taught(workdir, "clinic"),
        helpers.weights(workdir),
    )
    assert "version" not in run(root, update=True)["targets"][0]

    table = pd.read_csv(root / "clinic.csv")
    table.loc[4, "label"] = {"ill": "well", "well": "ill"}[table.label[4]]
    table.to_csv(root / "clinic.csv", index=False)
    with pytest.raises(UserError, match=r"'clinic'.*: 1 sample is labelled differently.*--update"):
        run(root)
    grow(root / "clinic.csv")
    with pytest.raises(UserError, match="20 samples are new or edited, 1 sample is labelled"):
        run(root)

    clinic, other = run(root, update=True)["targets"]
    assert clinic["version"] == 2 and "version" not in other
    assert taught(workdir, "clinic") == labels and clinic["taught"]["asked"] == 10
    assert clinic["taught"]["mix"] == [0.45, 0.55]
    now = helpers.weights(workdir)
    assert [name for name in stored if stored[name] != now[name]] == ["nodes/clinic/1"]
    np.testing.assert_array_equal(risks(workdir, "clinic", version=1), before)
    with pytest.raises(UserError, match="no version 3"):
        risks(workdir, "clinic", version=3)


@pytest.mark.slow
def test_a_new_source_reaches_every_target_and_no_kill_loses_a_model(root, monkeypatch, caplog):
    workdir = root.parent / "run"
    run(root)
    teach_ten(workdir, root)
    before = risks(workdir, "clinic")
    (root / "lab.csv").rename(root.parent / "lab.csv")
    (root / "lab.csv").write_text("glucose,label\n1,ill\n2,ill\n")
    with pytest.raises(UserError, match="at least two classes"):
        run(root, update=True)
    assert not (workdir / "versions").exists()
    (root.parent / "lab.csv").replace(root / "lab.csv")
    grow(root / "lab.csv", 60, label="asthma", pulse=130, sex="Other")

    def killed(*_, **__):
        raise KeyboardInterrupt

    for place, name in (versions, "_copy"), (shutil, "rmtree"), (target, "finish"):
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(place, name, killed)
            run(root, update=True)
        np.testing.assert_array_equal(risks(workdir, "clinic"), before)
    assert "the update of 'clinic' is not finished" in caplog.text

    results = run(root, update=True)
    assert [site["version"] for site in (results["source"], *results["targets"])] == [2, 2, 2]
    assert fruda_jax.load_model(workdir, "ward").classes == ("asthma", "ill", "well")
    assert fruda_jax.load_model(workdir, "ward", version=1).classes == ("ill", "well")
    assert results["targets"][0]["taught"]["labels"] == 10 and results["mean_accuracy"] > 90
    assert set(taught(workdir, "clinic").values()) == {1, 2}


@pytest.mark.slow
def test_two_processes_update_as_one_does(root):
    workdir = root.parent / "run"
    run(root)
    shutil.copytree(workdir, root.parent / "two")
    grow(root / "lab.csv")
    run(root, update=True)
    flags = [f"--config.data.root={root}", "--config.domains=lab,clinic,ward", "--processes=2"]
    helpers.command("--config=folders", f"--workdir={root.parent / 'two'}", *flags, "--update")
    assert helpers.weights(root.parent / "two") == helpers.weights(workdir)


def test_by_file_a_new_packet_is_announced_and_adds_to_the_budget(root, tmp_path, caplog):
    lab, clinic, packet = tmp_path / "lab", tmp_path / "clinic", tmp_path / "lab.json"
    first = fruda_jax.share_model(lab, packet, data=root / "lab.csv")["source"]["privacy"]
    fruda_jax.adapt_model(clinic, packet, data=root / "clinic.csv")
    teach_ten(clinic, root)
    grow(root / "lab.csv")
    (root / "lab.csv").rename(newer := root / "lab_may.csv")
    second = fruda_jax.share_model(lab, packet, data=newer, update=True)["source"]
    assert second["name"] == "lab" and second["privacy"]["total_epsilon"] > first["epsilon"]
    assert "spends more of its privacy budget" in caplog.text

    with pytest.raises(UserError, match=r"other packets.*--update"):
        fruda_jax.adapt_model(clinic, packet, data=root / "clinic.csv")
    for version in 2, 3:
        (site,) = fruda_jax.adapt_model(clinic, packet, data=root / "clinic.csv", update=True)[
            "targets"
        ]
        assert site["version"] == version and site["taught"]["labels"] == 10
        grow(root / "clinic.csv")


@pytest.mark.slow
def test_in_a_federation_sites_keep_their_keys_and_see_that_they_are_out_of_date(
    root, tmp_path, capsys
):
    with Hub(tmp_path) as hub, Federation(hub, root, common={}) as sites:

        def shown():
            status.main([f"--kit={hub.kit('lab')}"])
            return {line.split()[0]: line for line in capsys.readouterr().out.splitlines()}

        sites.source("lab", data="lab.csv")
        sites.target("clinic", data="clinic.csv")
        sites.target("ward", data="ward.csv", leave=True)
        keys = shown()["ward"].split()[-1]
        grow(root / "ward.csv")
        assert sites.target("ward", data="ward.csv", leave=True, update=True)["version"] == 2

        grow(root / "lab.csv")
        sites.source("lab", data="lab.csv", update=True)
        assert sites.sites["clinic"].results()["targets"][0]["out_of_date"]
        assert all("out of date" in shown()[name] for name in ("clinic", "ward"))
        assert sites.target("ward", data="ward.csv", leave=True)["out_of_date"]
        renewed = sites.target("ward", data="ward.csv", leave=True, update=True)
        assert renewed["version"] == 3 and "out_of_date" not in renewed
        assert renewed["privacy"]["packets"] == 3
        assert "out of date" not in shown()["ward"] and shown()["ward"].endswith(keys)
