"""Times whole processes: gas_drift beside a skada script, and rmnist:quick.

They take turns, and the median counts. A cold run begins with an empty cache. --against names the
checkout of another release, whose rmnist:quick is timed as well.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import common

HERE = Path(__file__).resolve().parent
BATCHES = "batch1,batch2,batch3,batch4,batch5,batch6,batch8,batch9"


def seconds(words: list[str], cache: Path, checkout: Path = HERE.parent) -> float:
    environment = os.environ | {"FRUDA_CACHE": str(cache), "PYTHONPATH": str(checkout)}
    with tempfile.TemporaryDirectory() as folder:  # where a run makes its workdir
        start = time.monotonic()
        command = [sys.executable, *words]
        subprocess.run(command, env=environment, cwd=folder, check=True, capture_output=True)
        return time.monotonic() - start


def main() -> None:
    parser = common.parser(__doc__, "speed_runs")
    parser.add_argument("--against", type=Path)
    parser.add_argument("--repeats", type=int, default=3, help="of the warm runs")
    parser.add_argument("--only", choices=("gas_drift", "rmnist"))
    flags = parser.parse_args()
    root, run = flags.data.resolve() / "sites" / "gas_drift", ["-m", "fruda_jax.main"]
    fields = f"data.root={root}", f"domains={BATCHES}", "data.test_fraction=0"
    table = [*run, "--config=folders", *(f"--config.{field}" for field in fields)]
    cases = {
        "gas_drift": (table, HERE.parent),
        "gas_drift, skada": ([str(HERE / "speed_skada.py"), str(root), BATCHES], HERE.parent),
        "rmnist:quick": ([*run, "--config=rmnist:quick"], HERE.parent),
    }
    if flags.against:
        cases["rmnist:quick, --against"] = cases["rmnist:quick"][0], flags.against.resolve()
    times: dict[str, list[float]] = {
        name: [] for name in cases if name.startswith(flags.only or "")
    }
    with tempfile.TemporaryDirectory() as caches:
        for _ in range(1 + flags.repeats):
            for number, (name, own) in enumerate(times.items()):
                words, checkout = cases[name]
                own.append(seconds(words, Path(caches) / str(number), checkout))
    common.heading("case", "cold, s", "warm, s")
    for name, (cold, *warm) in times.items():
        common.row(name, cold, statistics.median(warm))


if __name__ == "__main__":
    main()
