"""`join` from end to end."""

import contextlib
import logging
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import filelock

from fruda_jax.config.request import Request
from fruda_jax.data import findings, mends
from fruda_jax.data.classes import listing
from fruda_jax.data.readers import site_reader, with_classes
from fruda_jax.data.summary import task_lines
from fruda_jax.errors import UserError
from fruda_jax.hub import names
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
from fruda_jax.protocol import source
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
    stop: threading.Event = field(default_factory=threading.Event)

    def run(self) -> None:
        kit, sent = self.kit, SentLog(self.workdir / "sent.log", self.kit.site)
        with contextlib.ExitStack() as held, contextlib.suppress(Stopped):
            held.enter_context(self._private_folder())
            held.callback(sent.flush)
            keys = Keyring(
                self.workdir / PRIVATE / "keys.json", kit.site, kit.hub, self.accepted_keys
            )
            timeouts = self.peer_timeout, self.hub_timeout
            transport = held.enter_context(connected(kit, keys, self.role, *timeouts))
            sent.note("the hub", "name and public key", len(kit.site.encode()) + 32)
            log.info("'%s' has reached the hub. Its key is %s", kit.site, fingerprint(keys.public))

            finder = Finder(transport, sent, self.stop)
            begin = self._begin_as_source if self.role == "source" else self._begin_as_target
            claim = held.enter_context(contextlib.ExitStack())
            site, charter = begin(finder, claim)
            member = Member(site, charter, finder, Link(transport, site.quiet, sent.message))
            if self.role != "source":
                member.arrive(self.peer_timeout)
                member.revisit()
                if site.settings.use_target_labels:
                    reader = site_reader(
                        self.data, site.name, site.settings.data, site.settings.seed
                    )
                    teach_from_files(Workdir(self.workdir), site, reader)
            claim.close()  # so that `teach` can work here while the site stays

            stays = not (self.leave or site.quiet)
            if stays:
                held.enter_context(helping(site, charter, transport, sent))
                held.enter_context(stop_on_signals(self.stop))
            if stays or self.role == "source":
                member.post()
            self._report(member, sent)
            if stays:
                self._stay(member, transport, sent)
            elif self.role == "source":
                log.warning("the source leaves. Until a site with its model is there, others wait.")

    def _begin_as_source(self, finder: Finder, held: contextlib.ExitStack) -> tuple[Site, Charter]:
        name, request, charter = self.kit.site, self._request(), self._stored_charter()
        labelled = request.given.get("labelled", charter.labelled if charter else "")
        request = request.setting({"domains": domains(name, labelled, names.LATER_SITES)})
        settings, workdir = settle(request, self.workdir)
        held.enter_context(workdir.claimed(settings, [name]))
        reader = site_reader(self.data, name, settings.data, settings.seed)
        site = Site(name, settings, source.agree_task(name, reader, workdir), reader, workdir)
        _begin(site, workdir)
        record = site.records.get(0) or source.train(site)
        charter = charter or Charter.draw_up(settings, site.task, record.post())
        self._settle(charter, finder)
        return site, charter

    def _begin_as_target(self, finder: Finder, held: contextlib.ExitStack) -> tuple[Site, Charter]:
        name, workdir = self.kit.site, Workdir(self.workdir)
        charter = self._stored_charter() or finder.charter()
        settings = charter.settings_for(name, self._request())
        held.enter_context(workdir.claimed(settings, [name]))
        reader = site_reader(self.data, name, settings.data, settings.seed)
        site = Site(name, settings, charter.task, reader, workdir, self.role == "receiver")
        if site.labelled:
            self._check_labelled(site, reader.classes(name, site.task))
        _begin(site, workdir)
        self._settle(charter, finder)
        return site, charter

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
        return self.request.setting({"data.root": self.data.resolve(), "data.reader": "folders"})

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
        results = with_taught(member.results(), Workdir(self.workdir))
        write_json(self.workdir / "results.json", results)
        self.on_results(results)

    def _stay(self, member: Member, transport: HubTransport, sent: SentLog) -> None:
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
                self._report(member, sent)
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


def _begin(site: Site, workdir: Workdir) -> None:
    mends.check_sites(site.settings.data.mends, [site.name])
    site.check()
    workdir.begin(site.settings, site.task)
    log.info("%s", "\n".join([*task_lines(site.task), f"{site.name}: {site.data.description}"]))
    findings.announce(site.data.findings)
    if site.settings.sync.method != "dils" and not site.quiet:
        log.warning("sync.method=%s sends per-sample features", site.settings.sync.method)
