"""Measures the accuracy of `share` and `adapt`, and its loss to noise, with each site run apart.

    python -m benchmarks.privacy.cost [--epsilon=auto --epsilon=3] [--draws=2] [SET ...]
    python -m benchmarks.privacy.cost --codebook --epsilon=3 --epsilon=1
    python -m benchmarks.privacy.cost --rotated

Each set's first domain shares, and the others adapt from its packet. The noise comes from the
operating system's randomness, so no two draws agree. Runs are kept in --workdir. --codebook takes
the narrow tables alone, each with the codebook that `inspect` drafts from its source, unedited.
"""

import argparse
import json
import logging
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import fruda_jax
from benchmarks import common
from benchmarks.accuracy import suite
from fruda_jax.data.codebook import draft
from fruda_jax.data.layout.places import places_of
from fruda_jax.data.readers import open_reader, site_reader
from fruda_jax.data.settings import DataSettings
from fruda_jax.runtime.compile_cache import keep_compiled_programs

EPSILONS = "auto", "3"
NARROW = 100  # a set is narrow if its model has fewer inputs than this


def site_path(root: Path, name: str) -> Path:
    return places_of(root, name, DataSettings())[0]


def drafted(folder: Path, case: suite.Case) -> dict[str, str]:
    """Drafts the source's codebook, and returns the setting that names it.

    The result is empty unless the source is a narrow table.
    """
    (source, *_), path = case.domains, folder / "codebook.json"
    if case.kind != "table":
        return {}
    reader = site_reader(site_path(case.root, source), source, DataSettings(), 0)
    if (task := reader.task(source)).shape[0] >= NARROW:
        return {}
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        draft.write(draft.drafted(reader, source, task), path)
    return {"data.codebook": str(path)}


def adapted(folder: Path, case: suite.Case, fields: dict[str, Any]) -> dict[str, Any]:
    """Makes the source's packet, and returns its width and epsilon, and the targets' results.

    The result is empty if no packet can be made.
    """
    if (kept := folder / "summary.json").exists():
        return json.loads(kept.read_text())
    (source, *targets), packet = case.domains, folder / "packet.json"
    try:
        data = site_path(case.root, source)
        fruda_jax.share_model(folder / source, packet, data=data, site=source, overrides=fields)
    except fruda_jax.UserError as error:
        print(f"{case.name}: {error}")
        return {}
    stored = json.loads(packet.read_text())
    summary = {"width": stored["task"]["shape"][0], "epsilon": stored["privacy"]["epsilon"]}
    summary["targets"] = [
        fruda_jax.adapt_model(folder / name, packet, data=site_path(case.root, name), site=name)[
            "targets"
        ][0]
        for name in targets
    ]
    kept.write_text(json.dumps(summary))
    return summary


def costs(flags: argparse.Namespace) -> None:
    epsilons, losses, sites = flags.epsilon or EPSILONS, {}, {}
    common.heading("set", "width", "none", "auto's epsilon", *epsilons)
    for name in suite.SUITES:
        known = json.loads((flags.data / name / "suite.json").read_text())["sets"]
        # The packets of `handwriting` get no noise.
        sets = [s for s in flags.sets or known if s in known and s != "handwriting"]
        chosen = argparse.Namespace(**vars(flags) | {"suite": name, "sets": sets})
        for case in suite.cases(chosen) if sets else ():
            folder = flags.workdir / "runs" / case.name / case.domains[0]
            fields = {"data.test_fraction": 0, "seed": flags.seed, "privacy.epsilon": "none"}
            if flags.codebook and not (codebook := drafted(folder, case)):
                continue
            exact, cells, automatic = adapted(folder / "none", case, fields), [], "-"
            if flags.codebook:
                folder, fields = folder / "declared", fields | codebook
            sites.setdefault("none", []).extend(exact["targets"])
            for epsilon in epsilons:
                folders = (folder / f"{epsilon}-{draw}" for draw in range(flags.draws))
                fields["privacy.epsilon"] = epsilon
                runs = [run for f in folders if (run := adapted(f, case, fields))]
                targets = [target for run in runs for target in run["targets"]]
                cells.append(mean(targets) - mean(exact["targets"]))
                losses.setdefault(exact["width"] < NARROW, {}).setdefault(epsilon, []).append(
                    cells[-1]
                )
                sites.setdefault(epsilon, []).extend(targets)
                automatic = f"{runs[0]['epsilon']:.0f}" if epsilon == "auto" else automatic
            common.row(case.name, exact["width"], mean(exact["targets"]), automatic, *cells)
    for title, kinds in {"narrow": [True], "wide": [False], "all": [True, False]}.items():
        if found := [losses[kind] for kind in kinds if kind in losses]:
            means = (np.mean([loss for own in found for loss in own[e]]) for e in epsilons)
            common.row(f"mean, {title}", "", "", "", *means)
    common.heading(
        "epsilon", "estimate's error", "its bias", "in range, %", "trusted, %", "open, %"
    )
    for epsilon, targets in sites.items():
        misses = [t["expected_accuracy"] - t["accuracy"] for t in targets]
        holds = [t["expected_range"][0] <= t["accuracy"] <= t["expected_range"][1] for t in targets]
        asks = [any(warning["open"] for warning in t["data_warnings"]) for t in targets]
        trusted = [t["hops"][t["hop_used"]]["trusted"] for t in targets]  # trust without labels
        shares = (100 * np.mean(own) for own in (holds, trusted, asks))
        common.row(epsilon, np.abs(misses).mean(), np.mean(misses), *shares)


def mean(targets: list[dict[str, Any]]) -> float:
    return float(np.mean([target["accuracy"] for target in targets]))


def rotated(flags: argparse.Namespace) -> None:
    """Runs Rotated MNIST's first order by packets, with the `folders` config.

    Each site adapts from the packet of the site before it.
    """
    settings = common.settings("rmnist", {"data.root": flags.data / "mnist"})
    reader, folder = open_reader(settings.data, 0), flags.workdir / "rotated"
    task, packet, targets = reader.task("0"), None, []
    for name in settings.names:
        domain = reader.domain(name, task)
        train, test = (part[np.arange(len(part))] for part in (domain.train, domain.test))
        labels = domain.train_labels if packet is None else None
        data, workdir = fruda_jax.ArrayData(train, labels, test, domain.test_labels), folder / name
        if packet:
            targets += fruda_jax.adapt_model(workdir, packet, data=data, site=name)["targets"]
            common.row(
                name, *(targets[-1][key] for key in ("accuracy", "expected_accuracy", "trusted"))
            )
        fruda_jax.share_model(workdir, packet := folder / f"{name}.json", data=data, site=name)
    common.row("mean", mean(targets))


def main() -> None:
    parser = suite.parser(__doc__)
    parser.set_defaults(workdir=Path("workdirs/packets"))
    parser.add_argument("--epsilon", action="append", help=f"default: {', '.join(EPSILONS)}")
    parser.add_argument("--draws", type=int, default=2, help="of the noise")
    parser.add_argument("--codebook", action="store_true")
    parser.add_argument("--rotated", action="store_true")
    flags = parser.parse_args()
    keep_compiled_programs()
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore", fruda_jax.DataWarning)
    (rotated if flags.rotated else costs)(flags)


if __name__ == "__main__":
    main()
