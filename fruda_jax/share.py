"""Writes a site's packet: one file, which a person can review, and another site can adapt from."""

from collections.abc import Sequence
from pathlib import Path

from fruda_jax.runtime import cli
from fruda_jax.runtime.errors import UserError

EPILOG = """\
With --data, it first trains a source, and takes the --config.FIELD=VALUE flags of `run`.
Without --data, it writes the packet of a site that already has a model in --workdir.
--config.privacy.epsilon=NUMBER|auto|none sets the privacy noise; the default is auto.
A packet is made once, so the same command writes the same file. See docs/packets.md."""


def main(argv: Sequence[str] | None = None) -> int:
    parser = cli.new_parser("share", __doc__, EPILOG)
    add = parser.add_argument
    add("--data", type=Path, metavar="PATH", help="the folder or file that holds this site's data")
    add(
        "--workdir",
        type=Path,
        required=True,
        metavar="DIR",
        help="the folder in which this site's model and packets are kept",
    )
    add("--out", type=Path, required=True, metavar="FILE.json", help="where the packet is written")
    add(
        "--site",
        "--domain",
        metavar="NAME",
        help="this site's name; default: the name of --data, without its suffix",
    )
    cli.add_config_flag(parser)
    cli.add_update_flag(parser)
    flags, overrides = cli.parse_with_overrides(parser, argv)
    if not (flags.data or (flags.workdir / "run.json").is_file()):
        raise UserError(
            f"{flags.workdir} holds no run. Give --data to train a source in that folder first."
        )

    from fruda_jax.api.functions import share_model
    from fruda_jax.runs.formatting import format_bytes
    from fruda_jax.runs.result_table import outcome

    cli.prepare_process()
    results = share_model(
        flags.workdir,
        flags.out,
        data=flags.data,
        site=flags.site,
        config=flags.config,
        overrides=overrides,
        update=flags.update,
    )
    if flags.data and results and not results["targets"]:
        print(outcome(results))
    size = format_bytes(flags.out.stat().st_size)
    print(f"The packet is {flags.out} ({size}). `fruda inspect --packet` says what it holds.")
    return 0


if __name__ == "__main__":
    cli.run_command(main)
