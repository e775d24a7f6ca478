"""Makes this site's model from other sites' packets. It uses no network, and sends nothing."""

from collections.abc import Sequence
from pathlib import Path

from fruda_jax.runtime import cli

EPILOG = """\
The packets of several labelled sites are pooled into one model; of others, the site takes the
one of which it expects most. With --config.use_target_labels=true its own labels join the pool.
It takes the --config.FIELD=VALUE flags of a run. The same command resumes.
predict, report, ask, teach and share work on the workdir. docs/packets.md has more."""


def main(argv: Sequence[str] | None = None) -> int:
    parser = cli.new_parser("adapt", __doc__, EPILOG)
    add = parser.add_argument
    add(
        "--packet",
        type=Path,
        action="append",
        required=True,
        metavar="FILE.json",
        help="from `share`; may be repeated",
    )
    add("--data", type=Path, required=True, metavar="PATH", help="this site's folder or file")
    add("--workdir", type=Path, required=True, metavar="DIR", help="holds its model")
    add("--site", metavar="NAME", help="default: the data's name, less its suffix")
    add("--mix", metavar="CLASS:SHARE[,...]", help="the site's class shares, or some, from 0 to 1")
    add("--config", default="folders", metavar="FILE[:PRESET,...]")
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
