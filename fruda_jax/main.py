"""Trains on the source, then adapts each target as it arrives."""

import argparse
import dataclasses
import logging
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from fruda_jax.config.request import Request
from fruda_jax.config.retired import note_retired
from fruda_jax.config.schema import Settings
from fruda_jax.config.values import flat_values, rules
from fruda_jax.runs.resumption import default_workdir, resolve_settings
from fruda_jax.runtime import cli, launcher

if TYPE_CHECKING:
    from fruda_jax.network.job import Job


def _fields() -> str:
    lines = [
        "config fields, set as --config.FIELD=VALUE (a config or preset may change a default):"
    ]
    for name, value in flat_values(Settings()).items():
        rule = rules()[name]
        choices = f" [{'|'.join(rule.choices)}]" if rule.choices else ""
        lines.append(f"  {name}={value}{choices}\n      {rule.meaning}")
    return "\n".join(lines)


def _parser() -> argparse.ArgumentParser:
    parser = cli.new_parser("main", __doc__, _fields().replace("%", "%%"))
    add = parser.add_argument
    add(
        "--config",
        required=True,
        metavar="FILE[:PRESET,...]",
        help="a config's file or name, with any presets, such as rmnist:quick",
    )
    add(
        "--workdir",
        type=Path,
        help="the folder for the run's models and results; default: a folder under workdirs/, "
        "named after the config",
    )
    cli.add_update_flag(parser)
    cli.add_checkpoint_flag(parser)
    launcher.add_flags(parser, processes=1)
    add(
        "--hosts",
        default="",
        metavar="DOMAIN,...",
        help="the domains that this node hosts; default: the domains are divided evenly among the "
        "nodes",
    )
    return parser


def _run(request: Request, path: Path, flags: argparse.Namespace, job: "Job") -> None:
    from fruda_jax.data.readers import open_reader
    from fruda_jax.lifecycle.runner import run_sites
    from fruda_jax.runs.result_table import table
    from fruda_jax.runtime.compile_cache import keep_compiled_programs

    keep_compiled_programs()
    placement, started = job.placement, job.start_devices()
    who = f"process {placement.index} computes" if placement.count > 1 else "computing"
    logging.getLogger("fruda_jax").info("%s on %s", who, started)
    settings, workdir = resolve_settings(request, path, job)
    reader = open_reader(settings.data, settings.seed)
    workdir = dataclasses.replace(workdir, checkpoint_seconds=flags.checkpoint_seconds)
    results = run_sites(settings, reader, job, workdir, update=flags.update)
    if placement.speaks:
        print(f"{table(results)}\nResults are in {path / 'results.json'}", flush=True)


def main(argv: Sequence[str] | None = None) -> int:
    argv = list(sys.argv[1:] if argv is None else argv)
    flags, overrides = cli.parse_with_overrides(_parser(), argv)
    request = Request.of(flags.config, overrides)
    if not flags.worker:
        note_retired(request.given)
    names, placement = request.settings().names, launcher.placement_of(flags, flags.hosts)
    path = flags.workdir or default_workdir(flags.config, request)
    work = partial(_run, request, path, flags)
    return launcher.launch(work, placement, ["fruda_jax.main", *argv], bool(flags.worker), names)


if __name__ == "__main__":
    cli.run_command(main)
