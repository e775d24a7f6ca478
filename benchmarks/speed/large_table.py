"""Measures peak memory and time of whole runs on 100 columns, with 100,000 and a million rows.

The source and the target are synthetic CSV files with that many rows each, 1% missing values and a
categorical column. Every command is a process of its own, and starts from an empty cache.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from benchmarks import common

COLUMNS, CLASSES, BLOCK_ROWS = 100, 5, 20_000


def write_site(path: Path, rows: int, shift: float) -> None:
    centres = np.random.default_rng(0).normal(scale=0.4, size=(CLASSES, COLUMNS - 1))
    random = np.random.default_rng([rows, int(shift > 0)])
    with path.open("wb") as file:
        for start in range(0, rows, BLOCK_ROWS):
            labels = random.integers(CLASSES, size=min(BLOCK_ROWS, rows - start))
            values = random.normal(centres[labels]) * (1 + shift) + shift
            columns = {
                f"x{at}": pa.array(column, mask=random.random(len(labels)) < 0.01)
                for at, column in enumerate(values.round(3).T)
            }
            columns |= {"ward": random.choice(list("abcd"), len(labels)), "label": labels}
            csv.write_csv(pa.table(columns), file, csv.WriteOptions(include_header=not start))


def measure(command: str, flags: list[str], cache: Path) -> tuple[int, int, int]:
    """Runs a command, and returns its peak resident megabytes, CPU seconds and elapsed seconds."""
    start = time.monotonic()
    process = subprocess.Popen(
        [sys.executable, "-m", "fruda_jax", command, *flags],
        stdout=sys.stderr,
        env=os.environ | {"FRUDA_CACHE": str(cache)},
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{command} failed")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return (
        round(peak / 1e6),
        round(usage.ru_utime + usage.ru_stime),
        round(time.monotonic() - start),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000, help="a site; a million take 3 GB")
    most = parser.parse_args().rows
    common.heading("rows a site", "command", "peak MB", "CPU s", "s", "accuracy")
    for rows in (most // 10, most):
        with tempfile.TemporaryDirectory() as scratch:
            root = Path(scratch)
            write_site(root / "lab.csv", rows, shift=0)
            write_site(root / "field.csv", rows, shift=1)
            flags = ["--config=folders", f"--config.data.root={root}", "--config.domains=lab,field"]
            common.row(f"{rows:,}", "inspect", *measure("inspect", flags, root / "cache1"), "")
            figures = measure("run", [*flags, f"--workdir={root / 'run'}"], root / "cache2")
            results = json.loads((root / "run" / "results.json").read_text())
            common.row(f"{rows:,}", "run", *figures, results["mean_accuracy"])


if __name__ == "__main__":
    main()
