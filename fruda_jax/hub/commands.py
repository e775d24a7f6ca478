"""Sets up and runs a federation's hub. docs/federation.md walks through it."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from fruda_jax import cli


def _parser() -> argparse.ArgumentParser:
    parser = cli.new_parser("hub", __doc__)
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        own = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        own.add_argument("--folder", type=Path, required=True, help="holds the hub's keys and mail")
        return own

    add = command("init", "make a new hub").add_argument
    add("--address", required=True, metavar="HOST:PORT", help="what the sites will dial")
    add = command("invite", "write a site's kit, or renew it; also while serving").add_argument
    add("--site", required=True, metavar="NAME")
    add("--kit", type=Path, required=True, metavar="FILE")
    add("--days", type=float, default=365, help="until the kit expires; default: 365")
    add = command("revoke", "shut a site out, and drop its roster entry and its mail").add_argument
    add("--site", required=True, metavar="NAME")
    add = command("serve", "run the hub until it is stopped").add_argument
    add(
        "--listen",
        default="",
        metavar="HOST:PORT",
        help="default: the hub's address if that is an IP address of this machine or localhost, "
        "else its port on every interface",
    )
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    flags = _parser().parse_args(argv)

    from fruda_jax.hub.folder import HubFolder

    folder = HubFolder(flags.folder)
    if flags.command == "init":
        folder.create(flags.address)
        print(f"The hub is in {folder.path}. Next: `hub invite` for each site, and `hub serve`.")
    elif flags.command == "invite":
        kit = folder.invite(flags.site, flags.kit, flags.days)
        folder.wait_until_applied()
        print(
            f"The kit of '{kit.site}' is {flags.kit}, valid until {kit.expires:%Y-%m-%d}. "
            "It holds a private key: hand it over safely."
        )
    elif flags.command == "revoke":
        folder.revoke(flags.site)
        folder.wait_until_applied()
        print(f"Every kit of '{flags.site}' is revoked.")
    else:
        from fruda_jax.hub.serving import serve

        serve(folder, flags.listen)
    return 0
