"""Runs an ablation over several seeds, and writes its tables. --config.FIELD= sets every run's."""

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
    add("--config", required=True, metavar="FILE[:PRESET,...]", help="or a name, as period:quick")
    add("--workdir", type=Path, required=True)
    add("--seeds", type=seed_list, metavar="0,1,2")
    add("--column", action="append", help="run this column alone; may be repeated")
    add("--root", action="append", default=[], metavar="BENCHMARK=DIR", help="one's data.root")
    add(
        "--pick", action="store_true", help="pick the best row without target labels, and with them"
    )
    add("--list", action="store_true", help="number the runs, and start none")
    add("--index", type=int, help="do this run alone, as a task of a job array does")
    cli.add_checkpoint_flag(parser)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    flags, overrides = cli.parse_with_overrides(_parser(), argv)
    ablation = run_config_file(flags.config, CONFIGS / "ablations")
    if not isinstance(ablation, Ablation):
        raise UserError(f"{flags.config} is no ablation. A single run goes to fruda_jax.main.")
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
