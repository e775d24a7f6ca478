"""A kit: the one file that lets a site into a federation."""

import contextlib
import dataclasses
import json
import logging
import ssl
import tempfile
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography.exceptions import InvalidSignature

from fruda_jax.hub.wire import certificates, names
from fruda_jax.runs.files import write_privately
from fruda_jax.runtime.errors import UserError

FORMAT, KIND = 1, "fruda_jax kit"
STORED = ("site", "address", "authority", "certificate", "key")
LARGEST_BYTES = 2**16
NOTICE = timedelta(days=14)
ASK_AGAIN = "Ask the hub's operator for a new kit, made with `hub invite`."

log = logging.getLogger("fruda_jax")


@dataclass(frozen=True)
class Kit:
    site: str
    address: str
    authority: str
    certificate: str
    key: str = dataclasses.field(repr=False)
    path: Path | None = dataclasses.field(default=None, compare=False)  # the file it was read from

    @property
    def id(self) -> str:
        return names.site_id(self.site)

    @property
    def expires(self) -> datetime:
        return certificates.parse(self.certificate).not_valid_after_utc

    @property
    def hub(self) -> str:
        """The hub's identifier, which comes from its authority's key and not from its address."""
        return certificates.parse(self.authority).subject.rfc4514_string().rpartition(" ")[2]

    def write(self, path: Path) -> None:
        content = {"kind": KIND, "format": FORMAT, **{key: getattr(self, key) for key in STORED}}
        write_privately(path, json.dumps(content, indent=1) + "\n")

    def renewed(self) -> "Kit":
        """The kit now in its file, if that is valid and of the same site and hub; else self."""
        with contextlib.suppress(UserError):
            if self.path and parse_kit(self.path) != self:
                fresh = _verified(self.path)
                if (fresh.site, fresh.hub) == (self.site, self.hub):
                    return fresh
        return self

    def warn_of_expiry(self) -> None:
        if self.expires < datetime.now(UTC) + NOTICE:
            log.warning("%s expires on %s. %s", self.path, f"{self.expires:%Y-%m-%d}", ASK_AGAIN)

    def require_current(self) -> None:
        if self.expires <= datetime.now(UTC):
            raise UserError(
                f"the kit of '{self.site}' expired on {self.expires:%Y-%m-%d %H:%M} UTC. "
                f"{ASK_AGAIN} You can keep using the same --workdir with the new kit."
            )

    def tls(self) -> ssl.SSLContext:
        """A client TLS context that presents this kit and trusts only its hub's authority."""
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.minimum_version = ssl.TLSVersion.TLSv1_3
        context.load_verify_locations(cadata=self.authority)
        with tempfile.NamedTemporaryFile("w") as chain:  # ssl reads keys from files alone
            chain.write(self.certificate + self.key)
            chain.flush()
            context.load_cert_chain(chain.name)
        return context


def parse_kit(path: Path) -> Kit:
    try:
        with path.open("rb") as file:
            stored = json.loads(file.read(LARGEST_BYTES))
    except OSError as error:
        raise UserError(f"cannot read the kit {path}: {error.strerror}. Check --kit.") from error
    except (ValueError, RecursionError):
        stored = None
    if not isinstance(stored, dict) or stored.get("kind") != KIND:
        raise UserError(f"{path} is not a kit, or is damaged. {ASK_AGAIN}")
    if stored.get("format") != FORMAT:
        raise UserError(f"{path} is not a kit of format {FORMAT}. Upgrade fruda_jax.")
    if not all(isinstance(stored.get(key), str) for key in STORED):
        raise UserError(f"the kit {path} is damaged. {ASK_AGAIN}")
    return Kit(**{key: stored[key] for key in STORED}, path=path)


def open_kit(path: Path) -> Kit:
    """Reads a kit, and makes every check of it that needs no connection to the hub."""
    kit = _verified(path)
    kit.warn_of_expiry()
    if path.stat().st_mode & 0o077:
        log.warning(
            "others can read %s, and so pose as this site. Make it private with `chmod 600`.", path
        )
    return kit


def _verified(path: Path) -> Kit:
    kit = parse_kit(path)
    names.split_address(kit.address, f"the address in {path}")
    try:
        kit.tls()
        own, authority = certificates.parse(kit.certificate), certificates.parse(kit.authority)
    except (ValueError, TypeError, ssl.SSLError) as error:
        raise UserError(f"the kit {path} is damaged. {ASK_AGAIN}") from error
    try:
        own.verify_directly_issued_by(authority)
        invited = f"CN={kit.id}" in [part.rfc4514_string() for part in own.subject]
    except (ValueError, InvalidSignature):
        invited = False
    if not invited:
        raise UserError(
            f"{kit.site!r} is not invited: the hub did not issue the certificate in {path} to "
            f"that site. {ASK_AGAIN}"
        )
    kit.require_current()
    return kit
