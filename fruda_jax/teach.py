"""Improves a site's model with labels for the samples that `ask` listed.

It can also use the site's known class prior or mean label. A model of photographs can be taught by
the classes' names alone. Teaching needs no other node, and may be repeated: the labels add up. The
earlier models are kept: see `predict --stage`."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import fruda_jax
from fruda_jax.predict import warn_unless_trusted
from fruda_jax.runtime import cli


def site_parser(command: str, description: str | None) -> argparse.ArgumentParser:
    parser = cli.new_parser(command, description)
    cli.add_model_flags(parser)
    add = parser.add_argument
    add(
        "--data",
        metavar="PATH",
        help="where the data is now, if it has moved: the root folder of all sites, or this "
        "site's own folder or file",
    )
    add("--reader", metavar="FILE.py", help="your own reader; needed if the run used one")
    return parser


def site_data(flags: argparse.Namespace) -> Any:
    """The site's data from --data and --reader, in the form that `data=` takes."""
    if not flags.reader:
        return flags.data
    from fruda_jax.data.readers import read_with
    from fruda_jax.runs.workdir import Workdir

    root, name = flags.data or Workdir(flags.workdir).stored()[0].data.root, flags.domain.strip()
    return {name: read_with(flags.reader, root, name)}


def open_model(flags: argparse.Namespace) -> "fruda_jax.DomainModel":
    """Loads the site's model at stage 0, before any teaching.

    That stage needs no taught checkpoint to be intact, and all labels are counted from it.
    """
    from fruda_jax.runtime.compile_cache import keep_compiled_programs

    keep_compiled_programs()
    return fruda_jax.load_model(flags.workdir, flags.domain, encoder=flags.encoder, stage=0)


def main(argv: Sequence[str] | None = None) -> int:
    parser = site_parser("teach", __doc__)
    add = parser.add_argument
    add(
        "--labels",
        type=Path,
        metavar="FILE",
        help="a CSV file or workbook with the columns path and label, such as the filled-in "
        "output of `ask`",
    )
    add(
        "--use_target_labels",
        action="store_true",
        help="train on the labels in the site's own data files",
    )
    cli.add_mix_flag(parser)
    add("--mean", metavar="VALUE", help="for regression: the known mean of the site's labels")
    add(
        "--new_class",
        action="append",
        default=[],
        metavar="NAME",
        help="confirm that this label is a class that the source lacks, and not a typo; may be "
        "repeated",
    )
    add(
        "--names",
        nargs="?",
        const=True,
        metavar="FILE",
        help="have SigLIP label the site's photographs by the classes' names, or by the "
        "descriptions in a CSV file with the columns class and description",
    )
    add(
        "--names_model",
        metavar="NAME",
        help="the SigLIP model for --names: its name on Hugging Face, or a folder with its files",
    )
    flags = parser.parse_args(argv)
    model = open_model(flags).teach(
        flags.labels,
        data=site_data(flags),
        use_target_labels=flags.use_target_labels,
        mix=flags.mix,
        new_classes=flags.new_class,
        mean=flags.mean,
        names=flags.names,
        names_model=flags.names_model,
    )
    warn_unless_trusted(model)
    if model.is_regression:
        print(f"{flags.domain}: expected RMSE {model.expected_rmse:.3g}")
        return 0
    assert model.expected_range
    low, high = model.expected_range
    expected = f"{model.expected_accuracy:.0f}% ({low:.0f} to {high:.0f})"
    print(f"{flags.domain}: expected accuracy {expected}")
    if (commonest := model._record.expected_commonest) and model.expected_auc:
        print(f"Guessing the commonest class should give {commonest:.0f}%.")
        if (auc := model._record.auc) is None:
            print(f"The expected AUC is {model.expected_auc:.0f}%.")
        else:
            print(f"By the site's own labels, the AUC is {auc:.0f}%.")
    return 0


if __name__ == "__main__":
    cli.run_command(main)
