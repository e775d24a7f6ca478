"""What each party does when a site is small, only receives, or meets a peer that fails."""

import dataclasses
import json

import numpy as np
import pytest

import fruda_jax
from fruda_jax import ArrayData, UserError, load_model
from fruda_jax.data.readers import ArrayReader
from fruda_jax.network.job import Job
from fruda_jax.network.link import Link
from fruda_jax.network.transport import HopFailed
from fruda_jax.privacy.packet import Guarantee
from fruda_jax.protocol import collaborator, target
from fruda_jax.protocol.peers import Peers
from fruda_jax.protocol.site import Site
from fruda_jax.runs.records import Post, Record
from fruda_jax.runs.workdir import Workdir
from tests.helpers import cloud, domain, run, weights

DATA = {"a": domain(0), "b": domain(0.4), "c": domain(0.8)}


@pytest.fixture(scope="module")
def begun(tmp_path_factory):
    workdir = tmp_path_factory.mktemp("begun")
    run(workdir, {name: DATA[name] for name in "ab"}, selection__shortlist=0)
    return Workdir(workdir)


def arrive(begun, folder, tolerant=True, receive_only=False, data=DATA["c"]):
    """Site c joins a and b with no schedule, as under a hub. Returns its record and messages."""
    settings, task = begun.stored()
    reader = ArrayReader(DATA | {"c": data}, settings.data, settings.seed)
    earlier = [Site(name, settings, task, reader, begun) for name in "ab"]
    site = Site("c", settings, task, reader, Workdir(folder, scratch=True), receive_only)
    job, peers, log = Job(), Peers("a", True), []
    link = Link(dataclasses.replace(job.transport("c"), tolerant=tolerant), site.quiet, log.append)

    async def join():
        for record in [*earlier[0].records.values(), *earlier[1].records.values()]:
            peers.add(record.post())
        first = await target.greet(site, link, "b", peers.current("a"), Guarantee("none", "a test"))
        peers.add(first.post())
        return await target.arrive(site, link, peers, ["a", "b"])

    servers = [collaborator.serve(peer, Link(job.transport(peer.name))) for peer in earlier]
    return job.lead(join(), ["a", "b"], servers), log


def break_answer(monkeypatch, purpose, names, fault):
    real = collaborator.ANSWERS[purpose]

    async def answer(site, channel, hop, model):
        if site.name not in names or not hop.attempt:
            await real(site, channel, hop, model)
        elif fault == "bad":
            await channel.send("model", {"encoder": 1})

    monkeypatch.setitem(collaborator.ANSWERS, purpose, answer)


def test_a_site_that_joins_by_itself_ends_as_in_a_job(begun, tmp_path):
    arrive(begun, tmp_path / "alone")
    run(tmp_path / "job", DATA, selection__shortlist=0)
    assert weights(tmp_path / "alone").items() < weights(tmp_path / "job").items()


@pytest.mark.parametrize("purpose", ["model", "hop"])
@pytest.mark.parametrize("fault", ["gone", "bad"])
def test_a_failing_candidate_is_passed_over_or_stops_a_job(
    begun, tmp_path, monkeypatch, purpose, fault
):
    break_answer(monkeypatch, purpose, "b", fault)
    assert arrive(begun, tmp_path / "hub")[0].collaborator == "a"
    with pytest.raises(HopFailed, match="'b'"):
        arrive(begun, tmp_path / "job", tolerant=False)


def test_nothing_is_stored_when_every_candidate_fails(begun, tmp_path, monkeypatch):
    break_answer(monkeypatch, "hop", "ab", "gone")
    with pytest.raises(HopFailed):
        arrive(begun, tmp_path)
    assert set(weights(tmp_path)) == {"nodes/c/0"}


def test_a_receiving_site_adapts_and_says_the_same_whatever_its_data(begun, tmp_path):
    record, log = arrive(begun, tmp_path / "1", receive_only=True)
    other, other_log = arrive(begun, tmp_path / "2", receive_only=True, data=domain(-0.3))
    assert (record.collaborator, other.collaborator) == ("b", "a")
    assert record.accuracy > 95
    assert (log, record.post()) == (other_log, other.post())
    assert {entry.kind for entry in log if entry.sender == "c"} == {"request"}


@pytest.mark.parametrize(("count", "quiet"), [(1, True), (3, True), (9, True), (10, False)])
def test_a_small_site_gets_a_model_and_is_no_ones_candidate(tmp_path, count, quiet):
    small = ArrayData(*cloud(0.2, count=count), *cloud(0.2, seed=1))
    data = {"a": DATA["a"], "small": small, "b": DATA["b"]}
    results = run(tmp_path, data, selection__method="previous", trust__enabled=False)
    first, second = results["targets"]
    assert first["accuracy"] > 80 and (first["collaborator"] is None) == (count < 4)
    assert len(load_model(tmp_path, "small").predict(small.inputs)) == count
    assert second["collaborator"] == ("a" if quiet else "small")
    sent = {entry["kind"] for entry in results["ledger"] if entry["sender"] == "small"}
    assert (sent == {"request"}) == quiet


def test_a_jobs_nodes_hear_nothing_computed_from_a_small_site(tmp_path, monkeypatch):
    heard, put = [], Job._put
    monkeypatch.setattr(Job, "_put", lambda *a: heard.append(a[1:]) or put(*a))
    for drift in 0.1, 0.7:
        small = ArrayData(*cloud(drift, count=8), *cloud(drift, seed=1))
        data = {"a": DATA["a"], "b": DATA["b"], "small": small}
        assert run(tmp_path / str(drift), data)["targets"][1]["accuracy"] is not None
    assert heard[: len(heard) // 2] == heard[len(heard) // 2 :]


def test_a_small_source_runs_in_one_process_and_is_refused_beyond(tmp_path, caplog):
    run(tmp_path, {"a": domain(0, count=9), "b": DATA["b"]})
    assert "source 'a' has 8 labelled samples" in caplog.text
    settings, task = Workdir(tmp_path).stored()
    reader = ArrayReader({"a": domain(0, count=9)}, settings.data, settings.seed)
    with pytest.raises(UserError, match="source 'a' has 8 labelled samples"):
        Site("a", settings, task, reader, Workdir(tmp_path / "other")).check()


def test_a_resumed_run_does_not_work_its_task_out_again(tmp_path, monkeypatch):
    data = {name: DATA[name] for name in "ab"}
    first = run(tmp_path, data)
    monkeypatch.delattr(ArrayReader, "task")
    assert run(tmp_path, data) == first


def test_records_name_their_version_and_load_from_any_other(begun):
    stored = json.loads((begun.node("b") / "1" / "record.json").read_text())
    assert stored.pop("version") == fruda_jax.__version__
    record = Record.from_json(stored | {"from_the_future": 1})
    assert (record.version, record.collaborator) == ("", "a")
    assert Post.from_json(json.loads(json.dumps(record.post().to_json()))) == record.post()
    assert not {"accuracy", "data", "scores", "curves"} & record.post().to_json().keys()


@pytest.mark.parametrize(
    "fault", [{"trust": np.nan}, {"attempt": -1}, {"summary": ["1"]}, {"collaborator": 3}]
)
def test_a_malformed_post_is_refused(fault):
    with pytest.raises(ValueError, match=next(iter(fault))):
        Post.from_json({"domain": "b", "attempt": 1} | fault)
