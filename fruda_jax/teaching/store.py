"""The stages in which a site's model was taught with its own labels.

They lie in nodes/NAME/taught/, apart from the protocol's attempts, and never leave the node. Stage
N is a checkpoint N/ and, written last, N.json. Stage 0 is the model that the run left.
"""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fruda_jax import __version__
from fruda_jax.config.schema import Settings
from fruda_jax.runs import loader, verdict
from fruda_jax.runs.checkpoints import Checkpoints
from fruda_jax.runs.files import read_json, write_json
from fruda_jax.runs.loader import Finished
from fruda_jax.runs.results import DETAILS, FURTHER, OF_NUMBERS, means
from fruda_jax.runs.workdir import Workdir
from fruda_jax.runtime.errors import UserError
from fruda_jax.teaching.learner import Guesses

FORMAT = 4  # 2 adds the prior and new classes, 3 numbers and digests, and 4 the guesses


@dataclass(frozen=True)
class Stage:
    number: int
    base: int  # the attempt whose model was taught
    rows: list[int]  # all labelled rows so far; training samples count first, then test samples
    labels: list[Any]  # indices into Task.classes, or numbers
    asked: list[int]  # the rows of the sheets that the labels answer, with any left blank
    outcome: dict[str, Any]  # figures that replace the target's own in results.json
    accuracy_before: float | None  # of stage 0, on the samples that are still scored
    version: str = __version__
    prior: list[float] | None = None  # the site's known class shares
    new_classes: list[str] = dataclasses.field(default_factory=list)
    mean: float | None = None  # the site's known mean label
    digests: list[str] = dataclasses.field(default_factory=list)  # of the rows' samples, as read
    guesses: Guesses | None = None


def folder(workdir: Workdir, domain: str) -> Path:
    return workdir.node(domain) / "taught"


def count(workdir: Workdir, domain: str) -> int:
    names = [path.stem for path in folder(workdir, domain).glob("*.json")]
    return max((int(name) for name in names if name.isdecimal()), default=0)


def read(workdir: Workdir, domain: str, number: int | None = None) -> Stage | None:
    """The latest stage, unless a number is given. None for stage 0."""
    last = count(workdir, domain)
    number = last if number is None else number
    if not 0 <= number <= last:
        raise UserError(f"'{domain}' has no taught stage {number}. Choose from 0 to {last}.")
    if not number:
        return None
    path = folder(workdir, domain) / f"{number}.json"
    stored = read_json(path)
    if not isinstance(stored, dict) or stored.pop("format", None) not in (1, 2, 3, FORMAT):
        raise UserError(f"{path} is not in a format that this version reads. Upgrade fruda_jax.")
    guesses = stored.pop("guesses", None)
    return Stage(prior=stored.pop("mix", None), guesses=guesses and Guesses(**guesses), **stored)


def write(workdir: Workdir, domain: str, stage: Stage) -> None:
    path = folder(workdir, domain) / f"{stage.number}.json"
    stored = dataclasses.asdict(stage) | {"guesses": stage.guesses and stage.guesses._asdict()}
    write_json(path, {"format": FORMAT, "mix": stored.pop("prior"), **stored})


def finished(workdir: Workdir, settings: Settings, domain: str, stage: int | None) -> Finished:
    """The model of a taught stage; by default of the latest."""
    chosen = read(workdir, domain, stage)
    if chosen is None:
        return loader.untaught(workdir, settings, domain)
    checkpoints = Checkpoints(folder(workdir, domain))
    if (record := checkpoints.records().get(chosen.number)) is None:
        raise UserError(
            f"{checkpoints.folder / str(chosen.number)} is missing or damaged. Run teach again "
            "with the same labels, or choose an earlier model with --stage."
        )
    return Finished(checkpoints.model(chosen.number), record, checkpoints.extras(chosen.number))


def with_taught(results: dict[str, Any], workdir: Workdir) -> dict[str, Any]:
    """The results, in which each taught target has its latest model's figures."""
    targets = [_target(target, read(workdir, target["name"])) for target in results["targets"]]
    # The source's own figures stay, as the targets are compared with them.
    if stage := read(workdir, results["source"]["name"]):
        joined = {key: own for key, own in stage.outcome.items() if key in ("pool", "joined")}
        results = results | {"source": results["source"] | joined}
    if targets == results["targets"]:
        return results
    keys = "accuracy", "balanced_accuracy", "expected_accuracy", *FURTHER, *OF_NUMBERS
    known = [key for key in keys if f"mean_{key}" in results]
    return results | means(targets, known) | {"targets": targets}


def _target(target: dict[str, Any], stage: Stage | None) -> dict[str, Any]:
    if stage is None:
        return target
    taught: dict[str, Any] = {
        "labels": len(stage.rows),
        "asked": len(set(stage.rows) & set(stage.asked)),
        "rounds": stage.number,
        "accuracy_before": stage.accuracy_before,
    }
    taught |= {k: v for k, v in {"mix": stage.prior, "new_classes": stage.new_classes}.items() if v}
    taught |= {} if stage.mean is None else {"mean": stage.mean}
    taught |= {"model_labelled": len(stage.guesses.rows)} if stage.guesses else {}
    # A stage of format 1 has none of these, and one of version 0.7 none of the last two.
    stale: dict[str, Any] = dict.fromkeys([*FURTHER, "recall", "effective_samples"])
    stale |= {key: [] for key in DETAILS}
    stale |= {"assumed_rates": [], "verdict": None}
    target = target | {k: v for k, v in stale.items() if k in target} | stage.outcome
    return target | verdict.of_site(target).stored() | {"taught": taught}
