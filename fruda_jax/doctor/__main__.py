"""Shows the versions and devices, then tries arithmetic, a sync and a tiny hop."""

import logging
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING

from fruda_jax.doctor import machine
from fruda_jax.runtime import cli, launcher

if TYPE_CHECKING:
    from fruda_jax.network.job import Job

EPILOG = """\
It starts two processes here, and reads none of your data. To test a cluster, start it on every node
with the flags that you would give a run. It stops at the first check that fails, and names it."""


def _examine(job: "Job") -> None:
    from fruda_jax.doctor.checks import run_checks

    logging.getLogger("fruda_jax").setLevel(logging.WARNING)
    run_checks(job)


def main(argv: Sequence[str] | None = None) -> int:
    argv = list(sys.argv[1:] if argv is None else argv)
    parser = cli.new_parser("doctor", __doc__, EPILOG)
    launcher.add_flags(parser, processes=2)
    flags = parser.parse_args(argv)
    placement = launcher.placement_of(flags)
    if not flags.worker:
        for topic, finding in machine.findings().items():
            print(f"{topic:12}{finding}", flush=True)
    words = ["fruda_jax.doctor", *argv]
    return launcher.launch(
        _examine, placement, words, bool(flags.worker), machine.site_names(placement.count)
    )


if __name__ == "__main__":
    cli.run_command(main)
