"""Runs an ablation over several seeds, and writes its tables.

A --config.FIELD=VALUE flag applies to every run."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from fruda_jax.config.loading import CONFIGS, run_config_file
from fruda_jax.data.settings import READERS
from fruda_jax.runs.files import write_json
from fruda_jax.runs.workdir import FORMAT
from fruda_jax.runtime import cli, signals
from fruda_jax.runtime.errors import UserError
from fruda_jax.sweeps import runner, tables
from fruda_jax.sweeps.plan import Ablation, runs_of


def seed_list(text: str) -> list[int]:
    return list(dict.fromkeys(int(seed) for seed in text.split(",")))


def _parser() -> argparse.ArgumentParser:
    parser = cli.new_parser("sweep", __doc__)
    add = parser.add_argument
    add(
        "--config",
        required=True,
        metavar="FILE[:PRESET,...]",
        help="an ablation's file or name, with any presets, such as period:quick",
    )
    add("--workdir", type=Path, required=True, help="the folder for the sweep's runs and tables")
    add(
        "--seeds", type=seed_list, metavar="0,1,2", help="the seeds to run; default: the ablation's"
    )
    add(
        "--column",
        action="append",
        help="run only this column of the ablation's table; may be repeated",
    )
    add(
        "--root",
        action="append",
        default=[],
        metavar="BENCHMARK=DIR",
        help="the folder that holds a benchmark's data (its data.root); may be repeated",
    )
    add(
        "--pick",
        action="store_true",
        help="add rows for the best setting as picked without target labels, and as picked with "
        "them",
    )
    add("--list", action="store_true", help="list the runs with their numbers, and start none")
    add(
        "--index",
        type=int,
        help="do only the run with this number (see --list), for example in a job array",
    )
    cli.add_checkpoint_flag(parser)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    flags, overrides = cli.parse_with_overrides(_parser(), argv)
    ablation = run_config_file(flags.config, CONFIGS / "ablations")
    if not isinstance(ablation, Ablation):
        raise UserError(
            f"{flags.config} is not an ablation. For a single run, use `fruda run` (python -m "
            "fruda_jax.main)."
        )
    roots = {name: folder for name, _, folder in (root.partition("=") for root in flags.root)}
    if not set(roots) <= set(READERS):
        raise UserError(
            f"--root takes BENCHMARK=DIR, where BENCHMARK is one of {', '.join(READERS)}."
        )
    columns = list(dict.fromkeys(flags.column or ablation.columns))
    runs = runs_of(ablation, flags.seeds or ablation.seeds, columns, overrides)
    runs = [runner.with_root(run, roots) for run in runs]

    if flags.list:
        for index, run in enumerate(runs):
            print(
                index,
                "done" if runner.finished(flags.workdir, run) else "to do",
                run.label,
                sep="\t",
            )
        return 0
    if flags.index is not None and not 0 <= flags.index < len(runs):
        raise UserError(f"--index is {flags.index}. It must be from 0 to {len(runs) - 1}.")
    signals.save_on_signal()
    wanted = runs if flags.index is None else [runs[flags.index]]
    failed = runner.run_all(flags.workdir, wanted, flags.checkpoint_seconds)

    runner.warn_of_mixed_defaults(flags.workdir, runs)
    outcomes = [(r, None if r in failed else runner.finished(flags.workdir, r)) for r in runs]
    cells = tables.cells(ablation, outcomes)
    cells += tables.picked_cells(ablation, outcomes) if flags.pick or ablation.pick else []
    stem = flags.workdir / Path(flags.config.partition(":")[0]).stem
    tables.write_tables(stem, ablation.title, cells)
    summary = {"format": FORMAT, "title": ablation.title, "cells": [c._asdict() for c in cells]}
    write_json(Path(f"{stem}.sweep.json"), summary)
    print(tables.markdown(ablation.title, cells))
    if failed:
        raise UserError(
            f"{len(failed)} of the runs failed; see above. The same command retries them."
        )
    return 0


if __name__ == "__main__":
    cli.run_command(main)
