"""Writes report.html, which opens offline, and its figures, for a run's or a sweep's workdir.

--positive chooses the class that counts as the event. The results by subgroup use a cut (a decision
threshold) for that class, which by default aims at a sensitivity of 0.8."""

from collections.abc import Sequence
from pathlib import Path

from fruda_jax.predict import add_cut_flags, aim_of
from fruda_jax.runtime import cli


def main(argv: Sequence[str] | None = None) -> int:
    parser = cli.new_parser("report", __doc__)
    parser.add_argument(
        "--workdir", type=Path, required=True, help="the folder of a finished run or sweep"
    )
    add_cut_flags(parser)
    flags = parser.parse_args(argv)
    aim = aim_of(flags)

    from fruda_jax.reporting.page import write_report  # Matplotlib is slow to import

    print(f"The report is in {write_report(flags.workdir, flags.positive, aim)}")
    return 0


if __name__ == "__main__":
    cli.run_command(main)
