"""Labels new files with a domain's model, as CSV on standard output, or exports that model."""

import argparse
import logging
from collections.abc import Iterator, Sequence
from pathlib import Path

import fruda_jax
from fruda_jax.runtime import cli
from fruda_jax.runtime.errors import UserError


def main(argv: Sequence[str] | None = None) -> int:
    parser = cli.new_parser("predict", __doc__)
    cli.add_model_flags(parser)
    add = parser.add_argument
    add("--probabilities", action="store_true", help="add a column p_CLASS for every class")
    add(
        "--id_column",
        action="append",
        default=[],
        metavar="NAME",
        help="copy this column of the input table into the output; may be repeated",
    )
    add(
        "--stage",
        type=int,
        metavar="N",
        help="use the model as it was after N rounds of `teach`; default: the latest",
    )
    add(
        "--version",
        type=int,
        metavar="N",
        help="use the site's version N, counted from 1; each --update that finds a change adds a "
        "version; default: the latest",
    )
    add(
        "--export",
        type=Path,
        metavar="FOLDER",
        help="write the model into this folder, for use with ONNX or JAX",
    )
    add_cut_flags(parser)
    add("paths", nargs="*", type=Path, metavar="FILE_OR_FOLDER", help="the data to label")
    flags = parser.parse_intermixed_args(argv)
    if not (flags.paths or flags.export):
        parser.error("give files or folders to label, or --export")
    aim = aim_of(flags)

    model = fruda_jax.load_model(
        flags.workdir, flags.domain, encoder=flags.encoder, stage=flags.stage, version=flags.version
    )
    warn_unless_trusted(model)
    if flags.probabilities or flags.positive is not None:
        model._require_classes("probabilities or cut")
    if flags.positive is not None:
        needs_files = flags.paths and model._extras.risks is None  # version 0.2 kept no risks
        risks = model._outputs_of_files(flags.paths)[1] if needs_files else None
        model = model._with_cut(flags.positive, aim, risks)
        logging.getLogger("fruda_jax").info("The cut is %s.", model.cut)
        _say_by_group(model)
    if flags.export:
        model.export(flags.export)
    if flags.paths:
        cli.print_csv(_rows(model, flags.paths, flags.id_column, flags.probabilities))
    return 0


def add_cut_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "a cut (a decision threshold): give --positive and one of the other three, from 0 to 1"
    ).add_argument
    add("--positive", metavar="CLASS", help="the class to detect")
    add(
        "--sensitivity",
        type=float,
        help="the share of that class's samples that should be detected",
    )
    add(
        "--specificity",
        type=float,
        help="the share of all other samples that should not be given that class",
    )
    add("--threshold", type=float, help="the probability from which a sample gets that class")


def aim_of(flags: argparse.Namespace) -> dict[str, float | None]:
    aim = {name: getattr(flags, name) for name in ("sensitivity", "specificity", "threshold")}
    if flags.positive is None and any(value is not None for value in aim.values()):
        raise UserError("a cut needs --positive=CLASS, which names the class to detect.")
    return aim


def _say_by_group(model: "fruda_jax.DomainModel") -> None:
    """Logs the cut's sensitivity and specificity in each of the site's data.subgroups."""
    from fruda_jax.algorithms.estimation import subgroups
    from fruda_jax.runs import formatting, subgroup_table

    own, cut = model._extras.predictions, model.cut
    if own and cut and (found := subgroups.with_cut(own, model._outcome, cut)):
        rows = subgroup_table.rows_of(found, ("sensitivity", "specificity"))
        logging.getLogger("fruda_jax").info("%s", "\n".join(formatting.aligned(rows)))


def warn_unless_trusted(model: "fruda_jax.DomainModel") -> None:
    from fruda_jax.runs import advice

    log, site = logging.getLogger("fruda_jax"), model._record.to_json()
    if not model.trusted:
        log.warning("the model of '%s' is not trusted: %s", site["domain"], advice.reason(site))
    if contradicted := advice.contradicted(site):
        log.warning("%s", contradicted)


def _rows(
    model: "fruda_jax.DomainModel", paths: list[Path], id_columns: list[str], every_class: bool
) -> Iterator[list[str]]:
    ids = [model._column(paths, name) for name in id_columns]  # first, as a wrong name is likely
    (names, outputs), outcome = model._outputs_of_files(paths), model._outcome
    shown = range(len(model.classes) * every_class)
    yield ["path", *outcome.columns, *id_columns, *(f"p_{model.classes[at]}" for at in shown)]
    for name, row, predicted, *cells in zip(
        names, outputs, model._predicted(outputs), *ids, strict=True
    ):
        yield [name, *outcome.written(predicted), *cells, *(f"{row[at]:.6g}" for at in shown)]


if __name__ == "__main__":
    cli.run_command(main)
