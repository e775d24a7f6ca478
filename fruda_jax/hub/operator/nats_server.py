"""Configures and starts the NATS server that carries a federation's mail."""

import ctypes
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
from collections.abc import Iterable
from typing import Any

from fruda_jax.hub.operator.folder import HubFolder, Invitation, Register
from fruda_jax.hub.wire import names
from fruda_jax.runs.files import write_privately
from fruda_jax.runtime.errors import UserError

PR_SET_PDEATHSIG = 1


def find_program() -> str:
    path = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/usr/local/sbin"])
    if program := shutil.which("nats-server", path=path):
        return program
    raise UserError(
        "the hub needs nats-server 2.9 or newer, which is not on the PATH. Install it with "
        "`apt-get install nats-server`, `conda install -c conda-forge nats-server` or "
        "`brew install nats-server`. Sites do not need it."
    )


def listening_address(address: str, chosen: str) -> tuple[str, int]:
    if chosen:
        return names.split_address(chosen, "--listen")
    host, port = names.split_address(address)
    if host == "localhost":
        return "127.0.0.1", port
    return (host if names.is_ip(host) and not bind_problem(host, 0) else "0.0.0.0"), port


def bind_problem(host: str, port: int) -> str:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        with socket.socket(family) as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            probe.bind((host, port))
    except OSError as error:
        return error.strerror or str(error)
    return ""


def _site_user(invitation: Invitation) -> dict[str, Any]:
    """The NATS user entry of one kit, with the subjects that it may publish and subscribe to.

    A site gets none of JetStream's API, with which it could point a consumer at others' mail.
    """
    own = names.site_id(invitation.site)
    sends = [
        names.mail_subject("*", own),
        names.roster_subject(own),
        f"$JS.ACK.{names.mailbox(own)}.>",
        # Newer servers put a domain and an account first. With any other first word than `_`,
        # this would also match the older form of other sites' subjects.
        f"$JS.ACK._.*.{names.mailbox(own)}.>",
    ]
    return {
        "user": names.user(invitation.site, invitation.serial),
        "permissions": {
            "publish": {"allow": sends},
            "subscribe": {"allow": [f"{names.inbox(own)}.>"]},
        },
    }


def config(listen: tuple[str, int], invitations: Iterable[Invitation]) -> dict[str, Any]:
    """The configuration of nats-server.

    Paths are relative to the hub's folder, so that no path of a user's appears in it.
    """
    return {
        "server_name": "hub",
        "listen": names.join_address(*listen),
        "log_file": "server/nats.log",
        "logfile_size_limit": 2**26,
        "ping_interval": "20s",
        "max_subscriptions": 16,
        "jetstream": {"store_dir": "mail", "max_memory_store": 0, "max_file_store": 2**40},
        "tls": {
            "cert_file": "server/hub.pem",
            "key_file": "server/hub.pem",
            "ca_file": "server/authority.pem",
            "verify_and_map": True,
            "timeout": 20,
        },
        "authorization": {
            "timeout": 20,
            "users": [{"user": names.OPERATOR}, *map(_site_user, invitations)],
        },
    }


def write_config(folder: HubFolder, register: Register, listen: tuple[str, int]) -> None:
    authority, server = folder.authority(), folder.path / "server"
    own = authority.for_hub(names.split_address(register.address)[0])
    write_privately(server / "hub.pem", own.certificate + own.key)
    write_privately(server / "authority.pem", authority.certificate())
    text = json.dumps(config(listen, register.current()), indent=1)
    write_privately(server / "nats.conf", text + "\n")


def start(folder: HubFolder) -> subprocess.Popen:
    return subprocess.Popen(
        [find_program(), "--config", "server/nats.conf"],
        cwd=folder.path,
        stdin=subprocess.DEVNULL,
        preexec_fn=_ending_with_us(),
    )


def _ending_with_us() -> Any:
    """A `preexec_fn` that has Linux kill the child when this process dies; None elsewhere.

    Without it, a hub that was killed would leave its nats-server holding the port.
    """
    if sys.platform != "linux":
        return None
    prctl = ctypes.CDLL(None).prctl
    return lambda: prctl(PR_SET_PDEATHSIG, signal.SIGKILL)


def last_words(folder: HubFolder) -> str:
    log = folder.path / "server" / "nats.log"
    lines = log.read_text(errors="replace").splitlines() if log.exists() else []
    return lines[-1] if lines else "it left no log"
