"""Makes this site's model from other sites' packets. It uses no network, and sends nothing."""

from collections.abc import Sequence
from pathlib import Path

from fruda_jax.runtime import cli

EPILOG = """\
The packets of several labelled sites are pooled into one model. Among other packets, the site
adapts from the one that it expects to work best on its data.
With --config.use_target_labels=true, the site's own labels join the pool.
The --config.FIELD=VALUE flags of `run` apply here too. Run the same command again to resume.
Afterwards, predict, report, ask, teach and share work on the workdir. See docs/packets.md."""


def main(argv: Sequence[str] | None = None) -> int:
    parser = cli.new_parser("adapt", __doc__, EPILOG)
    add = parser.add_argument
    add(
        "--packet",
        type=Path,
        action="append",
        required=True,
        metavar="FILE.json",
        help="another site's packet, as `share` wrote it; may be repeated",
    )
    cli.add_data_flag(parser)
    add(
        "--workdir",
        type=Path,
        required=True,
        metavar="DIR",
        help="the folder in which this site's model is kept",
    )
    add(
        "--site",
        metavar="NAME",
        help="this site's name; default: the name of --data, without its suffix",
    )
    cli.add_mix_flag(parser)
    cli.add_config_flag(parser)
    cli.add_update_flag(parser)
    flags, overrides = cli.parse_with_overrides(parser, argv)

    from fruda_jax.api.functions import adapt_model
    from fruda_jax.runs.result_table import outcome

    cli.prepare_process()
    results = adapt_model(
        flags.workdir,
        flags.packet,
        data=flags.data,
        site=flags.site,
        config=flags.config,
        overrides=overrides,
        update=flags.update,
        mix=flags.mix,
    )
    print(f"{outcome(results)}\nResults are in {flags.workdir / 'results.json'}")
    return 0


if __name__ == "__main__":
    cli.run_command(main)
