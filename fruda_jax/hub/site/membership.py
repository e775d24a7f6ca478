"""`fruda join` from end to end: connect, open the site, adapt, report and stay to help."""

import contextlib
import logging
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import filelock

from fruda_jax.config.request import Request
from fruda_jax.data.readers import site_reader
from fruda_jax.hub.site.discovery import LOOK_SECONDS, Discovery, Stopped
from fruda_jax.hub.site.keyring import Keyring, fingerprint
from fruda_jax.hub.site.member import Member
from fruda_jax.hub.site.responder import responding
from fruda_jax.hub.site.sent_log import SentLog
from fruda_jax.hub.site.startup import PRIVATE, Startup
from fruda_jax.hub.site.task_spec import TaskSpec
from fruda_jax.hub.site.transport import HUB_SECONDS, PEER_SECONDS, HubTransport, connected
from fruda_jax.hub.wire.kits import Kit
from fruda_jax.lifecycle import completion
from fruda_jax.network.link import Link
from fruda_jax.privacy.description import described
from fruda_jax.protocol import door, packet_costs
from fruda_jax.protocol.site import Site
from fruda_jax.runs.files import write_privately, writing
from fruda_jax.runs.results import Results
from fruda_jax.runs.workdir import LOCK_SECONDS, Workdir
from fruda_jax.runtime.errors import UserError
from fruda_jax.runtime.signals import stop_on_signals

LONGEST_PAUSE_SECONDS = 600  # between an untrusted site's looks at the roster

log = logging.getLogger("fruda_jax")


@dataclass(frozen=True)
class Membership:
    kit: Kit
    data: Path
    workdir: Path
    request: Request
    role: str = "target"
    leave: bool = False
    accepted_keys: tuple[str, ...] = ()
    peer_timeout: float = PEER_SECONDS
    hub_timeout: float = HUB_SECONDS
    on_results: Callable[[Results], None] = lambda results: None
    on_review: Callable[[str], None] | None = None  # if set, it is shown the unsent packet
    stop: threading.Event = field(default_factory=threading.Event)
    update: bool = False

    def run(self) -> None:
        kit, sent = self.kit, SentLog(self.workdir / "sent.log", self.kit.site)
        reviews, is_source = bool(self.on_review), self.role == "source"
        startup = Startup(
            kit.site, self.data, self.workdir, self.request, self.role, reviews, self.update
        )
        with contextlib.ExitStack() as held, contextlib.suppress(Stopped):
            held.enter_context(self._private_folder())
            if reviews and is_source:
                return self._show_packet(startup.as_source(held)[0])
            held.callback(sent.flush)
            keys = Keyring(
                self.workdir / PRIVATE / "keys.json", kit.site, kit.hub, self.accepted_keys
            )
            timeouts = self.peer_timeout, self.hub_timeout
            transport = held.enter_context(connected(kit, keys, self.role, *timeouts))
            sent.note("the hub", "name and public key", len(kit.site.encode()) + 32)
            log.info("'%s' has reached the hub. Its key is %s", kit.site, fingerprint(keys.public))

            discovery = Discovery(transport, sent, self.stop)

            def member_of(site: Site, spec: TaskSpec) -> Member:
                return Member(
                    site, spec, discovery, Link(transport, site.quiet, sent.message), reviews
                )

            claim = held.enter_context(contextlib.ExitStack())
            site, spec = (
                startup.as_source(claim) if is_source else startup.as_target(discovery, claim)
            )
            self._confirm(spec, discovery)
            member = reported = member_of(site, spec)
            needs_packet = site.is_guarded and (reviews or not site.quiet)
            if spec.predates_packets and needs_packet and 1 in site.records:
                self._report(reported, sent)  # at once, as the source may be long in coming
                if self.leave and not discovery.has_collaborator():
                    return
                site, spec = startup.anew(discovery, claim)
                member = member_of(site, spec)
            if not is_source and not self._arrive(site, member, is_reported=member is reported):
                return
            claim.close()  # so that `teach` can work here while the site stays

            stays = not (self.leave or site.quiet)
            if stays:
                held.enter_context(responding(site, spec, transport, sent))
                held.enter_context(stop_on_signals(self.stop))
            if stays or is_source:
                member.post()
            member.look_at_source()
            self._report(reported, sent)
            if stays:
                self._stay(site, member, reported, transport, sent)
            elif is_source:
                log.warning(
                    "the source is leaving. New sites will wait until a site that has the source's "
                    "model is online."
                )

    def _arrive(self, site: Site, member: Member, is_reported: bool) -> bool:
        """Takes a target through its arrival. Returns False if it was only to show its packet.

        A packet with noise is made before anything from the site's data is sent.
        """
        member.greet()
        if site.is_guarded and (self.on_review or not site.quiet):
            packet_costs.open_and_say(site)
        if not (self.on_review and site.is_guarded):
            member.arrive(self.peer_timeout)
            member.revisit()
            member.consult()
        if self.on_review:
            self._show_packet(site)
            return False
        if not (site.is_guarded or site.quiet):
            packet_costs.open_and_say(site)
        if is_reported:
            self._finish(site)
        return True

    def _finish(self, site: Site) -> None:
        reader = site_reader(self.data, site.name, site.settings.data, site.settings.seed)
        completion.finish(site, reader, Workdir(self.workdir))

    def _show_packet(self, site: Site) -> None:
        assert self.on_review
        text, path = described(door.open_packet(site)), site.packets.path(door.key(site))
        self.on_review(
            f"{text}\n\nThe packet is in {path}, and nothing was sent. To send it, leave out "
            "--review."
        )

    def _confirm(self, spec: TaskSpec, discovery: Discovery) -> None:
        discovery.confirm(spec)
        write_privately(self.workdir / PRIVATE / "charter.json", spec.content.decode())

    def _report(self, member: Member, sent: SentLog) -> None:
        sent.flush()
        self.on_results(completion.write_results(member.results(), Workdir(self.workdir)))

    def _stay(
        self, site: Site, member: Member, reported: Member, transport: HubTransport, sent: SentLog
    ) -> None:
        hoping = "" if member.trusted else ", and to look for a better collaborator"
        log.info(
            "staying%s%s. Press Ctrl-C to leave.", " to help later sites" * member.helps, hoping
        )
        news, pause, due = "", LOOK_SECONDS, 0.0
        while not self.stop.wait(LOOK_SECONDS):
            if transport.connection.failure:
                raise transport.connection.failure
            if time.monotonic() < due or news == (news := transport.connection.news):
                continue
            if revisited := member.revisit():
                member.post()
            if joined := member is reported and member.consult():
                with Workdir(self.workdir).claimed(site.settings, [site.name]):
                    self._finish(site)
            if revisited or joined or (not member.is_outdated and member.look_at_source()):
                self._report(reported, sent)
            # Back off, or every arrival would have every untrusted site ask the hub again.
            pause = min(2 * pause, LONGEST_PAUSE_SECONDS)
            due = time.monotonic() + pause

    @contextlib.contextmanager
    def _private_folder(self) -> Iterator[None]:
        """Creates the workdir's private folder, and holds its lock.

        The lock is taken before dialling, as a second process would take the first one's mail.
        """
        private = self.workdir / PRIVATE
        if (self.workdir / "run.json").exists() and not private.exists():
            raise UserError(
                f"{self.workdir} holds a run outside a federation. Use a new --workdir."
            )
        with writing(private):
            private.mkdir(0o700, parents=True, exist_ok=True)
        try:
            lock = filelock.FileLock(private / "lock").acquire(timeout=LOCK_SECONDS)
        except filelock.Timeout:
            raise UserError(
                f"another `join` is working in {self.workdir}. Stop it first."
            ) from None
        with lock:
            yield
