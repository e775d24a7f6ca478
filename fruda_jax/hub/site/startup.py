"""Opens a site of a federation: its task spec, settings and data, and the source's packet."""

import contextlib
import logging
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from fruda_jax.config.request import Request
from fruda_jax.config.schema import LATER_SITES, PrivacySettings
from fruda_jax.data.classes import listing
from fruda_jax.data.readers import reader_for_one_site, site_reader, with_classes
from fruda_jax.hub.site.discovery import Discovery
from fruda_jax.hub.site.task_spec import TaskSpec, domains
from fruda_jax.lifecycle import completion, updates
from fruda_jax.lifecycle.runner import begin_alone
from fruda_jax.privacy.store import Packets
from fruda_jax.protocol import consent, door, packet_costs, source
from fruda_jax.protocol.site import Site
from fruda_jax.runs.resumption import resolve_settings
from fruda_jax.runs.workdir import Workdir
from fruda_jax.runtime.errors import UserError

PRIVATE = ".federation"  # the site's keys and the task spec, inside its workdir

log = logging.getLogger("fruda_jax")


@dataclass(frozen=True)
class Startup:
    """Opens a site as the source or as a target.

    Each method that opens it locks the site's workdir, and leaves the lock on the stack `held`.
    """

    name: str
    data: Path
    workdir: Path
    request: Request
    role: str
    reviews: bool  # it only makes its packet, and sends nothing of it
    update: bool = False

    def as_source(self, held: contextlib.ExitStack) -> tuple[Site, TaskSpec]:
        name, request, spec = self.name, self._request(), self._stored_spec()
        labelled = request.given.get("labelled", spec.labelled if spec else "")
        request = request.setting({"domains": domains(name, labelled, LATER_SITES)})
        settings, workdir = resolve_settings(request, self.workdir)
        if spec and not spec.predates_packets:
            self._require_same_privacy(settings.privacy)
        held.enter_context(workdir.claimed(settings, [name]))
        reader = site_reader(self.data, name, settings.data, settings.seed)
        if self.update:
            updates.update_alone(name, settings, reader, workdir)
        site = Site(name, settings, source.agree_task(name, reader, workdir), reader, workdir)
        _begin(site, workdir)
        if not site.records:
            source.train(site)
        completion.finish(site, reader, workdir)
        packet = packet_costs.open_and_say(site)
        is_updated = site.version > 1 and spec and not spec.is_of(packet)
        if not spec or is_updated or (spec.predates_packets and site.is_guarded):
            return site, TaskSpec.draw_up(settings, packet)
        if site.is_guarded and spec.post != packet.post:
            raise UserError(
                f"{site.packets.folder} lacks the packet that this federation was begun with. "
                "Restore that folder, or begin a new federation."
            )
        return site, spec

    def as_target(self, discovery: Discovery, held: contextlib.ExitStack) -> tuple[Site, TaskSpec]:
        spec, node = self._stored_spec(), Workdir(self.workdir).node(self.name)
        if spec and spec.predates_packets and not (node / "1").exists():
            shutil.rmtree(node / "0", ignore_errors=True)  # a copy of a model that may be replaced
            spec = None
        may_renew = self.update or not (node / "1").exists()
        if spec and may_renew and discovery.is_outdated(spec):
            spec = discovery.spec()
            self._retire_for(spec)
        spec = spec or discovery.spec()
        return self._target(spec, Workdir(self.workdir), held), spec

    def _retire_for(self, spec: TaskSpec) -> None:
        """Retires the site's models, so that it can follow the source's new version.

        It first checks that the site's settings and data suit the new task spec.
        """
        workdir, settings = Workdir(self.workdir), spec.settings_for(self.name, self._request())
        site_reader(self.data, self.name, settings.data, settings.seed).domain(self.name, spec.task)
        if workdir.past():
            with workdir.claimed(workdir.stored()[0], [self.name]):
                updates.retire(self.name, "the source has a new version", workdir)

    def anew(self, discovery: Discovery, held: contextlib.ExitStack) -> tuple[Site, TaskSpec]:
        """Opens a site of version 0.2 in a side workdir, where it arrives again to make its packet.

        The models in its main workdir are kept.
        """
        spec = discovery.spec()
        site = self._target(spec, Workdir(self.workdir / PRIVATE / "anew" / spec.digest[:16]), held)
        site.packets = Packets(Workdir(self.workdir), site.name)
        return site, spec

    def _target(self, spec: TaskSpec, workdir: Workdir, held: contextlib.ExitStack) -> Site:
        name, request = self.name, self._request()
        settings = spec.settings_for(name, request)
        held.enter_context(workdir.claimed(settings, [name]))
        reader = site_reader(self.data, name, settings.data, settings.seed)
        if self.update:
            updates.update_alone(name, settings, reader, workdir)
        is_weakened = self.role != "receiver" and consent.is_weakened(
            settings, spec.task, request.given
        )
        receives = self.role == "receiver" or is_weakened or self.reviews
        site = Site(name, settings, spec.task, reader, workdir, receives)
        if site.labelled:
            self._check_labelled(site, reader.classes(name, site.task))
        if is_weakened:
            problem = f"there is no guarantee with the source's choice of {site.methods.unguarded}"
            cure = "To take part without a guarantee, give --config.privacy.epsilon=none"
            if site.labelled:
                raise UserError(f"{problem}. {cure}")
            log.warning("%s. So this site only receives. %s", problem, cure)
        _begin(site, workdir, may_send=self.role != "receiver" and not is_weakened)
        return site

    def _require_same_privacy(self, privacy: PrivacySettings) -> None:
        workdir = Workdir(self.workdir)
        before = workdir.stored()[0].privacy if workdir.past() else privacy
        if before.terms != privacy.terms:
            raise UserError(
                f"this federation's sites have a packet with privacy.epsilon={before.epsilon} and "
                f"privacy.delta={before.delta:g}, and build on it, so these settings cannot "
                "change. Leave them out, or begin a new federation."
            )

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
        privacy = door.privacy_of(self.request, Workdir(self.workdir), self.name, True)
        reader = reader_for_one_site(self.request.values["data.reader"])
        own = {"data.root": self.data.resolve(), "data.reader": reader}
        return self.request.setting(own | privacy)

    def _stored_spec(self) -> TaskSpec | None:
        path = self.workdir / PRIVATE / "charter.json"
        if not path.exists():
            return None
        try:
            spec = TaskSpec.read(path.read_bytes())
        except (UserError, OSError) as error:
            raise UserError(
                f"cannot read {path}. Every site has the same file, so copy it here from another "
                "site."
            ) from error
        if (spec.source == self.name) != (self.role == "source"):
            raise UserError(
                f"the source of the federation in {self.workdir} is '{spec.source}'. Give --source "
                "at that site, and at no other."
            )
        return spec


def _begin(site: Site, workdir: Workdir, may_send: bool = True) -> None:
    if may_send:
        door.check(site)
    begin_alone(site, workdir)
    if site.settings.sync.method != "dils" and not site.quiet:
        log.warning("sync.method=%s sends per-sample features", site.settings.sync.method)
