"""The one door out of a site: it makes the packet, with noise wherever a proof allows."""

import dataclasses
import hashlib
import json
import logging
import math
from datetime import date
from pathlib import Path
from typing import Any

import jax
import numpy as np

from fruda_jax import __version__
from fruda_jax.algorithms.fruda import lipschitz
from fruda_jax.config.request import Request
from fruda_jax.data.columns.schema import names_of
from fruda_jax.data.domain import Task
from fruda_jax.models.network import Model
from fruda_jax.privacy import budget, histograms, labelled, public_facts, unlabelled, weights
from fruda_jax.privacy.description import total_line
from fruda_jax.privacy.packet import (
    BYTES_A_NUMBER,
    DECLARED,
    GUESSED,
    LARGEST_BYTES,
    Guarantee,
    Packet,
)
from fruda_jax.privacy.store import Draft, Packets, with_totals
from fruda_jax.protocol import networks, pool
from fruda_jax.protocol.attempt import shapes_of
from fruda_jax.protocol.outcomes import steps_for
from fruda_jax.protocol.selection import consortium
from fruda_jax.protocol.site import Site
from fruda_jax.runs.records import Post, best
from fruda_jax.runs.workdir import Workdir
from fruda_jax.runtime.errors import UserError

# Under `auto`, the privacy budget rho is NATS_A_COLUMN for each column and for the label, up to the
# rho of the epsilon LARGEST_AUTOMATIC.
NATS_A_COLUMN, LARGEST_AUTOMATIC = 1 / 8, 8.0

log = logging.getLogger("fruda_jax")


def privacy_of(
    request: Request, workdir: Workdir, name: str, is_standing: bool = False
) -> dict[str, Any]:
    """The site's privacy settings: its own flags, or else its last choice, or else `auto`.

    An earlier epsilon of `none` is carried over only if the site's choice `is_standing`, as in a
    federation.
    """
    chosen: dict[str, Any] = {"epsilon": "auto"}
    stored = workdir.read_config().get("privacy", {}) if workdir.past() else {}
    made = [entry["privacy"] for entry in Packets(workdir, name).entries()]
    packets = [{"epsilon": own["setting"], "delta": own["delta"]} for own in made if own["rho"]]
    for earlier in [*packets, stored] if is_standing else [stored, *packets]:
        chosen |= earlier if is_standing or earlier.get("epsilon") != "none" else {}
    given = {k: v for k, v in request.given.items() if k.startswith("privacy.")}
    return {f"privacy.{field}": value for field, value in chosen.items()} | given


def check(site: Site) -> None:
    """Warns at the start if there can be no privacy guarantee, and refuses a numeric epsilon."""
    privacy, lacking = site.settings.privacy, site.methods.unguarded
    if privacy.epsilon == "none" or not lacking:
        return
    if privacy.number:
        raise UserError(
            f"privacy.epsilon is {privacy.epsilon}, but there is no guarantee with {lacking}. Use "
            "a frozen front end and the default adapt.moves, or go without a guarantee by giving "
            "--config.privacy.epsilon=none"
        )
    log.warning(
        "there is no privacy guarantee with %s: what '%s' sends has no noise", lacking, site.name
    )


def require_fit_for_a_file(site: Site) -> None:
    """Refuses, before training, a model whose packet would be too large to hand over as a file."""
    if (size := _packet_bytes(site)) > LARGEST_BYTES:
        raise UserError(
            f"with model.train={site.settings.model.train}, the packet would have about "
            f"{size / 1e6:.0f} MB, but may have at most {LARGEST_BYTES / 1e6:.0f} MB. Train less "
            "of the backbone, with model.train=last_block or norms; or use `join`, which needs no "
            "file."
        )


def _packet_bytes(site: Site) -> int:
    """The bytes that a backbone's trained parts take in a packet.

    Any other encoder is small, and counts as 0.
    """
    if not site.network.backbone:
        return 0
    trained = shapes_of(site.network, site.task.shape)[0]["encoder"]["params"]
    return BYTES_A_NUMBER * sum(leaf.size for leaf in jax.tree.leaves(trained))


def _packed(site: Site, model: Model) -> Model:
    """The model as a packet holds it: without its backbone, if that is too large for a file.

    A link still carries the whole model.
    """
    return model if _packet_bytes(site) <= LARGEST_BYTES else model._replace(encoder={})


def open_packet(site: Site) -> Packet:
    """The site's packet, which is made once. Without noise, it needs the site's finished model."""
    packet = site.packets.find(key(site))
    if not packet or _is_outdated(site, packet):
        packet = site.packets.keep(draft(site))
    site.packet = packet if site.is_guarded else None
    return packet


def _is_outdated(site: Site, packet: Packet) -> bool:
    """Whether the task's names or the samples' persons have changed since the packet was made.

    The packet's `key` depends on neither.
    """
    if not site.is_guarded:
        return False
    (*_, entry) = (entry for entry in site.packets.entries() if entry["key"] == key(site))
    if entry.get("names"):
        return bool(entry["names"] != _names_digest(site))
    # An earlier version kept no digest, so the packet itself must tell.
    task = _task_to_release(site)
    has_persons = packet.guarantee.unit == "row" and site.groups is not None
    if has_persons and public_facts.unit_of(task, site.settings, site.cohort(task)) == "person":
        return True
    return site.name == site.source and (
        task.has_codebook or not names_of(packet.task) <= names_of(site.task)
    )


def _names_digest(site: Site) -> str:
    task, groups = _task_to_release(site), site.groups
    told = [
        sorted(names_of(task)),
        site.settings.data.group_column,
        task.preprocessing.get("codebook"),
    ]
    persons = b"" if groups is None else groups.tobytes()
    return hashlib.sha256(json.dumps(told).encode() + persons).hexdigest()[:32]


def _task_to_release(site: Site) -> Task:
    if site.name != site.source:
        return site.packets.given[0].task
    return public_facts.with_candidates(site.task, site.settings)


def key(site: Site) -> str:
    privacy, given = (
        site.settings.privacy,
        None if site.name == site.source else site.packets.given[0],
    )
    made_from: list[Any] = [site.data.fingerprint, privacy.number or privacy.epsilon]
    if site.is_guarded:
        made_from += [privacy.delta, given and [given.post.to_json(), given.task.classes]]
    else:
        made_from.append(best([*site.records.values()]).attempt)
        made_from += [site.version] * (site.version > 1)
    return hashlib.sha256(json.dumps(made_from).encode()).hexdigest()[:32]


def draft(site: Site) -> Draft:
    if not site.task.frontend:
        raise UserError(
            "this workdir was begun by version 0.1, whose models have no packet. Train the source "
            "again, with `fruda share --data=PATH` in a new workdir."
        )
    if not site.is_guarded:
        return Draft(_exact(site), key(site))
    if site.name != site.source and not site.packets.given[0].profile:
        raise UserError(
            f"'{site.name}' has no complete packet of its source, and needs that to build its own "
            "packet. Run `join` without --receive_only while the source is online, or run `adapt` "
            "with the source's packet."
        )
    if earlier := site.packets.spent():
        log.warning(
            "'%s' makes a new packet, which spends more of its privacy budget. So far: %s",
            *(site.name, total_line(with_totals(earlier[-1], earlier[:-1]))),
        )
    try:
        return _noisy(site)
    except labelled.TooFew as error:
        raise UserError(
            f"'{site.name}' has too few samples or people for "
            f"privacy.epsilon={site.settings.privacy.epsilon}: {error}. Add samples, give a table "
            "a data.codebook, or give privacy.epsilon a larger number. This draw counts in the "
            "site's privacy budget, although it gave no packet."
        ) from None


def as_given(site: Site, post: Post, guarantee: Guarantee, model: Model, profile: Any) -> Packet:
    """Rebuilds the source's packet from the parts in which a hub or a job carries it."""
    task = public_facts.without_unused_headings(site.task, site.settings)
    return Packet(guarantee, _config(site), task, post, _packed(site, model), profile)


def _exact(site: Site) -> Packet:
    setting, record = site.settings.privacy.epsilon, best([*site.records.values()])
    post = dataclasses.replace(record, quiet=False, summary=site.records[0].summary).post()
    post, task, origin = dataclasses.replace(post, considered={}), site.task, None
    if site.name != site.source:
        task = site.packets.given[0].task
        posts = [each.origin or each.post for each in site.packets.given]
        origin = next((each for each in posts if each.domain == post.origin), posts[0])
    elif setting != "none" and site.outcome.takes_new_classes:
        task = public_facts.without_rare_classes(task, site.data.training.labels)
    lacking = "privacy.epsilon=none" if setting == "none" else site.methods.unguarded
    return Packet(
        Guarantee(setting, lacking, made=date.today().isoformat()),
        _config(site),
        public_facts.without_unused_headings(task, site.settings),
        post,
        _packed(site, site.shared_model(record.attempt)),
        site.checkpoints.profile(record.attempt),
        None if post.class_prior else origin,
    )


def _noisy(site: Site) -> Draft:
    privacy, given = (
        site.settings.privacy,
        None if site.name == site.source else site.packets.given[0],
    )
    task, delta = _task_to_release(site), privacy.delta / 2
    # Which words are synonyms depends on a category's values, and so on the source's other rows.
    cohort = site.cohort(task if given else task.at_site({"exact_spellings": True}))
    rho = budget.rho_of(privacy.number, delta) if privacy.number else automatic_rho(task, delta)
    is_declared = task.has_codebook
    guarantee = Guarantee(
        privacy.epsilon,
        epsilon=privacy.number or budget.rounded_up(budget.epsilon_of(rho, delta)),
        delta=privacy.delta,
        rho=rho,
        unit=public_facts.unit_of(task, site.settings, cohort),
        made=date.today().isoformat(),
        schema=DECLARED if is_declared else GUESSED,
    )
    site.packets.count_draw(guarantee)
    spending = budget.Budget(rho, delta, len(cohort.labels), cohort.persons)
    if given and not site.labelled:
        release = steps_for(task).release_unlabelled(spending, cohort, given := _pooled(site))
    else:
        summary = unlabelled.summary(spending, cohort, given) if given else None
        told, count = weights.weigh(spending, cohort, task)
        release = steps_for(task).release_labelled(spending, cohort, task if given else told, given)
        release = release._replace(samples=count or release.samples)
        if summary:
            release = release._replace(post=dataclasses.replace(release.post, summary=summary))

    network = networks.build_network(site.settings, release.task)
    whole = site.settings.lipschitz.scope == "network"
    # A single row can raise an open question about the data. With a codebook, the packet's trust
    # must not reveal that.
    trust = release.post.trust * (is_declared or not (given and site.data.has_open_question))
    post = dataclasses.replace(
        release.post,
        domain=site.name,
        attempt=int(bool(given)),
        version=__version__,
        lipschitz=lipschitz.constant(network, release.model, release.task.shape, whole),
        noise=float(f"{release.post.noise:.3g}"),
        samples=round(release.samples) if release.post.class_prior else 0,
        trust=trust,
        trusted=trust >= site.settings.trust.threshold,
    )
    guarantee = dataclasses.replace(
        guarantee,
        statistics={name: round(share, 4) for name, share in spending.spent.items()},
        samples=round(release.samples),
        expected_range=[float(f"{end:.3g}") for end in release.expected_range or ()],
    )
    origin = given.origin or given.post if given and not site.labelled else None
    task = public_facts.without_unused_headings(release.task, site.settings)
    packet = Packet(guarantee, _config(site), task, post, release.model, release.profile, origin)
    own = None if release.own_accuracy is None else round(100 * release.own_accuracy, 2)
    return Draft(packet, key(site), _names_digest(site), own, release.own_rmse)


def _pooled(site: Site) -> Packet:
    """The labelled sites' packets, pooled into the one on which an unlabelled site's builds.

    The site's own rows play no part in the pooling.
    """
    first = site.packets.given[0]
    labelled = [own for own in site.packets.given if own.profile and not own.origin]
    labelled = [own for own in labelled if pool.is_poolable(first.task, own.task)]
    twice = pool.repeated(labelled, site.name, uses_own_labels=False)
    labelled = [own for own in labelled if own.site not in twice]
    if len(labelled) < 2 or not consortium.may_pool(site.methods):
        return first
    no_rows, frame = np.zeros((0, *first.task.shape)), pool.Contribution.of(first).given
    made, _ = pool.pooled([*map(pool.Contribution.of, labelled)], no_rows, frame)
    if made is None:
        return first
    return dataclasses.replace(
        first, post=made.post, model=made.model, profile=made.profile, origin=None
    )


def automatic_rho(task: Task, delta: float) -> float:
    is_table = task.frontend == "table"
    columns = histograms.columns_of(task)[0] if is_table else math.prod(task.shape)
    return min(NATS_A_COLUMN * (columns + 1), budget.rho_of(LARGEST_AUTOMATIC, delta))


def _config(site: Site) -> dict[str, Any]:
    encoder = networks.encoder_name(site.settings, site.task)
    return public_facts.config(site.settings, site.task, Path(encoder).name, site.methods.moves)
