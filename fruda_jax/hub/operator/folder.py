"""A hub's folder: its authority's key, and whom it has invited."""

import contextlib
import json
import shlex
import time
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

import filelock

from fruda_jax.config.loading import did_you_mean
from fruda_jax.hub.wire import certificates, names
from fruda_jax.hub.wire.certificates import Authority
from fruda_jax.hub.wire.kits import Kit, open_kit, parse_kit
from fruda_jax.runs.files import write_privately, writing
from fruda_jax.runtime.errors import UserError

FORMAT = 1
APPLY_SECONDS = 30


class Invitation(NamedTuple):
    site: str
    serial: int
    expires: float


@dataclass
class Register:
    address: str
    edition: int = 0  # counts the changes, so that a command can wait for its change to apply
    invitations: list[Invitation] = field(default_factory=list)
    revoked: dict[str, int] = field(default_factory=dict)  # site: edition of its last revocation

    def current(self) -> list[Invitation]:
        return [invitation for invitation in self.invitations if invitation.expires > time.time()]

    def void(self, site: str) -> None:
        self.invitations = [entry for entry in self.invitations if entry.site != site]


@dataclass(frozen=True)
class HubFolder:
    path: Path

    @property
    def register_file(self) -> Path:
        return self.path / "hub.json"

    def create(self, address: str) -> None:
        names.split_address(address)
        if self.register_file.exists():
            raise UserError(
                f"{self.path} is a hub already, and a new hub would invalidate its kits. Start it "
                "with `hub serve`, or give a new --folder."
            )
        if self.path.is_file() or any(self.path.glob("[!.]*")):
            raise UserError(f"--folder {self.path} is in use. Give a new or empty folder.")
        with writing(self.path):
            self.path.mkdir(parents=True, exist_ok=True)
            self.path.chmod(0o700)
        write_privately(self.path / "authority.key", certificates.new_key())
        self._store(Register(address))
        self._stamp()

    def register(self) -> Register:
        try:
            stored = json.loads(self.register_file.read_bytes())
            if stored.pop("format") != FORMAT:
                raise UserError(f"{self.path} is not a hub of format {FORMAT}. Upgrade fruda_jax.")
            invitations = [Invitation(*entry) for entry in stored.pop("invitations")]
            return Register(**stored, invitations=invitations)
        except (FileNotFoundError, NotADirectoryError):
            raise UserError(
                f"{self.path} is not a hub. Check --folder, or make one with `hub init`."
            ) from None
        except (OSError, ValueError, TypeError, KeyError, AttributeError) as error:
            raise UserError(
                f"cannot read {self.register_file}: {error}. Restore it from a backup."
            ) from error

    def authority(self) -> Authority:
        path = self.path / "authority.key"
        try:
            return Authority(path.read_text())
        except (OSError, ValueError) as error:
            raise UserError(
                f"cannot read {path}. Restore it from a backup, or make a new hub."
            ) from error

    def invite(self, site: str, path: Path, days: float, replace: bool = False) -> Kit:
        """Issues a kit to a site, and writes it to `path`.

        Inviting a site again renews its kit. Its earlier kits stay valid unless `replace` is set.
        """
        site = names.checked_name(site)
        if not 0 < days <= certificates.LONGEST_DAYS:
            raise UserError(
                f"--days is {days:g}. Give a number above 0, up to {certificates.LONGEST_DAYS}."
            )
        if path.exists() and not _is_kit_of(site, path):
            raise UserError(f"{path} exists, and is not a kit of '{site}'. Give another --kit.")
        with self._changing() as register:
            authority, serial = self.authority(), certificates.new_serial()
            own = authority.for_site(site, serial, datetime.now(UTC) + timedelta(days=days))
            kit = Kit(site, register.address, authority.certificate(), own.certificate, own.key)
            kit.write(path)
            if replace:
                register.void(site)
            register.invitations.append(_invitation(kit))
        return kit

    def revoke(self, site: str) -> None:
        site = names.checked_name(site)
        with self._changing() as register:
            invited = {invitation.site for invitation in register.invitations}
            if site not in invited | set(register.revoked):
                raise UserError(f"'{site}' was never invited.{did_you_mean(site, invited)}")
            register.void(site)
            register.revoked[site] = register.edition

    def recover(self, revoked: Sequence[str], paths: Sequence[Path]) -> Register:
        """Applies the revocations and kits that a hub restored from a backup has missed.

        The kits at `paths` become their sites' only valid ones.
        """
        kits, sites = [*map(open_kit, paths)], [*map(names.checked_name, revoked)]
        with self._changing() as register:
            own = certificates.parse(self.authority().certificate()).public_key()
            for kit in kits:
                if certificates.parse(kit.authority).public_key() != own:
                    raise UserError(f"{kit.path} is a kit of another hub. Leave it out.")
            known = {each.site for each in register.invitations} | register.revoked.keys()
            for site in set(sites) - known - {kit.site for kit in kits}:
                raise UserError(
                    f"this copy of the hub has no site '{site}'.{did_you_mean(site, known)} Leave "
                    "it out of --revoke."
                )
            for site in [*sites, *(kit.site for kit in kits)]:
                register.void(site)
            register.revoked |= dict.fromkeys(sites, register.edition)
            register.invitations += map(_invitation, kits)
        self._stamp()
        return register

    def copy_warning(self) -> str:
        """A warning if this folder is a copy, as from a backup; otherwise an empty string.

        A copy is recognised by the ctime of the register's file, which no backup can preserve.
        """
        if not (stamp := self.path / "stamp").exists():  # as before version 0.5
            self._stamp()
        if stamp.read_text() == str(self.register_file.stat().st_ctime_ns):
            return ""
        return (
            f"{self.path} is a copy, as from a backup. If kits were issued or revoked since the "
            "copy was made, the hub refuses the new kits and admits the revoked ones. Tell the hub "
            f"what it has missed: `fruda hub recover --folder={shlex.quote(str(self.path))} "
            "[--revoke=SITE] [--kit=NEWER_KIT]`, with neither option if nothing changed."
        )

    def serving_lock(self) -> filelock.BaseFileLock:
        return filelock.FileLock(self.path / "serve.lock", thread_local=False)

    def note_applied(self, edition: int) -> None:
        write_privately(self.path / "applied", str(edition))

    def wait_until_applied(self) -> None:
        """Returns once a running hub has taken in every change, or at once if none runs."""
        edition, deadline = self.register().edition, time.monotonic() + APPLY_SECONDS
        applied = self.path / "applied"
        while not (applied.exists() and int(applied.read_text()) >= edition):
            with contextlib.suppress(filelock.Timeout), self.serving_lock().acquire(timeout=0):
                return
            if time.monotonic() > deadline:
                raise UserError(
                    "the change is stored, but the running hub has not applied it. Restart "
                    "`hub serve`."
                )
            time.sleep(0.05)

    @contextlib.contextmanager
    def _changing(self) -> Iterator[Register]:
        self.register()  # before a lock file is put in a folder that is no hub
        with writing(self.path), filelock.FileLock(self.path / "hub.lock"):
            register, is_copy = self.register(), bool(self.copy_warning())
            register.edition += 1
            yield register
            self._store(register)
            if not is_copy:
                self._stamp()

    def _stamp(self) -> None:
        write_privately(self.path / "stamp", str(self.register_file.stat().st_ctime_ns))

    def _store(self, register: Register) -> None:
        write_privately(self.register_file, json.dumps({"format": FORMAT, **asdict(register)}))


def _invitation(kit: Kit) -> Invitation:
    serial = certificates.parse(kit.certificate).serial_number
    return Invitation(kit.site, serial, kit.expires.timestamp())


def _is_kit_of(site: str, path: Path) -> bool:
    try:
        return parse_kit(path).site == site
    except UserError:
        return False
