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
        own.add_argument("--folder", type=Path, required=True, help="holds the hub's keys and mail")
        return own

    add = command("init", "make a new hub").add_argument
    add("--address", required=True, metavar="HOST:PORT", help="what the sites will dial")
    add = command("invite", "write a site's kit, or renew it; also while serving").add_argument
    add("--site", required=True, metavar="NAME")
    add("--kit", type=Path, required=True, metavar="FILE")
    add("--days", type=float, default=365, help="until the kit expires; default: 365")
    add("--replace", action="store_true", help="void its earlier kits, as when one is lost")
    add = command("revoke", "shut a site out, and drop its roster entry and its mail").add_argument
    add("--site", required=True, metavar="NAME")
    add = command(
        "recover", "tell a hub that was restored from a backup what it missed"
    ).add_argument
    add(
        "--revoke",
        action="append",
        default=[],
        metavar="SITE",
        help="revoked since; may be repeated",
    )
    add(
        "--kit",
        action="append",
        default=[],
        type=Path,
        metavar="FILE",
        help="issued since; likewise",
    )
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
                f"Its earlier kits ({len(earlier)}) still work, until "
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
