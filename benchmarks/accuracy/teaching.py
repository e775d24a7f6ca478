"""Measures the accuracy that twenty labels add to the targets of finished workdirs.

It also checks whether the expected range then contains the accuracy. Labels come from the targets'
files, and the other training samples are scored. No workdir is changed. Seed 0 is what a user gets;
any other seed offers `ask` a random four fifths of each site.
"""

import argparse
import collections
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LogisticRegression

from benchmarks import common
from fruda_jax.data.rows import Subset
from fruda_jax.models.network import classify
from fruda_jax.protocol import inference
from fruda_jax.runs.workdir import Workdir
from fruda_jax.runtime.compile_cache import keep_compiled_programs
from fruda_jax.teaching import stages
from fruda_jax.teaching.class_learner import ClassLearner
from fruda_jax.teaching.learner import ActiveLearner, Labels
from fruda_jax.teaching.samples import open_samples

MOST_SCORED = 8192
NONE = Labels({}, [])


class Trial(NamedTuple):
    """The figures from teaching one site with one choice of labels, in %."""

    before: float  # the accuracy with no labels
    alone: float  # the accuracy of `labels_alone`
    after: float  # the accuracy once taught
    holds: float  # 100 if the expected range contains `after`, else 0
    error: float  # the absolute error of the expected accuracy
    width_before: float  # the width of the expected range with no labels
    width: float


def choices(
    learner: ActiveLearner, probabilities: np.ndarray, truth: np.ndarray, count: int, seed: int
) -> dict[str, np.ndarray]:
    shuffled = np.random.default_rng(seed).permutation(len(truth))
    right = probabilities.argmax(axis=1) == truth
    by_confidence, sheet = np.argsort(probabilities.max(axis=1)), learner.ask(2 * count, NONE)
    orders = {
        "asked": sheet,
        "asked, every other one filled in": sheet[:count:2],
        "asked, mistakes left open": sheet[right[sheet]],
        "at random": shuffled,
        "the surest": by_confidence[::-1],
        "the least sure": by_confidence,
        "only right predictions": shuffled[right[shuffled]],
        "only mistakes": shuffled[~right[shuffled]],
        "only one class": shuffled[truth[shuffled] == truth[shuffled[0]]],
    }
    return {name: rows[:count] for name, rows in orders.items() if len(rows)}


def labels_alone(features: np.ndarray, rows: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Returns the predictions of a logistic regression that is fitted to the labelled rows alone.

    It uses the model's own features, scaled to a mean variance of one.
    """
    scaled = (features - features.mean(axis=0)) / np.sqrt(features.var(axis=0).mean())
    model = LogisticRegression(max_iter=1000) if len(set(labels)) > 1 else DummyClassifier()
    return model.fit(scaled[rows], labels).predict(scaled)


def trials(workdir: Workdir, name: str, flags: argparse.Namespace) -> Iterator[tuple[str, Trial]]:
    own = open_samples(workdir, *workdir.stored(), name, None)
    whole = stages.learner_of(workdir, own)
    for seed in flags.seeds:
        rows = np.array(sorted(own.labels_in_files))[:MOST_SCORED]
        rows = np.random.default_rng(seed).permutation(rows) if seed else rows
        truth, samples = np.array([own.labels_in_files[r] for r in rows]), Subset(own.samples, rows)
        offered = len(rows) * (4 if seed else 5) // 5
        learner = ClassLearner(
            whole.settings, whole.network, whole.model, whole.record, samples, offered, whole.start
        )
        features, before = inference.infer(learner.network, learner.model, samples)
        for how, chosen in choices(learner, before, truth, flags.count, seed).items():
            if how != "asked" and (seed or not flags.picked):
                continue
            taught = learner.learn(dict(zip(chosen.tolist(), truth[chosen], strict=True)), NONE)
            guesses = [
                before.argmax(axis=1),
                labels_alone(features, chosen, truth[chosen]),
                np.argmax(classify(taught.model.classifier, features), axis=1),
            ]
            scores = [100 * np.delete(guess == truth, chosen).mean() for guess in guesses]
            low, high = taught.record.expected_range
            error = abs(taught.record.expected_accuracy - scores[2])
            width_before = np.ptp(learner.record.expected_range or np.nan)
            holds = 100.0 * (low <= scores[2] <= high)
            yield how, Trial(*scores, holds, error, width_before, high - low)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("workdirs", nargs="+", type=Path)
    add("--domain", help="only this target")
    add("--count", type=int, default=20)
    add("--seeds", type=lambda text: [int(seed) for seed in text.split(",")], default=[0])
    add("--picked", action="store_true", help="also try labels that were not asked for")
    flags = parser.parse_args()
    keep_compiled_programs()
    logging.disable(logging.WARNING)

    columns = "no labels", "labels alone", "taught", "range holds", "error", "width before", "width"
    common.heading("workdir", *columns)
    means, by_choice = [], collections.defaultdict(list)
    for workdir in map(Workdir, flags.workdirs):
        names = [flags.domain] if flags.domain else workdir.stored()[0].names[1:]
        found = [trial for name in names for trial in trials(workdir, name, flags)]
        for how, trial in found:
            by_choice[how].append(trial)
        means.append(np.mean([trial for how, trial in found if how == "asked"], axis=0))
        common.row(workdir.path.name, *means[-1])
    common.row("mean of the workdirs", *np.mean(means, axis=0))
    print()
    common.heading("labels", "trials", *columns)
    for how, each in by_choice.items():
        common.row(how, len(each), *np.mean(each, axis=0))


if __name__ == "__main__":
    main()
