"""`join` from end to end."""

import contextlib
import logging
import shutil
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import filelock

from fruda_jax.config.request import Request
from fruda_jax.config.schema import LATER_SITES, PrivacySettings
from fruda_jax.data.classes import listing
from fruda_jax.data.readers import site_reader, with_classes
from fruda_jax.errors import UserError
from fruda_jax.hub.charter import Charter, domains
from fruda_jax.hub.finding import LOOK_SECONDS, Finder, Stopped
from fruda_jax.hub.helping import helping
from fruda_jax.hub.kits import Kit
from fruda_jax.hub.member import Member
from fruda_jax.hub.private_files import write_privately
from fruda_jax.hub.sealing import Keyring, fingerprint
from fruda_jax.hub.sent_log import SentLog
from fruda_jax.hub.stopping import stop_on_signals
from fruda_jax.hub.transport import HUB_SECONDS, PEER_SECONDS, HubTransport, connected
from fruda_jax.network.link import Link
from fruda_jax.privacy.description import described
from fruda_jax.privacy.packet import Packet
from fruda_jax.privacy.store import Packets, with_budgets
from fruda_jax.protocol import consent, door, source
from fruda_jax.protocol.session import begin_alone
from fruda_jax.protocol.site import Site
from fruda_jax.runs.files import write_json, writing
from fruda_jax.runs.results import Results
from fruda_jax.runs.resuming import settle
from fruda_jax.runs.taught import with_taught
from fruda_jax.runs.workdir import LOCK_SECONDS, Workdir
from fruda_jax.teaching.stages import teach_from_files

PRIVATE = ".federation"  # the site's keys and the charter, inside its workdir
LONGEST_PAUSE_SECONDS = 600  # between an untrusted site's looks at the roster

log = logging.getLogger("fruda_jax")


@dataclass(frozen=True)
class Joining:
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
    on_review: Callable[[str], None] | None = None  # is shown the packet, and nothing is sent
    stop: threading.Event = field(default_factory=threading.Event)

    def run(self) -> None:
        kit, sent = self.kit, SentLog(self.workdir / "sent.log", self.kit.site)
        with contextlib.ExitStack() as held, contextlib.suppress(Stopped):
            held.enter_context(self._private_folder())
            if self.on_review and self.role == "source":
                return self._show_packet(self._begin_as_source(held)[0])
            held.callback(sent.flush)
            keys = Keyring(
                self.workdir / PRIVATE / "keys.json", kit.site, kit.hub, self.accepted_keys
            )
            timeouts = self.peer_timeout, self.hub_timeout
            transport = held.enter_context(connected(kit, keys, self.role, *timeouts))
            sent.note("the hub", "name and public key", len(kit.site.encode()) + 32)
            log.info("'%s' has reached the hub. Its key is %s", kit.site, fingerprint(keys.public))

            finder = Finder(transport, sent, self.stop)

            def member_of(site: Site, charter: Charter) -> Member:
                return Member(site, charter, finder, Link(transport, site.quiet, sent.message))

            claim = held.enter_context(contextlib.ExitStack())
            is_source = self.role == "source"
            site, charter = (
                self._begin_as_source(claim) if is_source else self._begin_as_target(finder, claim)
            )
            self._settle(charter, finder)
            member = reported = member_of(site, charter)
            if (
                charter.predates_packets
                and site.is_guarded
                and not site.quiet
                and 1 in site.records
            ):
                self._report(reported, sent)  # at once, as the source may be long in coming
                if self.leave and not finder.has_giver():
                    return
                site, charter = self._begin_anew(finder, claim)
                member = member_of(site, charter)
            if not is_source and not self._arrive(site, member, is_reported=member is reported):
                return
            claim.close()  # so that `teach` can work here while the site stays

            stays = not (self.leave or site.quiet)
            if stays:
                held.enter_context(helping(site, charter, transport, sent))
                held.enter_context(stop_on_signals(self.stop))
            if stays or is_source:
                member.post()
            self._report(reported, sent)
            if stays:
                self._stay(member, reported, transport, sent)
            elif is_source:
                log.warning("the source leaves. Until a site with its model is there, others wait.")

    def _arrive(self, site: Site, member: Member, is_reported: bool) -> bool:
        """False if it was only to show its packet. A noisy one comes before anything is sent."""
        member.greet()
        if site.is_guarded and (self.on_review or not site.quiet):
            _open_packet(site)
        if not (self.on_review and site.is_guarded):
            member.arrive(self.peer_timeout)
            member.revisit()
        if self.on_review:
            self._show_packet(site)
            return False
        if not (site.is_guarded or site.quiet):
            _open_packet(site)
        if site.settings.use_target_labels and is_reported:
            reader = site_reader(self.data, site.name, site.settings.data, site.settings.seed)
            teach_from_files(Workdir(self.workdir), site, reader)
        return True

    def _show_packet(self, site: Site) -> None:
        assert self.on_review
        text, path = described(door.open_packet(site)), site.packets.path(door.key(site))
        self.on_review(
            f"{text}\n\nIt is {path}, and has not been sent now. To send it, leave out --review."
        )

    def _begin_as_source(self, held: contextlib.ExitStack) -> tuple[Site, Charter]:
        name, request, charter = self.kit.site, self._request(), self._stored_charter()
        labelled = request.given.get("labelled", charter.labelled if charter else "")
        request = request.setting({"domains": domains(name, labelled, LATER_SITES)})
        settings, workdir = settle(request, self.workdir)
        if charter and not charter.predates_packets:
            self._require_same_privacy(settings.privacy)
        held.enter_context(workdir.claimed(settings, [name]))
        reader = site_reader(self.data, name, settings.data, settings.seed)
        site = Site(name, settings, source.agree_task(name, reader, workdir), reader, workdir)
        _begin(site, workdir)
        if not site.records:
            source.train(site)
        packet = _open_packet(site)
        if not charter or (charter.predates_packets and site.is_guarded):
            return site, Charter.draw_up(settings, packet)
        if site.is_guarded and charter.post != packet.post:
            raise UserError(
                f"{site.packets.folder} lacks the packet that this federation was begun with. "
                "Restore that folder, or begin a new federation."
            )
        return site, charter

    def _require_same_privacy(self, privacy: PrivacySettings) -> None:
        workdir = Workdir(self.workdir)
        before = workdir.stored()[0].privacy if workdir.past() else privacy
        if before.terms != privacy.terms:
            raise UserError(
                f"this federation's sites have a packet with privacy.epsilon={before.epsilon} and "
                f"privacy.delta={before.delta:g}, and build on it. Leave those out, or begin a new "
                "federation."
            )

    def _begin_as_target(self, finder: Finder, held: contextlib.ExitStack) -> tuple[Site, Charter]:
        charter, node = self._stored_charter(), Workdir(self.workdir).node(self.kit.site)
        if charter and charter.predates_packets and not (node / "1").exists():
            shutil.rmtree(node / "0", ignore_errors=True)  # a copy of a model that may be replaced
            charter = None
        charter = charter or finder.charter()
        return self._target(charter, Workdir(self.workdir), held), charter

    def _begin_anew(self, finder: Finder, held: contextlib.ExitStack) -> tuple[Site, Charter]:
        """A site of version 0.2 keeps its models. For its packet it arrives again, on the side."""
        charter = finder.charter()
        site = self._target(
            charter, Workdir(self.workdir / PRIVATE / "anew" / charter.digest[:16]), held
        )
        site.packets = Packets(Workdir(self.workdir), site.name)
        return site, charter

    def _target(self, charter: Charter, workdir: Workdir, held: contextlib.ExitStack) -> Site:
        name, request = self.kit.site, self._request()
        settings = charter.settings_for(name, request)
        held.enter_context(workdir.claimed(settings, [name]))
        reader = site_reader(self.data, name, settings.data, settings.seed)
        is_weakened = self.role != "receiver" and consent.is_weakened(
            settings, charter.task, request.given
        )
        receives = self.role == "receiver" or is_weakened or bool(self.on_review)
        site = Site(name, settings, charter.task, reader, workdir, receives)
        if site.labelled:
            self._check_labelled(site, reader.classes(name, site.task))
        if is_weakened:
            problem = f"there is no guarantee with the source's choice of {site.methods.unguarded}"
            cure = "To take part without one, give --config.privacy.epsilon=none."
            if site.labelled:
                raise UserError(f"{problem}. {cure}")
            log.warning("%s. So this site only receives. %s", problem, cure)
        _begin(site, workdir, may_send=self.role != "receiver" and not is_weakened)
        return site

    def _check_labelled(self, site: Site, classes: Sequence[str]) -> None:
        if self.role == "receiver":
            raise UserError(
                f"the source counts '{site.name}' as labelled, and a labelled site's model is "
                "sent. Leave out --receive_only, or ask for a kit under another name."
            )
        known = site.task.classes
        if new := [name for name in with_classes(site.task, classes).classes if name not in known]:
            raise UserError(
                f"'{site.name}' has classes that the source lacks: {listing(new)}. Under a hub "
                f"the source alone sets the classes, which are {listing(known)}. Rename those "
                "labels or leave them empty, or begin a federation whose source has every class."
            )

    def _request(self) -> Request:
        privacy = door.privacy_of(self.request, Workdir(self.workdir), self.kit.site, True)
        own = {"data.root": self.data.resolve(), "data.reader": "folders"}
        return self.request.setting(own | privacy)

    def _stored_charter(self) -> Charter | None:
        path = self.workdir / PRIVATE / "charter.json"
        if not path.exists():
            return None
        try:
            charter = Charter.read(path.read_bytes())
        except (UserError, OSError) as error:
            raise UserError(
                f"cannot read {path}. Every site has the same file: copy another's to its place."
            ) from error
        if (charter.source == self.kit.site) != (self.role == "source"):
            raise UserError(
                f"the source of the federation in {self.workdir} is '{charter.source}'. Give "
                "--source there, and nowhere else."
            )
        return charter

    def _settle(self, charter: Charter, finder: Finder) -> None:
        finder.settle()
        write_privately(self.workdir / PRIVATE / "charter.json", charter.content.decode())

    def _report(self, member: Member, sent: SentLog) -> None:
        sent.flush()
        workdir = Workdir(self.workdir)
        results = with_budgets(with_taught(member.results(), workdir), workdir)
        write_json(self.workdir / "results.json", results)
        self.on_results(results)

    def _stay(
        self, member: Member, reported: Member, transport: HubTransport, sent: SentLog
    ) -> None:
        hoping = "" if member.trusted else ", and to look for a better collaborator"
        log.info("staying%s%s. Ctrl-C leaves.", " to help later sites" * member.helps, hoping)
        news, pause, due = "", LOOK_SECONDS, 0.0
        while not self.stop.wait(LOOK_SECONDS):
            if transport.connection.failure:
                raise transport.connection.failure
            if time.monotonic() < due or news == (news := transport.connection.news):
                continue
            if member.revisit():
                member.post()
                self._report(reported, sent)
            # Or every arrival would have every untrusted site ask the hub again.
            pause = min(2 * pause, LONGEST_PAUSE_SECONDS)
            due = time.monotonic() + pause

    @contextlib.contextmanager
    def _private_folder(self) -> Iterator[None]:
        """Held before dialling, as a second process would take the first one's mail."""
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


def _begin(site: Site, workdir: Workdir, may_send: bool = True) -> None:
    if may_send:
        door.check(site)
    begin_alone(site, workdir)
    if site.settings.sync.method != "dils" and not site.quiet:
        log.warning("sync.method=%s sends per-sample features", site.settings.sync.method)


def _open_packet(site: Site) -> Packet:
    packet = door.open_packet(site)
    if site.is_guarded:
        log.info("%s", "\n".join(door.cost_lines(site, packet)))
    return packet
