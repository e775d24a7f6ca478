"""Real processes under jax.distributed, all on loopback."""

import contextlib
import os
import signal

import psutil
import pytest

from fruda_jax.network.supervisor import free_loopback_address
from tests.helpers import command, finish, flags, results, start, wait_for, weights, write_tables

pytestmark = pytest.mark.slow

# b and d both adapt from a, c and e from b and d: pairs that can work at the same time.
DRIFTS = {"a": 0, "b": 0.4, "d": -0.4, "c": 0.8, "e": -0.8}
DOMAINS = ",".join(DRIFTS)
LONG = {"adapt__steps": 10**6}


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    return write_tables(tmp_path_factory.mktemp("data"), DRIFTS)


@pytest.fixture(scope="module")
def reference(root, tmp_path_factory):
    workdir = tmp_path_factory.mktemp("reference")
    command(*flags(root, workdir, DOMAINS))
    return workdir


def nodes(count, arguments_of, *common):
    where = f"--coordinator={free_loopback_address()}", f"--processes={count}"
    return [start(*arguments_of(i), *where, f"--process_id={i}", *common) for i in range(count)]


def test_growing_on_two_then_four_processes_equals_one_process(root, reference, tmp_path):
    command(*flags(root, tmp_path, "a,b"), "--processes=2")
    # Several devices a process, as on a machine with several GPUs.
    environment = {"JAX_NUM_CPU_DEVICES": "2"}
    output = command(*flags(root, tmp_path, DOMAINS), "--processes=4", environment=environment)
    assert (weights(tmp_path), results(tmp_path)) == (weights(reference), results(reference))
    assert output.count("Results are in") == 1


def test_nodes_with_their_own_data_and_workdirs_equal_one_process(tmp_path):
    """Under `paper`, so that the critic and the float32 pmean cross processes too."""
    paper, hosts = "--config=folders:paper", [["a", "c"], ["b"]]
    whole = write_tables(tmp_path / "all", DRIFTS)
    command(paper, *flags(whole, tmp_path / "one", "a,b,c")[1:])
    roots = [write_tables(tmp_path / n[0], {name: DRIFTS[name] for name in n}) for n in hosts[::-1]]
    workdirs = tmp_path / "w0", tmp_path / "w1"

    def arguments(i):  # the source is on process 1
        given = flags(roots[i], workdirs[i], "a,b,c")[1:]
        return [paper, *given, f"--hosts={','.join(hosts[1 - i])}"]

    for node in nodes(2, arguments):
        finish(node)
    assert weights(*workdirs) == weights(tmp_path / "one")
    assert set(weights(workdirs[0])) == {"nodes/b/0", "nodes/b/1"}
    assert results(workdirs[0]) == results(workdirs[1]) == results(tmp_path / "one")


@pytest.mark.parametrize(("labelled", "processes"), [("", 2), ("e", 3)])
def test_closed_form_moves_equal_one_process(root, tmp_path, labelled, processes):
    one, many = tmp_path / "one", tmp_path / "many"
    for workdir, count in (one, 1), (many, processes):
        given = flags(root, workdir, DOMAINS, adapt__moves="auto", labelled=labelled)
        assert "on cpu" in command(*given, f"--processes={count}")
    assert (weights(many), results(many)) == (weights(one), results(one))
    targets = results(many)["targets"]
    assert any(target["moves"] for target in targets) and results(many)["devices"] == ["cpu"]
    assert [target["name"] for target in targets if target.get("labelled")] == list(labelled)


def test_pixels_equal_one_process(tmp_path):
    tiny = "domains=0,20,40 model.width=2 model.features=16 source.steps=64 adapt.steps=64"
    tiny += " data.train_size=200 data.test_size=100 revisit=false"
    given = ["--config=rmnist:quick", *(f"--config.{field}" for field in tiny.split())]
    one, two = tmp_path / "one", tmp_path / "two"
    command(*given, f"--workdir={one}")
    command(*given, f"--workdir={two}", "--processes=2")
    assert (weights(two), results(two)) == (weights(one), results(one))
    assert "discriminator_gradient" in {entry["kind"] for entry in results(two)["ledger"]}


def test_nodes_whose_copies_of_a_rule_differ_refuse(root, tmp_path):
    where, started = (f"--coordinator={free_loopback_address()}", "--processes=2"), []
    for index in 0, 1:
        (folder := tmp_path / str(index)).mkdir()
        (folder / "rule.py").write_text(f"def score(c): return c.distance * {index}")
        given = flags(root, "w", "a,b", selection__method="rule.py")
        started.append(start(*given, *where, f"--process_id={index}", cwd=folder))
    for node in started:
        assert "the digest of rule.py is" in finish(node, 2)


def test_nodes_that_disagree_refuse_before_any_work(root, tmp_path):
    for node in nodes(2, lambda i: flags(root, tmp_path / str(i), "a,b", seed=i)):
        assert "seed is 0 on process 0 but 1 on process 1" in finish(node, 2)
    assert not list(tmp_path.iterdir())


def test_bad_data_on_one_process_stops_all_with_status_2(root, tmp_path):
    output = command(*flags(root, tmp_path, "a,nowhere"), "--processes=2", status=2)
    assert output.count("error:") == 1 and "nowhere" in output


@pytest.mark.parametrize(
    ("victim", "how", "status"),
    [
        ("supervisor", signal.SIGINT, 130),
        ("supervisor", signal.SIGTERM, 143),
        (1, signal.SIGKILL, 3),
    ],
)
def test_a_local_job_listens_on_loopback_and_stops_whole(root, tmp_path, victim, how, status):
    job = start(*flags(root, tmp_path, "a,b", **LONG), "--processes=2")
    try:
        wait_for((tmp_path / "nodes/b/0").exists, job)
        workers = sorted(psutil.Process(job.pid).children(), key=lambda worker: worker.cmdline())
        sockets = [
            c for worker in workers for c in worker.net_connections() if c.status == "LISTEN"
        ]
        assert len(sockets) >= 3  # the coordinator's, and one for each process's collectives
        assert {c.laddr.ip.removeprefix("::ffff:") for c in sockets} == {"127.0.0.1"}
        os.kill(job.pid if victim == "supervisor" else workers[victim].pid, how)
        output = finish(job, status)
    finally:
        job.kill()
    assert not psutil.wait_procs(workers, timeout=10)[1]
    assert victim == "supervisor" or "process 1 (domains: b)" in output


@pytest.mark.parametrize(
    ("victim", "how"), [(0, signal.SIGKILL), (0, signal.SIGSTOP), (1, signal.SIGSTOP)]
)
def test_a_dead_or_silent_peer_is_named(root, tmp_path, victim, how):
    """A stopped process keeps its sockets open and says nothing, as one behind a cut cable does."""
    pair = nodes(2, lambda _: flags(root, tmp_path, "a,b", **LONG), "--peer_timeout=6")
    try:
        wait_for((tmp_path / "nodes/b/0").exists, pair[0])
        (worker,) = psutil.Process(pair[victim].pid).children()
        worker.send_signal(how)
        output = finish(pair[1 - victim], 3)
        assert f"lost contact with process {victim} (domains: {'ab'[victim]})" in output
    finally:
        for node in pair:
            node.terminate()
            node.communicate()


def test_killing_everything_loses_nothing(root, reference, tmp_path):
    """benchmarks/federation/job_kills.py does this at twenty seeded moments."""
    arguments = *flags(root, tmp_path, DOMAINS), "--processes=2"
    job = start(*arguments)
    wait_for((tmp_path / "nodes/b/1").exists, job)
    workers = psutil.Process(job.pid).children()
    job.kill()  # the workers must notice by themselves
    job.communicate()
    with contextlib.suppress(psutil.NoSuchProcess):
        assert all(w.status() == "zombie" for w in psutil.wait_procs(workers, timeout=3)[1])
    assert not (tmp_path / "results.json").exists()
    assert "resuming" in command(*arguments)
    assert (weights(tmp_path), results(tmp_path)) == (weights(reference), results(reference))


def test_a_job_of_two_processes_runs_under_noise(tmp_path):
    root = write_tables(tmp_path / "data", {"a": 0, "b": 0.2})
    fields = {"adapt__moves": "auto", "privacy__epsilon": 50}
    command(*flags(root, tmp_path / "run", "a,b", **fields), "--processes=2")
    found = results(tmp_path / "run")
    assert found["mean_accuracy"] > 80 and found["targets"][0]["privacy"]["epsilon"] == 50
