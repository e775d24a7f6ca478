"""Labels new files with a domain's model, as CSV on standard output, or exports that model."""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path

import fruda_jax
from fruda_jax import cli


def main(argv: Sequence[str] | None = None) -> int:
    parser = cli.new_parser("predict", __doc__)
    add = parser.add_argument
    add("--workdir", type=Path, required=True)
    add("--domain", required=True, help="whose model to use")
    add("--probabilities", action="store_true", help="add a column p_CLASS for every class")
    add(
        "--id_column",
        action="append",
        default=[],
        metavar="NAME",
        help="copy this column of a table; may be repeated",
    )
    add(
        "--stage",
        type=int,
        metavar="N",
        help="the model after N rounds of teach; default: the last",
    )
    add("--export", type=Path, metavar="FOLDER", help="write model.safetensors and model.jaxexport")
    add("--encoder", metavar="FILE.py:CLASS", help="needed if the run used your own encoder")
    add("paths", nargs="*", type=Path, metavar="FILE_OR_FOLDER")
    flags = parser.parse_intermixed_args(argv)
    if not (flags.paths or flags.export):
        parser.error("give files or folders to label, or --export")

    model = fruda_jax.load_model(
        flags.workdir, flags.domain, encoder=flags.encoder, stage=flags.stage
    )
    if not model.trusted:
        logging.getLogger("fruda_jax").warning("the model of '%s' is not trusted", flags.domain)
    if flags.export:
        model.export(flags.export)
    if flags.paths:
        cli.print_csv(_rows(model, flags.paths, flags.id_column, flags.probabilities))
    return 0


def _rows(
    model: "fruda_jax.DomainModel", paths: list[Path], id_columns: list[str], every_class: bool
) -> Iterator[list[str]]:
    ids = [model._column(paths, name) for name in id_columns]  # first, as a wrong name is likely
    names, probabilities = model._probabilities_of_files(paths)
    shown = range(len(model.classes) * every_class)
    yield ["path", "label", "confidence", *id_columns, *(f"p_{model.classes[at]}" for at in shown)]
    for name, row, *cells in zip(names, probabilities, *ids, strict=True):
        shares = [f"{row[at]:.6g}" for at in shown]
        yield [name, model.classes[row.argmax()], f"{row.max():.4f}", *cells, *shares]


if __name__ == "__main__":
    cli.run_command(main)
