"""A stage that trains resumes from its middle, and can be watched."""

import logging
import os
import shutil
import signal
import subprocess
from pathlib import Path

import psutil
import pytest

from fruda_jax import main
from fruda_jax.protocol.curves import Curves
from fruda_jax.protocol.site import Site
from fruda_jax.runs import progress, snapshots
from tests.helpers import ROOT, command, flags, results, start, wait_for, weights, write_tables

pytestmark = pytest.mark.slow

CHUNKS = 3 + 4  # of the source's 300 steps, and of the hop's 256
NOISY = "from optax import *\noptimiser = lambda r: chain(add_noise(1e-6, 1, 0), adam(r))"
NAPS = "for i in {1..40}; do sleep 0.1; done"


class Killed(BaseException):
    pass


@pytest.fixture
def root(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("noisy.py").write_text(NOISY)
    return write_tables(Path("data"), {"a": 0, "b": 0.5})


@pytest.fixture
def run(root, monkeypatch):
    """Returns how many chunks it trained. It dies just before the nth call of `dies_in`."""

    def run(workdir, dies_in=None, nth=0, seconds=0, **fields):
        calls = {}

        def counted(owner, name):
            def call(*arguments, **options):
                calls[name] = calls.get(name, 0) + 1
                if name == dies_in and calls[name] == nth:
                    raise Killed
                return real(*arguments, **options)

            real = getattr(owner, name)
            patch.setattr(owner, name, call)

        with monkeypatch.context() as patch:
            for place in (Curves, "add"), (Site, "store"), (snapshots.Snapshots, "save"):
                counted(*place)
            words = [*flags(root, workdir, "a,b", **fields), f"--checkpoint_seconds={seconds}"]
            if dies_in:
                with pytest.raises(Killed):
                    main.main(words)
            else:
                main.main(words)
        return calls.get("add", 0)

    return run


def assert_same(first, second):
    assert weights(Path(first)) == weights(Path(second))
    assert results(Path(first)) == results(Path(second))
    assert not list(Path(first).rglob(snapshots.UNFINISHED))


@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"adapt__method": "shot", "adapt__optimiser": "noisy.py"},
        {"adapt__objective": "cada"},
        {"sync__method": "fada"},
        {"sync__method": "features"},
        {"adapt__adversarial_weight": 0},
    ],
)
def test_it_ends_with_the_same_bits_and_traffic_and_loses_one_interval(fields, run):
    assert run("whole", seconds="inf", **fields) == CHUNKS
    run("w", "add", 3, **fields)  # in the source's last chunk
    run("w", "add", 4, **fields)  # which is redone, and then in the hop's third epoch
    assert run("w", **fields) == 2
    assert_same("w", "whole")


@pytest.mark.parametrize("nth", [6, 7])
def test_a_kill_between_the_two_sides_saves_costs_one_more(nth, run):
    run("whole", seconds="inf")
    run("w", "save", nth)  # the source saves three times, and each side after the first epoch
    assert run("w") == 3
    assert_same("w", "whole")


@pytest.mark.parametrize("objective", ["adda", "cada"])
def test_a_hop_that_has_ended_but_is_not_stored_trains_no_more(objective, run):
    run("whole", seconds="inf", adapt__objective=objective)
    run("w", "store", 3, adapt__objective=objective)
    assert run("w", adapt__objective=objective) == 0
    assert_same("w", "whole")


def test_a_damaged_or_lost_snapshot_is_done_without(run):
    run("whole", seconds="inf")
    run("w", "add", CHUNKS)
    shutil.copytree("w", "v")
    (newest,) = Path("w/nodes/b/unfinished").glob("own/*/3/models.msgpack")
    newest.write_bytes(newest.read_bytes()[:-9])
    shutil.rmtree("v/nodes/a/unfinished")
    assert (run("w"), run("v")) == (2, 4)
    assert_same("w", "whole"), assert_same("v", "whole")


def test_another_config_takes_up_no_snapshot(run):
    run("whole", seconds="inf", source__rate=0.01)
    run("w", "add", 3)  # nothing is finished, so the folder may be given another config
    assert run("w", source__rate=0.01) == CHUNKS
    assert_same("w", "whole")


def test_a_short_stage_saves_nothing(root, monkeypatch):
    monkeypatch.setattr(snapshots.Snapshots, "save", lambda *_: pytest.fail("it saved"))
    assert main.main(flags(root, "w", "a,b")) == 0


def test_the_losses_are_shown_and_on_disk_while_it_trains(run, monkeypatch, caplog):
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_LINES", -1)
    with caplog.at_level(logging.INFO, "fruda_jax"):
        run("w", "add", 6)
    assert "b from a: step 128 of 256, discriminator " in caplog.text
    (events,) = Path("w/tensorboard/b/1").iterdir()
    assert events.read_bytes().count(b"loss/mapping") == 2


def test_on_slurms_signal_two_processes_save_and_after_a_kill_they_resume(root):
    def words(workdir):
        return *flags(root, workdir, "a,b", adapt__steps=6400), "--processes=2"

    command(*words("whole"))
    job = start(*words("w"))
    wait_for(lambda: Path("w/tensorboard/b/1").exists(), job)
    assert not list(Path("w").rglob(snapshots.UNFINISHED))
    job.send_signal(signal.SIGUSR1)
    wait_for(lambda: len(list(Path("w/nodes").glob("*/unfinished/*/*/*/sha256"))) >= 4, job)
    for process in *psutil.Process(job.pid).children(recursive=True), job:
        process.kill()
    job.communicate()
    assert "b from a: resuming at step" in command(*words("w"))
    assert_same("w", "whole")


@pytest.mark.parametrize(
    ("srun", "status", "said"),
    [
        ("exit 253", 253, "memory seems to have run out"),
        ("exit 3", 3, "requeue 7"),
        ("trap 'echo saved' USR1; kill -USR1 $PPID; " + NAPS, 3, "saved\nrequeue 7"),
        ("trap 'exit 0' USR1; kill -USR1 $PPID; " + NAPS, 0, ""),
    ],
)
def test_the_slurm_script_lets_the_tasks_save_before_it_requeues(srun, status, said, tmp_path):
    shutil.copy(ROOT / "launch/slurm_job.sh", tmp_path)
    (tmp_path / "environment.sh").write_text("python=python")
    for name, text in ("srun", srun), ("scontrol", 'echo "$@"'):
        (tmp_path / name).write_text(f"#!/usr/bin/env bash\n{text}\n")
        (tmp_path / name).chmod(0o755)
    given = {
        "PATH": f"{tmp_path}:{os.environ['PATH']}",
        "SLURM_JOB_ID": "7",
        "FRUDA_SAVE_SECONDS": "2",
    }
    done = subprocess.run(
        ["bash", "slurm_job.sh"], cwd=tmp_path, env=given, capture_output=True, text=True
    )
    assert done.returncode == status and said in done.stdout + done.stderr
    assert ("requeue 7" in done.stdout) == (status == 3)
