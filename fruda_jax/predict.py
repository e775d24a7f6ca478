"""Labels new files with a domain's model, as CSV on standard output, or exports that model."""

import logging
import sys
from collections.abc import Sequence
from pathlib import Path

import fruda_jax
from fruda_jax import cli
from fruda_jax.runs.csv_text import csv_text


def main(argv: Sequence[str] | None = None) -> int:
    parser = cli.new_parser("predict", __doc__)
    add = parser.add_argument
    add("--workdir", type=Path, required=True)
    add("--domain", required=True, help="whose model to use")
    add("--export", type=Path, metavar="FOLDER", help="write model.safetensors and model.jaxexport")
    add("--encoder", metavar="FILE.py:CLASS", help="needed if the run used your own encoder")
    add("paths", nargs="*", type=Path, metavar="FILE_OR_FOLDER")
    flags = parser.parse_intermixed_args(argv)
    if not (flags.paths or flags.export):
        parser.error("give files or folders to label, or --export")

    model = fruda_jax.load_model(flags.workdir, flags.domain, encoder=flags.encoder)
    if not model.trusted:
        logging.getLogger("fruda_jax").warning("the model of '%s' is not trusted", flags.domain)
    if flags.export:
        model.export(flags.export)
    if flags.paths:
        rows = [(path, label, f"{p:.4f}") for path, label, p in model.predict_files(flags.paths)]
        text = csv_text([("path", "label", "confidence"), *rows])
        sys.stdout.buffer.write(text.encode(errors="surrogateescape"))
    return 0


if __name__ == "__main__":
    cli.run_command(main)
