"""Joins a federation: adapts to this site's data, and stays to help later sites."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fruda_jax.config.request import Request
from fruda_jax.config.retired import note_retired
from fruda_jax.runtime import cli
from fruda_jax.runtime.errors import UserError

EPILOG = """\
The source's --config.FIELD=VALUE flags apply to every site; `fruda run --help` lists the fields.
Any other site sets only the data.* fields, and any fields that it is asked to consent to.
Each site has its own --config.privacy.epsilon=NUMBER|auto|none; the default is auto.
Run the same command again to resume. docs/federation.md walks through a federation."""


def _parser() -> argparse.ArgumentParser:
    parser = cli.new_parser("join", __doc__, EPILOG)
    add = parser.add_argument
    add(
        "--kit",
        type=Path,
        required=True,
        metavar="FILE",
        help="this site's kit (its credentials for the hub), as `hub invite` wrote it",
    )
    cli.add_data_flag(parser)
    add(
        "--workdir",
        type=Path,
        required=True,
        metavar="DIR",
        help="the folder in which this site's model and key are kept",
    )
    role = parser.add_mutually_exclusive_group().add_argument
    role(
        "--source",
        action="store_true",
        help="join as the source: the site that has the labels, and sets the task",
    )
    role(
        "--receive_only",
        "--receive-only",
        action="store_true",
        help="get a model, but send nothing that is computed from this site's data",
    )
    add(
        "--review",
        action="store_true",
        help="make and show this site's packet, send nothing of it, and exit",
    )
    add("--leave", action="store_true", help="exit once this site has its model")
    add(
        "--config",
        default="folders",
        metavar="FILE[:PRESET,...]",
        help="at the source: a config's file or name, with any presets; default: folders",
    )
    add(
        "--accept_key",
        action="append",
        default=[],
        metavar="FINGERPRINT",
        help="accept a peer's new key, once you have checked its fingerprint with that site; may "
        "be repeated",
    )
    add(
        "--peer_timeout",
        type=float,
        default=30,
        help="seconds to wait for a silent peer before going on without it; default: 30",
    )
    add(
        "--hub_timeout",
        type=float,
        default=30,
        help="seconds to wait for the hub at the start; default: 30",
    )
    cli.add_update_flag(parser)
    return parser


def _show(results: dict[str, Any], workdir: Path) -> None:
    from fruda_jax.runs.result_table import outcome

    print(outcome(results))
    print(f"Results are in {workdir / 'results.json'}", flush=True)


def main(argv: Sequence[str] | None = None) -> int:
    flags, overrides = cli.parse_with_overrides(_parser(), argv)
    if not (flags.peer_timeout >= 3 and flags.hub_timeout >= 0):
        raise UserError("--peer_timeout must be at least 3 seconds, and --hub_timeout at least 0.")
    if not flags.data.exists():
        raise UserError(f"--data {flags.data} does not exist. Give this site's folder or file.")
    request = Request.of(flags.config, overrides)
    note_retired(request.given)

    from fruda_jax.hub.wire.kits import open_kit

    kit = open_kit(flags.kit)

    from fruda_jax.hub.site.membership import Membership

    cli.prepare_process()
    Membership(
        kit,
        flags.data,
        flags.workdir,
        request,
        "source" if flags.source else "receiver" if flags.receive_only else "target",
        flags.leave,
        tuple(flags.accept_key),
        flags.peer_timeout,
        flags.hub_timeout,
        lambda results: _show(results, flags.workdir),
        on_review=print if flags.review else None,
        update=flags.update,
    ).run()
    return 0


if __name__ == "__main__":
    cli.run_command(main)
