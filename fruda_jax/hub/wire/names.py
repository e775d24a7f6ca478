"""Sites' names, and what stands for them in subjects, configs, certificates and paths."""

import hashlib
import ipaddress
import re
import unicodedata

from fruda_jax.config.schema import LATER_SITES
from fruda_jax.runtime.errors import UserError

PROTOCOL = 1  # the version of everything that a site says to the hub or to another site
BEAT_SECONDS = 3.0  # the interval between a site's heartbeats
POSITION_SIZE = 64  # dimensions of a site's random projection; keeps distances to about a tenth
LONGEST_NAME = 100
HUB_NAME, OPERATOR = "hub.fruda.invalid", "operator.fruda.invalid"


def checked_name(name: str) -> str:
    name = unicodedata.normalize("NFC", name)
    listable = name == name.strip() and "," not in name and not name.endswith("\\")
    if not (listable and name.isprintable() and 0 < len(name) <= LONGEST_NAME) or (
        name == LATER_SITES
    ):
        raise UserError(
            f"{name!r} cannot name a site. Give 1 to {LONGEST_NAME} printable characters, with no "
            "comma, no space at either end, and no backslash at the end."
        )
    return name


def site_id(name: str) -> str:
    """The hash that stands for a site in NATS, so that no name is ever parsed as NATS syntax."""
    return hashlib.sha256(name.encode()).hexdigest()[:32]


def user(name: str, serial: int) -> str:
    """The NATS user name of one kit.

    Each kit is a separate user, so a revoked kit stays shut out when its site is invited again.
    """
    return f"{serial:x}.{site_id(name)}.fruda.invalid"


def mail_subject(receiver_id: str, sender_id: str) -> str:
    return f"to.{receiver_id}.{sender_id}"


def roster_subject(sender_id: str) -> str:
    return f"roster.{sender_id}"


def inbox(owner_id: str) -> str:
    return f"_INBOX.{owner_id}"


def mailbox(owner_id: str) -> str:
    """The JetStream stream that keeps a site's mail."""
    return f"mail-{owner_id}"


def split_address(address: str, flag: str = "--address") -> tuple[str, int]:
    parts = re.fullmatch(r"(?:\[([0-9A-Fa-f:.]+)\]|([A-Za-z0-9][\w.-]*)):(\d{1,5})", address, re.A)
    if not parts or not 0 < int(parts[3]) < 2**16:
        raise UserError(f"{flag} is {address!r}. Give HOST:PORT, as in hub.example.org:4222.")
    return parts[1] or parts[2], int(parts[3])


def join_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def is_ip(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True
