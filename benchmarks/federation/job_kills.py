"""Kills a two-process job at seeded moments; each resumption must equal an unbroken run.

Each kill hits the job as it resumes from the previous kill, until it finishes and a new one begins.
"""

import shutil
import signal
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

from benchmarks import common
from tests import helpers

DRIFTS = {"a": 0, "b": 0.4, "d": -0.4, "c": 0.8, "e": -0.8, "f": 1.2, "g": -1.2, "h": 1.6}


def kill_once(arguments: list[str], workdir: Path, rng: np.random.Generator) -> tuple[str, float]:
    """Starts the job, and kills one or all of its processes within a second of a new checkpoint.

    Returns the victim's name, and the seconds that the job then took to stop.
    """
    before, job = time.time(), helpers.start(*arguments)
    config = workdir / "config.json"
    helpers.wait_for(lambda: config.exists() and config.stat().st_mtime > before, job)
    workers = sorted(psutil.Process(job.pid).children(), key=lambda worker: worker.cmdline())
    stored = len(helpers.weights(workdir))
    helpers.wait_for(lambda: len(helpers.weights(workdir)) > stored or job.poll() == 0, job)
    time.sleep(rng.uniform(0, 0.5))
    victim = rng.integers(len(workers) + 2)
    struck = time.monotonic()
    for process in workers[victim : victim + 1] or [*workers, psutil.Process(job.pid)]:
        process.send_signal(signal.SIGKILL)
    job.communicate()
    return f"process {victim}" if victim < len(workers) else "all", time.monotonic() - struck


def main() -> None:
    parser = common.parser(__doc__, "kills")
    parser.add_argument("--kills", type=int, default=20)
    kills = parser.parse_args().kills
    with tempfile.TemporaryDirectory() as scratch:
        root = helpers.write_tables(Path(scratch) / "data", DRIFTS)
        reference, workdir = Path(scratch) / "reference", Path(scratch) / "killed"
        helpers.command(*helpers.flags(root, reference, ",".join(DRIFTS)))
        arguments = [*helpers.flags(root, workdir, ",".join(DRIFTS)), "--processes=2"]
        arguments.append("--checkpoint_seconds=0")  # so that the kills strike among the saves
        expected = helpers.weights(reference), helpers.results(reference)
        common.heading("kill", "victim", "checkpoints left", "seconds to stop", "finished run")
        for number in range(1, kills + 1):
            victim, seconds = kill_once(arguments, workdir, np.random.default_rng(number))
            left, verdict = len(helpers.weights(workdir)), ""
            if left >= len(expected[0]) - 3 or number == kills:
                helpers.command(*arguments)
                if (helpers.weights(workdir), helpers.results(workdir)) != expected:
                    sys.exit(f"after kill {number} the run differs from an unbroken one")
                shutil.rmtree(workdir)
                verdict = "bit-identical"
            common.row(number, victim, left, seconds, verdict)


if __name__ == "__main__":
    main()
