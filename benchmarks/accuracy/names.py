"""Measures the accuracy that `teach --names` adds to the targets of finished workdirs.

It tries the true class names, and wrong or useless ones. True labels are for scoring alone, and no
workdir is changed. Under "unseen", SigLIP sees a third of the images, and only the rest are scored.
"""

import argparse
import collections
import functools
import logging
from pathlib import Path

import numpy as np

from benchmarks import common
from fruda_jax.models.network import classify
from fruda_jax.models.pretrained import SIGLIP, Checkpoint
from fruda_jax.runs.workdir import Workdir
from fruda_jax.runtime.compile_cache import keep_compiled_programs
from fruda_jax.teaching import captions, stages
from fruda_jax.teaching.labeller import MOST_IMAGES, Labeller
from fruda_jax.teaching.learner import Labels
from fruda_jax.teaching.samples import open_samples


@functools.cache
def labellers(classes: tuple[str, ...]) -> dict[str, Labeller]:
    names, rng = [captions.in_words(name) for name in classes], np.random.default_rng(0)
    first, second, *rest = names
    namings = {
        "true names": names,
        "two swapped": [second, first, *rest],
        "shuffled": rng.permutation(names).tolist(),
        "numbers": [str(number) for number in range(len(names))],
    }
    checkpoint = Checkpoint(SIGLIP, "")
    return {how: Labeller(checkpoint, [[name] for name in own]) for how, own in namings.items()}


def trials(workdir: Workdir, name: str) -> dict[str, tuple[float, float, bool]]:
    """Returns, for each naming of the classes, a site's accuracy before and after teaching.

    The third value says whether the expected range then contains the accuracy.
    """
    own = open_samples(workdir, *workdir.stored(), name, None)
    learner, found = stages.learner_of(workdir, own), {}
    rows, truth = np.array(sorted(own.labels_in_files.items())).T
    features, before = learner.infer(rows)
    cases = {how: (each, MOST_IMAGES) for how, each in labellers(own.classes).items()}
    cases["unseen"] = cases["true names"][0], min(own.training // 3, MOST_IMAGES)
    for how, (labeller, count) in cases.items():
        guesses = labeller.guesses(own, learner, count)
        model, record, *_ = learner.learn({}, Labels({}, [], guesses=guesses))
        scored = ~np.isin(rows, guesses.rows if guesses and how == "unseen" else [])
        outputs = before, classify(model.classifier, features, np)
        first, last = (100 * np.mean((y.argmax(axis=1) == truth)[scored]) for y in outputs)
        found[how] = first, last, record.expected_range[0] <= last <= record.expected_range[1]
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workdirs", nargs="+", type=Path)
    workdirs = map(Workdir, parser.parse_args().workdirs)
    keep_compiled_programs()
    logging.disable(logging.WARNING)
    by_naming = collections.defaultdict(list)
    common.heading("workdir", "untaught", "taught", "by target")
    for workdir in workdirs:
        sites = {name: trials(workdir, name) for name in workdir.stored()[0].names[1:]}
        for site in sites.values():
            for how, trial in site.items():
                by_naming[how].append(trial)
        true = {name: site["true names"][:2] for name, site in sites.items()}
        listed = ", ".join(f"{name}: {a:.1f} to {b:.1f}" for name, (a, b) in true.items())
        common.row("/".join(workdir.path.parts[-2:]), *np.mean([*true.values()], axis=0), listed)
    print()
    common.heading("names", "sites", "mean gain", "least gain", "the range holds")
    for how, each in by_naming.items():
        first, last, holds = np.transpose(each)
        common.row(how, len(each), np.mean(last - first), min(last - first), 100 * holds.mean())


if __name__ == "__main__":
    main()
