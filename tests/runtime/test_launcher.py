"""The scripts in launch/, with stand-ins for pip and SLURM, and a supervisor's view of a kill."""

import os
import shutil
import signal
import subprocess
import sys

import pytest

from fruda_jax.network import supervisor
from fruda_jax.runtime.errors import OutOfMemory, PeerError
from tests.helpers import ROOT

STAND_INS = {
    # It makes a .venv whose Python is itself, and its pip ends with $PIP_STATUS.
    "python3": """case "$1 $2 $3" in
        "-m venv "*) mkdir -p "$3/bin" && cp "$0" "$3/bin/python" ;;
        "-m pip install") echo pip >>calls; exit "${PIP_STATUS:-0}" ;;
        esac""",
    "flock": """echo >&"$1" """,  # as on NFS, it fails unless the file is open for writing
    "srun": """echo "$*" >>calls; exit "$SRUN_STATUS" """,
    "scontrol": """echo "$*" >>calls""",
}


@pytest.fixture
def launch(tmp_path):
    """launch(script, **variables) runs a copy. Returns its status, its errors and its calls."""
    shutil.copytree(ROOT / "launch", tmp_path / "launch")
    (tmp_path / "pyproject.toml").touch()
    (programs := tmp_path / "bin").mkdir()
    for name, body in STAND_INS.items():
        (programs / name).write_text(f"#!/bin/sh\n{body}\n")
        (programs / name).chmod(0o755)

    def run(script, **variables):
        (tmp_path / "calls").write_text("")
        path = f"{programs}:{os.defpath}"
        fixed = {"PATH": path, "SLURM_JOB_ID": "7", "SLURM_SUBMIT_DIR": str(tmp_path)}
        command = ["bash", f"launch/{script}"]
        done = subprocess.run(
            command, cwd=tmp_path, env=fixed | variables, capture_output=True, text=True
        )
        return done.returncode, done.stderr, (tmp_path / "calls").read_text()

    return run


def test_a_failed_install_leaves_no_venv_and_a_good_one_is_made_once(launch, tmp_path):
    status, errors, _ = launch("run.sh", PIP_STATUS="1")
    assert status == 2 and "the install failed" in errors
    assert not (tmp_path / ".venv").exists()
    (tmp_path / ".venv").mkdir()
    for left in "unfinished", "torn":  # by an install that was killed
        (tmp_path / ".venv" / left).touch()
    status, errors, calls = launch("run.sh")
    assert (status, calls) == (0, "pip\n") and "takes no locks" not in errors
    assert not (tmp_path / ".venv/torn").exists()
    assert launch("run.sh") == (0, "", "")


def test_a_failed_upgrade_keeps_the_venv_that_worked(launch, tmp_path):
    launch("run.sh")
    (tmp_path / "pyproject.toml").write_text("changed")
    assert launch("run.sh", PIP_STATUS="1")[0] == 2
    assert (tmp_path / ".venv/bin/python").exists()


@pytest.mark.parametrize("status", [0, 1, 2, 3, 4, 137, 143])
def test_only_a_lost_peer_requeues_the_job(launch, status):
    ended, errors, calls = launch("slurm_gpu.sbatch", SRUN_STATUS=str(status))
    assert ended == status and "run --slurm --device=gpu" in calls
    assert ("requeue 7" in calls) == (status == 3)
    assert ("Raise --mem" in errors) == (status in (4, 137))


@pytest.mark.parametrize(("kills", "error"), [(5, PeerError), (6, OutOfMemory)])
def test_a_kill_for_want_of_memory_is_told_from_others(tmp_path, monkeypatch, kills, error):
    (counts := tmp_path / "vmstat").write_text("pgfault 9\noom_kill 5\n")
    monkeypatch.setattr(supervisor, "KERNEL_COUNTS", counts)
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    victim = f"open({str(counts)!r}, 'r+').write('pgfault 9\\noom_kill {kills}')"
    victim += "; import os; os.kill(os.getpid(), 9)"
    with pytest.raises(error, match=r"process 1 \(domains: b\) was (killed for want|ended by)"):
        supervisor.supervise({1: [sys.executable, "-c", victim]}, {1: ["b"]})
