"""Times a default hop over a delayed link: under jax.distributed, and through a hub.

The target's link is delayed. In the last case so is the source's: the hub is far from both.
A hop is timed from the target's checkpoint of the source's model, and an arrival from the source's
own checkpoint. Both end at the target's checkpoint of its adapted model. Compiled programs are kept
from a run in one process.
Needs root, iproute2, vde-switch and vde-wirefilter.
"""

import statistics
import subprocess
import tempfile
from pathlib import Path

from benchmarks import common
from benchmarks.federation.namespaces import Network
from benchmarks.federation.processes import (
    FRUDA,
    Federation,
    config_flags,
    helpers,
    require,
    write_data,
)

SHIFTS = {"a": 0, "b": 1}
FIELDS = {"table": {}, "images": {"source.steps": 600}}  # the source's training is not timed


def run_flags(root: Path, kind: str, workdir: Path) -> list[str]:
    fields = FIELDS[kind] | {"data.root": root / "data", "domains": "a,b"}
    return [*FRUDA, "run", "--config=folders", f"--workdir={workdir}", *config_flags(fields)]


def as_a_job(root: Path, kind: str, case: Path, network: Network) -> list[Path]:
    job = f"--coordinator={network.address('a')}:7811", "--processes=2"
    output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    nodes = [
        subprocess.Popen(
            [*network.on(name), *run_flags(root, kind, case / name), *job, f"--process_id={index}"],
            **output,
        )
        for index, name in enumerate(SHIFTS)
    ]
    for node in nodes:
        helpers.finish(node, timeout=600)
    return [case / name for name in SHIFTS]


def through_a_hub(root: Path, kind: str, case: Path, network: Network) -> list[Path]:
    with Federation(case, network) as federation:
        for name in SHIFTS:
            federation.invite(name)
            (case / name / "data").symlink_to(root / "data" / name)
        federation.serve()
        federation.join("a", "--source", *config_flags(FIELDS[kind]))
        federation.join("b", "--leave")
        federation.results("b")
        return [federation.workdir(name) for name in SHIFTS]


CASES = {
    "`jax.distributed`": (as_a_job, "b"),
    "a hub beside the source": (through_a_hub, "b"),
    "a hub that is far from both": (through_a_hub, "ab"),
}


def measure(root: Path, kind: str, delay: int, repeats: int) -> None:
    for name, shift in SHIFTS.items():
        write_data(kind, root / "data" / name, shift, rows=2000)
    subprocess.run(run_flags(root, kind, root / "alone"), check=True, capture_output=True)
    times: dict[str, list[tuple[float, float]]] = {label: [] for label in CASES}
    for number, (label, (run, delayed)) in enumerate([*CASES.items()] * repeats):
        with Network(["hub", *SHIFTS]) as network:
            for name in delayed:
                network.delay(name, delay)
            source, target = run(root, kind, root / f"case{number}", network)
        same = helpers.weights(source, target) == helpers.weights(root / "alone")
        require(same, f"under {label} the weights differ from one process's")
        stages = source / "nodes/a/0", target / "nodes/b/0", target / "nodes/b/1"
        trained, greeted, adapted = ((stage / "sha256").stat().st_mtime for stage in stages)
        times[label].append((adapted - greeted, adapted - trained))
    medians = [list(map(statistics.median, zip(*runs, strict=True))) for runs in times.values()]
    for label, (hop, arrival) in zip(CASES, medians, strict=True):
        common.row(kind, label, hop, hop / medians[0][0], arrival, arrival / medians[0][1])


def main() -> None:
    parser = common.parser(__doc__, "hub_delay")
    parser.add_argument("--delay", type=int, default=25, help="milliseconds each way")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--kind", choices=FIELDS, action="append")
    flags = parser.parse_args()
    common.heading("data", "carried by", "s a hop", "ratio", "s an arrival", "ratio")
    with tempfile.TemporaryDirectory() as scratch:
        for kind in flags.kind or FIELDS:
            measure(Path(scratch) / kind, kind, flags.delay, flags.repeats)


if __name__ == "__main__":
    main()
