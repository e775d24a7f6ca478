"""Measures time and bytes per arrival, and peak memory, as the domains or samples grow tenfold."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from benchmarks import common
from fruda_jax.runs.workdir import Workdir

SHORT = {"model.width": 8, "source.steps": 3000, "adapt.steps": 256, "data.test_size": 1000}


def angles(count: int) -> str:
    """Returns `count` angles of rotation, as a value for `domains`.

    The first twelve are those of order 1. The rest fill the circle in a seeded order.
    """
    others = np.random.default_rng(0).permutation([a for a in range(3, 360, 3) if a % 30])
    return ",".join(map(str, [*range(0, 360, 30), *others][:count]))


def measure(workdir: Path, fields: dict[str, object]) -> None:
    if workdir.exists():
        sys.exit(f"Delete {workdir} first: a resumed run cannot be timed.")
    flags = [f"--config.{name}={value}" for name, value in fields.items()]
    command = [sys.executable, "-m", "fruda_jax.main", "--config=rmnist", f"--workdir={workdir}"]
    child = subprocess.Popen([*command, *flags], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit("The run failed.")
    results = Workdir(workdir).read("results.json")
    stored = [path.stat().st_mtime for path in workdir.glob("nodes/*/*/sha256")]
    arrivals = len(results["targets"])
    common.row(
        workdir.name,
        (max(stored) - min(stored)) / arrivals,
        sum(results["traffic_bytes"].values()) / arrivals / 1e6,
        round(usage.ru_maxrss / 1024),
        results["mean_accuracy"],
    )


def main() -> None:
    flags = common.parser(__doc__, "scale").parse_args()
    fields = SHORT | {"data.root": flags.data / "mnist"}
    common.heading("run", "s an arrival", "MB an arrival", "peak memory, MB", "mean accuracy")
    # Compiling takes time and memory, which would flatter whichever run came second.
    measure(flags.workdir / "warm-up", fields | {"domains": angles(12)})
    for count in 12, 120:
        measure(flags.workdir / f"{count}-domains", fields | {"domains": angles(count)})
    for size in 6000, 60000:
        measure(
            flags.workdir / f"{size}-samples", fields | {"domains": "0,30", "data.train_size": size}
        )


if __name__ == "__main__":
    main()
