"""Says what a run would read from the data, and trains nothing.

Without --config.domains, it lists the domains that it finds. With --packet, it says what that
packet holds, and what its privacy guarantee is. With --write_codebook, it drafts the source's
codebook."""

import argparse
import dataclasses
import sys
from collections.abc import Sequence
from pathlib import Path

from fruda_jax.config.loading import load_config
from fruda_jax.config.values import from_nested
from fruda_jax.runtime import cli
from fruda_jax.runtime.errors import UserError


def _say(line: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    print(line.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def main(argv: Sequence[str] | None = None) -> int:
    parser = cli.new_parser("inspect", __doc__, "It takes the --config.FIELD=VALUE flags of `run`.")
    add = parser.add_argument
    cli.add_config_flag(parser)
    add(
        "--data",
        type=Path,
        metavar="PATH",
        help="the folder or file that holds one site's data, as for `share`",
    )
    add(
        "--write_codebook",
        nargs="?",
        type=Path,
        const=Path("codebook.json"),
        metavar="FILE.json",
        help="draft the source's codebook into this file; default: codebook.json",
    )
    add(
        "--packet", type=Path, metavar="FILE.json", help="a packet to describe, as `share` wrote it"
    )
    add(
        "--sheet",
        nargs="?",
        const="",
        metavar="FILE.html",
        help="write a printable page on the packet, to be signed before its release; default: the "
        "packet's name, with .html",
    )
    add(
        "--recipient",
        default="",
        metavar="TEXT",
        help="whom the packet is for, as shown on the --sheet page",
    )
    add(
        "--purpose",
        default="",
        metavar="TEXT",
        help="what the packet will be used for, as shown on the --sheet page",
    )
    flags, overrides = cli.parse_with_overrides(parser, argv)
    if (flags.recipient or flags.purpose) and flags.sheet is None:
        parser.error("--recipient and --purpose can only be used with --sheet")
    if flags.sheet is not None and not flags.packet:
        parser.error("--sheet needs --packet")
    if flags.packet and (flags.data or flags.write_codebook):
        parser.error("--packet cannot be combined with --data or --write_codebook")
    if flags.packet:
        _of_packet(flags)
    else:
        _of_data(flags, overrides)
    return 0


def _of_packet(flags: argparse.Namespace) -> None:
    from fruda_jax.by_file import inbox
    from fruda_jax.privacy.description import described

    _say(described(packet := inbox.read_one(flags.packet)))
    if flags.sheet is not None:
        from fruda_jax.reporting.sheet import write_sheet

        out = Path(flags.sheet) if flags.sheet else flags.packet.with_suffix(".html")
        write_sheet(packet, flags.packet, out, flags.recipient, flags.purpose)
        _say(f"\nThe page to sign is {out}. Print it from a browser.")


def _of_data(flags: argparse.Namespace, overrides: dict[str, str]) -> None:
    config = load_config(flags.config, overrides).to_dict()
    # A run needs two domains, but one or none can be inspected.
    settings = from_nested(config | {"domains": "source,target"})
    given = dataclasses.replace(settings, domains=config["domains"])

    from fruda_jax.data import readers
    from fruda_jax.data.inspection import describe, domains_found

    names = given.names if given.domains.strip() else []
    if flags.data:
        names = names[:1] or [flags.data.name.partition(".")[0] or "source"]
        reader = readers.site_reader(flags.data, names[0], settings.data, settings.seed)
    else:
        if not names:
            names = domains_found(settings.data)
            _say(f"domains found: {','.join(names)}")
            _say(
                "Set --config.domains to these names, with the source first. Below, the first "
                "domain that has labels is taken as the source."
            )
        reader = readers.open_reader(settings.data, settings.seed)
    if problems := describe(reader, names, _say, bool(given.domains), flags.write_codebook):
        raise UserError("\n".join(problems))


if __name__ == "__main__":
    cli.run_command(main)
