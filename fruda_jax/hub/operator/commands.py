"""Sets up and runs a federation's hub. docs/federation.md walks through it."""

import argparse
import logging
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

from fruda_jax.runtime import cli


def _parser() -> argparse.ArgumentParser:
    parser = cli.new_parser("hub", __doc__)
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        own = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        own.add_argument(
            "--folder",
            type=Path,
            required=True,
            help="the hub's folder, which holds its keys and the messages that it relays",
        )
        return own

    add = command("init", "make a new hub").add_argument
    add(
        "--address",
        required=True,
        metavar="HOST:PORT",
        help="the address at which the sites will reach the hub",
    )
    add = command(
        "invite",
        "write or renew a site's kit (its credentials); works while the hub is running too",
    ).add_argument
    add("--site", required=True, metavar="NAME")
    add("--kit", type=Path, required=True, metavar="FILE")
    add(
        "--days",
        type=float,
        default=365,
        help="the number of days until the kit expires; default: 365",
    )
    add(
        "--replace",
        action="store_true",
        help="invalidate the site's earlier kits, for example when one is lost",
    )
    add = command(
        "revoke", "shut a site out, and delete its roster entry and the messages that wait for it"
    ).add_argument
    add("--site", required=True, metavar="NAME")
    add = command(
        "recover", "tell a hub that was restored from a backup what it missed"
    ).add_argument
    add(
        "--revoke",
        action="append",
        default=[],
        metavar="SITE",
        help="a site that was revoked since the backup was made; may be repeated",
    )
    add(
        "--kit",
        action="append",
        default=[],
        type=Path,
        metavar="FILE",
        help="a kit that was issued since the backup was made, which becomes its site's only valid "
        "kit; may be repeated",
    )
    add = command("serve", "run the hub until it is stopped").add_argument
    add(
        "--listen",
        default="",
        metavar="HOST:PORT",
        help="the address to listen on; default: the hub's address if that is an IP address of "
        "this machine or localhost, else its port on every interface",
    )
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    flags = _parser().parse_args(argv)

    from fruda_jax.hub.operator.folder import HubFolder

    folder = HubFolder(flags.folder)
    if flags.command == "init":
        folder.create(flags.address)
        print(f"The hub is in {folder.path}. Next: `hub invite` for each site, and `hub serve`.")
    elif flags.command == "invite":
        kit = folder.invite(flags.site, flags.kit, flags.days, flags.replace)
        folder.wait_until_applied()
        print(
            f"The kit of '{kit.site}' is {flags.kit}, valid until {kit.expires:%Y-%m-%d}. "
            "It holds a private key: hand it over safely."
        )
        own = [each.expires for each in folder.register().current() if each.site == kit.site]
        if earlier := own[:-1]:
            print(
                f"The site's earlier kits ({len(earlier)}) still work, until "
                f"{datetime.fromtimestamp(max(earlier), UTC):%Y-%m-%d}. If one is lost, run this "
                "again with --replace."
            )
    elif flags.command == "recover":
        sites = {each.site for each in folder.recover(flags.revoke, flags.kit).current()}
        folder.wait_until_applied()
        print(f"The hub admits: {', '.join(sorted(sites)) or 'no site'}.")
    elif flags.command == "revoke":
        folder.revoke(flags.site)
        folder.wait_until_applied()
        print(f"Every kit of '{flags.site}' is revoked.")
    else:
        from fruda_jax.hub.operator.server import serve

        serve(folder, flags.listen)
    if flags.command in ("invite", "revoke") and (warning := folder.copy_warning()):
        logging.getLogger("fruda_jax").warning("%s", warning)
    return 0
