"""Times whole processes against the scripts that a user would otherwise write.

The two take turns. Each turn has a cold run, which begins with an empty cache, and then a warm one.
A figure is the median of the turns, with its range.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks import common

HERE = Path(__file__).resolve().parent
HOSPITALS = "cleveland,hungarian,switzerland,va"
BATCHES = "batch1,batch2,batch3,batch4,batch5,batch6,batch8,batch9"
RUN = ["-m", "fruda_jax.main"]
WIDE_ROWS, TELLING_COLUMNS = 300, 200
# A child's peak memory counts its parent's, so a small process starts it.
MEASURE = """
import resource, subprocess, sys, time
start = time.monotonic()
subprocess.run(sys.argv[1:], stdout=sys.stderr, check=True)
print(time.monotonic() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)
"""
Command = list[str]


class Case(NamedTuple):
    ours: Command
    peer: Command | None = None
    needs: Command | None = None  # a command that is run first, in the same folder, and not timed


class Cost(NamedTuple):
    seconds: float
    megabytes: float


def cost(words: Command, folder: Path, cache: Path) -> Cost:
    environment = os.environ | {"FRUDA_CACHE": str(cache)}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # pip compiles what it installs
    command = [sys.executable, "-c", MEASURE, sys.executable, *words]
    done = subprocess.run(command, env=environment, cwd=folder, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return Cost(*map(float, done.stdout.split()))


def turn(case: Case) -> list[Cost]:
    """Returns the costs of our command with a cold and a warm cache, then of any peer script."""
    costs = []
    with tempfile.TemporaryDirectory() as cache:
        for words in filter(None, (case.ours, case.ours, case.peer)):
            with tempfile.TemporaryDirectory() as folder:  # where a run makes its workdir
                if case.needs:
                    cost(case.needs, Path(folder), Path(cache) / "another site's")
                costs.append(cost(words, Path(folder), Path(cache)))
    return costs


def wide_sites(folder: Path, columns: int) -> Path:
    """Writes two sites whose classes differ in a few columns. The second's columns are offset."""
    folder.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(0)
    header = ",".join([*(f"gene{at}" for at in range(columns)), "label"])
    for name, shift in ("a", 0.0), ("b", 0.5):
        labels = rng.integers(2, size=(WIDE_ROWS, 1))
        x = rng.standard_normal((WIDE_ROWS, columns)) + shift * rng.standard_normal(columns)
        x[:, :TELLING_COLUMNS] += 0.5 * labels
        forms = ["%.4f"] * columns + ["%d"]
        table = np.hstack([x, labels])
        np.savetxt(folder / f"{name}.csv", table, forms, ",", header=header, comments="")
    return folder


def table_case(root: Path, sites: str, peer: str = "logistic_script.py") -> Case:
    fields = f"data.root={root}", f"domains={sites}", "data.test_fraction=0"
    ours = [*RUN, "--config=folders", *(f"--config.{field}" for field in fields)]
    return Case(ours, [str(HERE / peer), str(root), sites])


def cases(sites: Path, workdir: Path) -> dict[str, Case]:
    heart = sites / "heart"
    share = ["-m", "fruda_jax.share", f"--data={heart / 'cleveland.csv'}", "--out=packet.json"]
    share += ["--workdir=source"]
    adapt = ["-m", "fruda_jax.adapt", f"--data={heart / 'hungarian.csv'}", "--packet=packet.json"]
    wide = {n: wide_sites(workdir / str(n), n) for n in (2000, 20000)}
    return {
        "heart": table_case(heart, HOSPITALS),
        "share": Case(share),
        "adapt": Case([*adapt, "--workdir=target"], needs=share),
        **{f"columns_{n}": table_case(root, "a,b") for n, root in wide.items()},
        "gas_drift": table_case(sites / "gas_drift", BATCHES, "skada_script.py"),
        "rmnist": Case([*RUN, "--config=rmnist:quick"]),
    }


def main() -> None:
    parser = common.parser(__doc__, "whole_runs")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--only", nargs="+", metavar="CASE")
    flags = parser.parse_args()
    known = cases(flags.data.resolve() / "sites", flags.workdir.resolve())
    if unknown := set(flags.only or ()) - set(known):
        parser.error(f"{', '.join(unknown)}: choose among {', '.join(known)}")
    common.heading(
        "case", "cold, s", "warm, s", "MB", "peer, s", "its MB", "cold over it", "warm over it"
    )
    for name in flags.only or known:
        seconds, megabytes = np.transpose([turn(known[name]) for _ in range(flags.repeats)])
        cells = [*map(common.median_and_range, seconds[:2]), round(megabytes[:2].max())]
        if known[name].peer:
            cells += [common.median_and_range(seconds[2]), round(megabytes[2].max())]
            cells += map(common.median_and_range, seconds[:2] / seconds[2])
        common.row(name, *cells)


if __name__ == "__main__":
    main()
