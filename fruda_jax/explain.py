"""Says what drives a site's model of a table, as CSV on standard output.

With no file it prints the model's terms beside the source's: each column's importance, and for a
linear model its odds ratio over a stated step. With files it prints each row's contributions."""

import itertools
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import fruda_jax
from fruda_jax.predict import warn_unless_trusted
from fruda_jax.runtime import cli


def main(argv: Sequence[str] | None = None) -> int:
    parser = cli.new_parser("explain", __doc__)
    cli.add_model_flags(parser)
    add = parser.add_argument
    add(
        "--positive",
        metavar="CLASS",
        help="the class whose odds are explained; default: the rarer of two classes, or with more "
        "classes each one against the commonest",
    )
    add("paths", nargs="*", type=Path, metavar="FILE", help="tables whose rows are to be explained")
    flags = parser.parse_intermixed_args(argv)

    model = fruda_jax.load_model(flags.workdir, flags.domain, encoder=flags.encoder)
    explanation = model._explanation(flags.positive)
    warn_unless_trusted(model)
    if not flags.paths:
        _print(model.explain(positive=flags.positive))
        return 0
    names, samples = model._samples_of_files(flags.paths)
    model._warn_of_drift(samples)
    each = zip(names, explanation.contributions(samples), strict=True)
    _print({"path": name, **row} for name, rows in each for row in rows)
    return 0


def _print(rows: Iterable[dict[str, Any]]) -> None:
    first = next(rows := iter(rows))
    cells = ([*map(_cell, row.values())] for row in itertools.chain([first], rows))
    cli.print_csv(itertools.chain([[*first]], cells))


def _cell(value: Any) -> Any:
    """Rounds a number for CSV. It stays a number, so a negative one is not taken for a formula."""
    if not isinstance(value, float):
        return value
    short = float(f"{value:.7g}") if abs(value) < 1e4 else round(value, 4)
    return int(short) if short.is_integer() and abs(short) < 1e15 else short


if __name__ == "__main__":
    cli.run_command(main)
