"""Writes report.html, which opens offline, and its figures, for a run's or a sweep's workdir."""

from collections.abc import Sequence
from pathlib import Path

from fruda_jax.runtime import cli


def main(argv: Sequence[str] | None = None) -> int:
    parser = cli.new_parser("report", __doc__)
    parser.add_argument("--workdir", type=Path, required=True)
    workdir = parser.parse_args(argv).workdir

    from fruda_jax.reporting.page import write_report  # Matplotlib is slow to import

    print(f"The report is in {write_report(workdir)}")
    return 0


if __name__ == "__main__":
    cli.run_command(main)
