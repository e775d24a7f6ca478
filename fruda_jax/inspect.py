"""Says what a run would read, and trains nothing. With no `domains`, lists those it finds.

With --packet, it says what that file holds, and what is guaranteed."""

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
    parser = cli.new_parser("inspect", __doc__, "Takes the --config.FIELD=VALUE flags of a run.")
    parser.add_argument("--config", default="folders", metavar="FILE[:PRESET,...]")
    parser.add_argument("--packet", type=Path, metavar="FILE.json", help="from `share`")
    flags, overrides = cli.parse_with_overrides(parser, argv)
    if flags.packet:
        from fruda_jax.api.functions import describe_packet

        _say(describe_packet(flags.packet))
        return 0
    config = load_config(flags.config, overrides).to_dict()
    # A run needs two domains, but one or none can be inspected.
    settings = from_nested(config | {"domains": "source,target"})
    given = dataclasses.replace(settings, domains=config["domains"])

    from fruda_jax.data.inspection import describe, domains_found

    names = given.names if given.domains.strip() else []
    if not names:
        names = domains_found(settings.data)
        _say(f"domains found: {','.join(names)}")
        _say("Set --config.domains to these, source first. Below, the first with labels is taken.")
    problems = describe(names, settings.data, settings.seed, _say, is_ordered=bool(given.domains))
    if problems:
        raise UserError("\n".join(problems))
    return 0


if __name__ == "__main__":
    cli.run_command(main)
