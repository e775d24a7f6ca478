"""`share`: trains a source if need be, and writes a site's packet."""

import dataclasses
import logging
from pathlib import Path
from typing import Any

from fruda_jax.by_file import site_data
from fruda_jax.config.request import Request
from fruda_jax.config.schema import LATER_SITES, domains_field
from fruda_jax.config.values import flat_values, from_flat
from fruda_jax.lifecycle import completion, updates
from fruda_jax.lifecycle.runner import begin_alone
from fruda_jax.privacy.packet import KIND, Packet
from fruda_jax.protocol import door, packet_costs, source
from fruda_jax.protocol.site import Site
from fruda_jax.runs import loader
from fruda_jax.runs.files import write_atomically
from fruda_jax.runs.results import Results, summarise
from fruda_jax.runs.resumption import resolve_settings
from fruda_jax.runs.workdir import Workdir
from fruda_jax.runtime.errors import UserError
from fruda_jax.teaching import store

log = logging.getLogger("fruda_jax")


def share(
    request: Request, path: Path, out: Path, data: Any, name: str | None, update: bool
) -> Results:
    """Writes a site's packet to `out`, after training a new source if need be.

    `data` is a new source's data. In a workdir that another command made, it says where the site's
    data is.
    """
    _check_out(out)
    workdir = Workdir(path)
    is_own = workdir.past() and workdir.is_by_file and workdir.stored()[0].names[1] == LATER_SITES
    if update and is_own and data is None:
        data = workdir.stored()[0].data.root or None
    if data is not None and (is_own or not workdir.past()):
        name = name or (
            workdir.stored()[0].names[0]
            if is_own and (update or not site_data.path_of(data))
            else None
        )
        name = site_data.name_of(data, name, "source")
        site, packet = _of_new_source(request, path, data, name, update)
        results = summarise({site.name: [site.records[0]]})
    else:
        site, packet = _of_stored(request, workdir, name or _usual_site(workdir), data)
        results = workdir.read("results.json") if (path / "results.json").is_file() else {}
    if results:
        results = completion.write_results(results, workdir)
    write_atomically(out, packet.text())
    packet_costs.say(site, packet)
    if store.count(workdir, site.name):
        log.info(
            "What '%s' has been taught with `teach` stays here, and is not in the packet.",
            site.name,
        )
    return results


def _of_new_source(
    request: Request, path: Path, data: Any, name: str, update: bool
) -> tuple[Site, Packet]:
    request = site_data.of_one_site(request, data).setting(
        {"domains": domains_field([name, LATER_SITES])}
    )
    settings, workdir = resolve_settings(
        request.setting(door.privacy_of(request, Workdir(path), name)), path
    )
    if (path / ".federation").is_dir():
        raise UserError(f"{path} is a workdir of `join`. Use a new --workdir.")
    with workdir.claimed(settings, [name]):
        reader = site_data.reader_of(data, name, settings)
        if update:
            updates.update_alone(name, settings, reader, workdir)
        site = Site(name, settings, source.agree_task(name, reader, workdir), reader, workdir)
        door.check(site)
        door.require_fit_for_a_file(site)
        begin_alone(site, workdir, by_file=True)
        if not site.records:
            source.train(site)
        completion.finish(site, reader, workdir)
        return site, door.open_packet(site)


def _of_stored(request: Request, workdir: Workdir, name: str, data: Any) -> tuple[Site, Packet]:
    stored, task = loader.settings_and_task(workdir, name, request.given.get("model.encoder"))
    values = flat_values(stored)
    for field, value in request.given.items():
        if not field.startswith("privacy.") and values.get(field, value) != value:
            raise UserError(
                f"{field} is {values[field]!r} in {workdir.path}, whose model is already trained. "
                f"Leave out --config.{field}: only privacy.* can be set now."
            )
    privacy = door.privacy_of(request, workdir, name)
    settings = dataclasses.replace(stored, privacy=from_flat(values | privacy).privacy)
    if reader_file := request.given.get("data.reader"):  # the stored name may not be run
        settings = dataclasses.replace(
            settings, data=dataclasses.replace(settings.data, reader=reader_file)
        )
    loader.untaught(workdir, settings, name)
    with workdir.claimed(settings, [name]):
        reader = loader.reader_of(workdir, settings, task, name, data)
        site = Site(name, settings, task, reader, workdir)
        door.check(site)
        door.require_fit_for_a_file(site)
        site.check(alone=True)
        if name != site.source and not site.packets.has_given:
            site.packets.given = [_of_its_source(request.setting(privacy), workdir, site, data)]
        return site, door.open_packet(site)


def _of_its_source(request: Request, workdir: Workdir, site: Site, data: Any) -> Packet:
    """The packet of the site's source, from the same workdir.

    A target's packet passes on the source's names and scales, so it needs the source's packet.
    """
    if workdir.holds_one_site:
        raise UserError(
            f"{workdir.path} was made by an earlier version, and holds no packet of the source. "
            "Run `join` once more while the source is online, or `adapt` from the source's packet."
        )
    log.info(
        "the packet of '%s' builds on that of '%s', which is prepared first",
        site.name,
        site.source,
    )
    return _of_stored(request, workdir, site.source, data)[1]


def _usual_site(workdir: Workdir) -> str:
    """The default site to share: the only one with a model in the workdir, or else the source."""
    names = workdir.stored()[0].names
    hosted = [name for name in names if workdir.node(name).is_dir()]
    return hosted[0] if len(hosted) == 1 else names[0]


def _check_out(out: Path) -> None:
    if out.is_dir():
        raise UserError(f"--out {out} is a folder. Name a file, such as {out / 'packet.json'}.")
    if out.exists():
        with out.open("rb") as file:
            if (start := file.read(200)) and KIND.encode() not in start:
                raise UserError(f"--out {out} exists, and is not a packet. Name another file.")
