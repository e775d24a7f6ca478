"""Checks whether new files are like the data that a site's model adapted to.

It prints CSV, with a row for each file, or for each folder of images, clips or texts. The exit
status is 1 if any of them has drifted. `report` plots the checks over time."""

from collections.abc import Sequence
from pathlib import Path

import fruda_jax
from fruda_jax.runtime import cli


def main(argv: Sequence[str] | None = None) -> int:
    parser = cli.new_parser("check", __doc__)
    cli.add_model_flags(parser)
    add = parser.add_argument
    add("paths", nargs="+", type=Path, metavar="FILE_OR_FOLDER", help="the new data to check")
    flags = parser.parse_intermixed_args(argv)

    model = fruda_jax.load_model(flags.workdir, flags.domain, encoder=flags.encoder)
    checks, figure = model.check(flags.paths), model._outcome.figure
    rows = [["path", "samples", f"expected_{figure}", "unfamiliar", "drifted", "moved"]]
    for found in checks:
        expected = getattr(found, f"expected_{figure}")
        figures = ["" if expected is None else f"{expected:.4g}", f"{found.unfamiliar:.1f}"]
        verdict = ["yes" if found.drifted else "no", "; ".join(found.moved)]
        rows.append([found.path, str(found.samples), *figures, *verdict])
    cli.print_csv(rows)
    return int(any(found.drifted for found in checks))


if __name__ == "__main__":
    cli.run_command(main)
