"""Lists a federation's sites, with the fingerprints of their keys."""

import asyncio
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fruda_jax.runtime import cli
from fruda_jax.runtime.errors import UserError

if TYPE_CHECKING:
    from fruda_jax.hub.wire.kits import Kit

DIAL_SECONDS, ANSWER_SECONDS = 3, 30


async def _entries(kit: "Kit") -> list[dict[str, Any]]:
    from fruda_jax.hub.site.connection import Connection
    from fruda_jax.hub.wire import names

    connection, entries, after = Connection(kit), [], ""
    await connection.open(DIAL_SECONDS)
    try:
        async with asyncio.timeout(ANSWER_SECONDS):
            while page := (await connection.ask("page", after=after))["sites"]:
                entries += page
                after = names.site_id(page[-1]["name"])
    except TimeoutError:
        raise UserError(
            f"the hub at {kit.address} does not answer. Ask whoever runs the hub to restart it."
        ) from None
    finally:
        await connection.close()
    return sorted(entries, key=lambda entry: (not entry["order"], entry["order"], entry["name"]))


def _state(entry: dict[str, Any]) -> str:
    if not entry["present"]:
        return "away" if entry["run"] else "left"
    if entry["helps"]:
        return "helping"
    return "present" if entry["order"] or entry["role"] == "receiver" else "arriving"


def main(argv: Sequence[str] | None = None) -> int:
    parser = cli.new_parser("status", __doc__)
    parser.add_argument(
        "--kit",
        type=Path,
        required=True,
        metavar="FILE",
        help="the kit (the credentials for the hub) of any site in the federation",
    )
    flags = parser.parse_args(argv)

    from fruda_jax.hub.site.keyring import fingerprint
    from fruda_jax.hub.wire.kits import open_kit

    kit = open_kit(flags.kit)
    entries = asyncio.run(_entries(kit))
    print(
        f"The hub is at {kit.address}. The kit of '{kit.site}' is valid until "
        f"{kit.expires:%Y-%m-%d}."
    )
    if not entries:
        print("No site has joined yet.")
        return 0
    rows = [("site", "role", "state", "key")]
    latest = next((e["federation"] for e in entries if e["role"] == "source"), "")
    stale = [e["name"] for e in entries if latest and e["federation"] not in ("", latest)]
    for entry in entries:
        state = _state(entry) + ", out of date" * (entry["name"] in stale)
        rows.append((entry["name"], entry["role"], state, fingerprint(entry["key"])))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(map(str.ljust, row, widths)).rstrip())
    if stale:
        print(
            "The source has a new version. Sites that are out of date can adapt to it by running "
            "`join --update`."
        )
    return 0


if __name__ == "__main__":
    cli.run_command(main)
