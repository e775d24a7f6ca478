"""Scores real data sets, against logistic regression and skada on the same features.

    python -m benchmarks.accuracy.suite [--suite=more_sites] [--every-source] [--samples=80]
        [--set adapt.moves=columns] [SET ...]

The comparison needs `pip install skada`. Every target sample is scored. Runs are kept in --workdir.
"""

import argparse
import dataclasses
import json
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks import common
from fruda_jax.data.domain import Domain, Task
from fruda_jax.data.readers.folders import FoldersReader
from fruda_jax.data.rows import Subset
from fruda_jax.runs.results import Results
from fruda_jax.runtime.seeds import generator

SUITES = "sites", "more_sites"
LATER_SUITES = "consortia", "photos"  # the suites that played no part in the first defaults
# The label-shifted copies of a target: its classes thinned by up to ten to one, or about half kept.
COPIES = "skewed", "partial"


class Case(NamedTuple):
    name: str
    kind: str
    root: Path
    domains: list[str]  # the source first


class Sampled(FoldersReader):
    """A reader that subsamples the targets, and leaves the source whole.

    With `samples`, a target adapts on only that many of its first samples, and is scored on all.
    With `copy`, a target is replaced by that one of its COPIES.
    """

    source, samples, copy = "", 0, ""

    def domain(self, name: str, task: Task) -> Domain:
        whole = super().domain(name, task)
        if name == self.source or not (self.samples or self.copy):
            return whole
        rows = tested = np.arange(len(whole.train))
        if self.copy:
            rng, count = generator(self.seed, name, self.copy), len(task.classes)
            shares = (
                np.geomspace(1, 0.1, count) if self.copy == "skewed" else rows[:count] <= count / 2
            )
            rows = tested = rows[
                rng.random(len(rows)) < rng.permutation(shares)[whole.train_labels]
            ]
        rows = rows[: self.samples or None]
        return dataclasses.replace(
            whole,
            train=Subset(whole.train, rows),
            train_labels=whole.train_labels[rows],
            test=Subset(whole.train, tested),
            test_labels=whole.train_labels[tested],
            digests=whole.digests[np.append(rows, tested)],
        )


def parser(description: str | None) -> argparse.ArgumentParser:
    made = common.parser(description, "suite")
    made.add_argument("sets", nargs="*", help="default: all")
    made.add_argument("--suite", choices=(*SUITES, *LATER_SUITES), default=SUITES[0])
    made.add_argument("--every-source", action="store_true", help="each domain in turn")
    made.add_argument("--seed", type=int, default=0)
    return made


def cases(arguments: argparse.Namespace) -> Iterator[Case]:
    folder = arguments.data / arguments.suite
    sets = json.loads((folder / "suite.json").read_text())["sets"]
    for name in arguments.sets or sets:
        domains = sets[name]["domains"].split(",")
        root = folder / name
        if name == "fsdd":
            root = _as_folders(arguments.data / name / "recordings", arguments.workdir / name)
        for source in domains if arguments.every_source else domains[:1]:
            others = [other for other in domains if other != source]
            yield Case(name, sets[name]["kind"], root, [source, *others])


def _as_folders(recordings: Path, root: Path) -> Path:
    """Copies the spoken digits to SPEAKER/DIGIT/FILE, as a user would lay them out."""
    for clip in recordings.glob("*.wav"):
        digit, speaker, _ = clip.stem.split("_")
        if not (copy := root / speaker / digit / clip.name).exists():
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(clip, copy)
    return root


def fields(case: Case, seed: int) -> dict[str, Any]:
    domains = ",".join(case.domains)
    return {"data.root": str(case.root), "domains": domains, "data.test_fraction": 0, "seed": seed}


def run(
    arguments: argparse.Namespace,
    case: Case,
    changes: Mapping[str, Any],
    samples: int = 0,
    copy: str = "",
) -> Results:
    words = [f"{field}={value}" for field, value in {"seed": arguments.seed, **changes}.items()]
    words += [str(word) for word in (samples, copy) if word]
    name = "/".join([" ".join(words), case.name, case.domains[0]])
    if (finished := arguments.workdir / name / "results.json").exists():
        return json.loads(finished.read_text())
    settings = common.settings("folders", fields(case, arguments.seed) | dict(changes))
    reader = Sampled(settings.data, settings.seed)
    reader.source, reader.samples, reader.copy = case.domains[0], samples, copy
    return common.run_with(arguments.workdir, name, settings, reader)


def peers(arguments: argparse.Namespace, case: Case) -> dict[str, list[list[float]]]:
    """Returns each compared method's accuracy and balanced accuracy at each target."""
    kept = arguments.workdir / "peers" / f"{case.name} {case.domains[0]} {arguments.seed}.json"
    if not kept.exists():
        from benchmarks.accuracy import suite_peers  # only it needs skada

        settings = common.settings("folders", fields(case, arguments.seed))
        reader = FoldersReader(settings.data, settings.seed)
        task = reader.task(case.domains[0])
        domains = [reader.domain(name, task) for name in case.domains]
        data = [(d.train[np.arange(len(d.train))], d.train_labels) for d in domains]
        kept.parent.mkdir(parents=True, exist_ok=True)
        kept.write_text(json.dumps(suite_peers.scores(*data)))
    return json.loads(kept.read_text())


def main() -> None:
    made = parser(__doc__)
    made.add_argument("--samples", type=int, default=0, help="that each target adapts on")
    made.add_argument("--set", action="append", default=[], metavar="FIELD=VALUE")
    made.add_argument("--no-peers", action="store_true")
    arguments = made.parse_args()
    changes = dict(change.split("=", 1) for change in arguments.set)
    compared = not (arguments.no_peers or arguments.samples)

    figures: dict[str, list[dict[str, Any]]] = {}
    gains = []
    for case in cases(arguments):
        results = run(arguments, case, changes, arguments.samples)
        found = {
            "unadapted": [results["mean_accuracy_unadapted"]],
            "ours": [results["mean_accuracy"], results["mean_balanced_accuracy"]],
        }
        if compared:
            found |= {name: np.mean(rows, axis=0) for name, rows in peers(arguments, case).items()}
        figures.setdefault(case.name, []).append(found)
        gains += [
            (t["accuracy"] - t["accuracy_unadapted"], f"{case.name} {case.domains[0]}>{t['name']}")
            for t in results["targets"]
        ]

    names = list(found)
    means = {
        name: [np.mean([run[key] for run in runs], axis=0) for key in names]
        for name, runs in figures.items()
    }
    means["mean"] = [np.mean(column, axis=0) for column in zip(*means.values(), strict=True)]
    print("Accuracy (balanced accuracy), in %")
    common.heading("set", *names)
    for name, cells in means.items():
        common.row(name, *(f"{c[0]:.1f}" + (f" ({c[1]:.1f})" if c[1:].size else "") for c in cells))
    for points in 2, 5:
        count = sum(gain < -points for gain, _ in gains)
        print(f"{count} of {len(gains)} sites end more than {points} below their unadapted model")
    print("The worst:", ", ".join(f"{site} {gain:+.1f}" for gain, site in sorted(gains)[:6]))


if __name__ == "__main__":
    main()
