"""Can a peer that holds a sample tell, from what a site sends, whether the site has it too?

In each trial the source and a target get a random half of their domains, and run with the
defaults. The attacker is given the best case: both whole domains with their labels, and the other
trials to practise on. Each cell is the AUC (chance: 50) and the share of members that are found at
1% false alarms (chance: 1), in %, of the strongest variant of the attack.
"""

import collections
import dataclasses
import json
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks import common
from benchmarks.privacy import membership_attacks as attacks
from fruda_jax import load_model
from fruda_jax.algorithms.alignment import summaries
from fruda_jax.config.schema import Settings
from fruda_jax.data.domain import Domain, Reader, Task
from fruda_jax.data.readers import open_reader
from fruda_jax.lifecycle.runner import run_sites
from fruda_jax.network.job import Job
from fruda_jax.protocol import inference
from fruda_jax.runs.checkpoints import Checkpoints
from fruda_jax.runs.workdir import Workdir
from fruda_jax.runtime.compile_cache import keep_compiled_programs

MESSAGES = "model", "profile", "moments", "summary"
CONTROL_AUC = 85  # the AUC, in %, that each attack must reach in each positive control


class Case(NamedTuple):
    data: str
    pool: int = 2000  # the most samples of a domain that are used
    trials: int = 12
    control: bool = False  # a positive control: few samples with random labels, to be memorised


CASES = {
    "heart": Case("heart"),
    "adult": Case("adult"),
    "gas_drift": Case("gas_drift"),
    "sentences": Case("sentences"),
    "digits": Case("digits", trials=6),
    "control, text": Case("sentences", 80, control=True),
    "control, digits": Case("digits", 80, 6, control=True),
}


@dataclasses.dataclass
class Halves:
    """A reader that gives each site only the samples of its pool that are members in a trial."""

    agreed: Task
    pools: dict[str, Domain]
    members: dict[str, np.ndarray]

    def task(self, source: str) -> Task:
        return self.agreed

    def classes(self, name: str, task: Task) -> tuple[str, ...]:
        return task.classes

    def domain(self, name: str, task: Task) -> Domain:
        pool, rows = self.pools[name], np.flatnonzero(self.members[name])
        return rows_of(pool, rows, pool.train_labels[rows])


def rows_of(domain: Domain, rows: np.ndarray, labels: np.ndarray) -> Domain:
    samples = np.asarray(domain.train[rows])
    return Domain(domain.name, samples, samples, labels, labels, "", "")


def settings_of(case: Case, data: Path) -> Settings:
    if case.data == "digits":
        fields = {"domains": "0,30", "source.steps": 2500, "adapt.steps": 768}  # as for `folders`
        fields |= {"augment.enabled": False, "source.steps": 500} if case.control else {}
        return common.settings("rmnist:quick", fields)
    names = json.loads((data / "sites" / "suite.json").read_text())["sets"][case.data]["domains"]
    fields = {"data.root": data / "sites" / case.data, "data.test_fraction": 0}
    fields["domains"] = ",".join(names.split(",")[:2])
    if case.control:  # the default's penalty is validated, and so it memorises little
        fields |= {"model.encoder": "perceptron", "adapt.moves": "unchanged", "source.steps": 500}
    return common.settings("folders", fields)


def pool_of(reader: Reader, name: str, task: Task, case: Case, part: int) -> Domain:
    """Returns a domain's pool of candidate members, with shuffled labels in a control.

    Rotated domains hold the same digits, so each takes a different `part` of them.
    """
    domain, rng = reader.domain(name, task), np.random.default_rng(0)
    rows = np.roll(rng.permutation(len(domain.train)), part * case.pool)[: case.pool]
    labels = domain.train_labels[rows]
    return rows_of(domain, rows, rng.permutation(labels) if case.control else labels)


def halves(rng: np.random.Generator, trials: int, count: int) -> np.ndarray:
    """Returns a (trials, count) mask in which each sample is a member in half of the trials."""
    return rng.permuted(np.tile(np.arange(trials)[:, None] % 2 == 0, count), axis=0)


def attack(workdir: Path, source: str, pool: Domain, members: np.ndarray) -> dict[str, Any]:
    own, first = load_model(workdir, pool.name), load_model(workdir, source)
    features, predicted = inference.infer(own._network, own._model, pool.train)
    unadapted, before = inference.infer(first._network, first._model, pool.train)
    stored, labels = Checkpoints(Workdir(workdir).node(pool.name)), pool.train_labels
    scores = {
        "model": attacks.on_model(predicted, labels),
        "summary": attacks.on_summary(stored.records()[0].summary, unadapted),
        "moments": attacks.on_moments(summaries.moments(features[members]), features),
    }
    if pool.name != source:  # also attack the hop's change to the model that it began with
        scores["model"] += list(np.subtract(scores["model"], attacks.on_model(before, labels)))
        labels = predicted.argmax(axis=1)
    if profile := stored.profile(own._record.attempt):
        scores["profile"] = attacks.on_profile(profile, features, labels)
    return scores


def audit(label: str, data: Path) -> set[str]:
    """Prints a case's rows, and returns the kinds of message with an AUC below CONTROL_AUC."""
    case, rng = CASES[label], np.random.default_rng(0)
    settings = settings_of(case, data)
    reader, names = open_reader(settings.data, settings.seed), settings.names
    task = reader.task(names[0])
    pools = {name: pool_of(reader, name, task, case, part) for part, name in enumerate(names)}
    members = {name: halves(rng, case.trials, len(pool.train)) for name, pool in pools.items()}
    scores = collections.defaultdict(list)
    for trial in range(case.trials):
        chosen = {name: members[name][trial] for name in names}
        with tempfile.TemporaryDirectory() as folder:
            workdir = Workdir(Path(folder), scratch=True)
            run_sites(settings, Halves(task, pools, chosen), Job(), workdir)
            for name, pool in pools.items():
                for message, own in attack(Path(folder), names[0], pool, chosen[name]).items():
                    scores[name, message].append(own)

    withstood = set()
    for name, role in zip(names, ("source", "target"), strict=True):
        if case.control and role == "target":
            continue
        own = {kind: np.array(scores[name, kind]) for kind in MESSAGES if scores[name, kind]}
        found = {kind: attacks.strongest(own[kind], members[name]) for kind in own}
        decoy = halves(rng, *members[name].shape)
        found["decoy"] = max(attacks.strongest(values, decoy) for values in own.values())
        cells = (
            "{:.0f} / {:.0f}".format(*found[k]) if k in found else "-" for k in (*MESSAGES, "decoy")
        )
        common.row(label, role, round(members[name].sum() / case.trials), *cells)
        withstood |= {kind for kind in own if found[kind][0] < CONTROL_AUC}
    return withstood


def main() -> None:
    parser = common.parser(__doc__, "leakage")
    parser.add_argument("--case", choices=CASES, action="append")
    flags = parser.parse_args()
    keep_compiled_programs()
    common.heading("data", "site", "samples", *MESSAGES, "against a wrong list of members")
    for label in flags.case or CASES:
        if (withstood := audit(label, flags.data)) and CASES[label].control:
            raise SystemExit(f"'{label}' fails on {sorted(withstood)}, so nothing is shown.")


if __name__ == "__main__":
    main()
