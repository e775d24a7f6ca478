"""Trains on the source, then adapts each target as it arrives."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from fruda_jax import cli, launching
from fruda_jax.config.request import Request
from fruda_jax.config.retired import note_retired
from fruda_jax.config.schema import Settings
from fruda_jax.config.values import flat_values, rules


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
    add("--config", required=True, metavar="FILE[:PRESET,...]", help="or a name, as rmnist:quick")
    add("--workdir", type=Path, help="default: a folder under workdirs/, named after the config")
    add(
        "--processes", type=int, default=1, help="how many; all local unless --coordinator is given"
    )
    add = parser.add_argument_group("nodes on separate machines").add_argument
    add("--coordinator", default="", metavar="HOST:PORT", help="where process 0 listens")
    add("--process_id", type=int, help="this node's number, from 0")
    add("--slurm", action="store_true", help="take the three flags above from srun")
    add("--hosts", default="", metavar="DOMAIN,...", help="default: every N-th from process_id on")
    add("--device", type=int, help="which of this machine's GPUs to use")
    add("--peer_timeout", type=int, default=30, help="seconds of silence that mean a peer is lost")
    add("--start_timeout", type=int, default=300, help="seconds to wait for all nodes to join")
    add("--worker", choices=("alone", "local"), help=argparse.SUPPRESS)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    argv = list(sys.argv[1:] if argv is None else argv)
    flags, overrides = cli.parse_with_overrides(_parser(), argv)
    request = Request.of(flags.config, overrides)
    if not flags.worker:
        note_retired(request.given)
    return launching.launch(request, flags, argv)


if __name__ == "__main__":
    cli.run_command(main)
