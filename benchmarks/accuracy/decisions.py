"""Scores the predicted risks, their ranking and the decision thresholds on the two-class tables.

    python -m benchmarks.accuracy.decisions [--seed=1] [SET ...]

Each target is scored unaided, with a known class prior (the mix), and with the labels that it asks
for. The prior is the site's true one, to two decimals. Each set's first domain is the source.
"""

import argparse
import json
import logging
import warnings
from collections.abc import Iterator

import numpy as np
from sklearn.linear_model import LogisticRegressionCV
from sklearn.metrics import log_loss
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks import common
from benchmarks.accuracy import suite
from fruda_jax import DataWarning
from fruda_jax.algorithms.estimation import cuts
from fruda_jax.data.readers import open_reader
from fruda_jax.protocol import inference
from fruda_jax.runs.workdir import Workdir
from fruda_jax.teaching import stages
from fruda_jax.teaching.learner import Labels
from fruda_jax.teaching.samples import open_samples

TWO_CLASSES = ["heart", "adult", "defects", "wine", "stroke"]
TWO_CLASSES += ["breast", "indo", "hotels", "bank", "microbiome"]
MORE_CLASSES = ["gas_drift", "eeg"]
SENSITIVITY, NONE = 0.8, Labels({}, [])
COLUMNS = (
    *("accuracy", "with the mix", "gain of 20 labels", "log loss", "logistic regression's"),
    *("with the mix", "after 50 labels", "AUC", "error of expected_auc", "miss of the cut"),
    *("with the mix", "rare cases among 20 asked", "among 20 at random"),
)


def scored(probabilities: np.ndarray, truth: np.ndarray, rare: int) -> tuple[float, float, float]:
    """Returns the accuracy, the log loss, and the points by which a cut misses SENSITIVITY."""
    cut = cuts.choose("", probabilities[:, rare], "sensitivity", SENSITIVITY)
    found = cut.labels(probabilities, rare)[truth == rare] == rare
    shares = probabilities / probabilities.sum(axis=1, keepdims=True, dtype=float)
    loss = log_loss(truth, shares, labels=range(shares.shape[1]))
    miss = 100 * abs(found.mean() - SENSITIVITY) if len(found) else np.nan
    return 100 * np.mean(probabilities.argmax(axis=1) == truth), loss, miss


def sites(workdir: Workdir) -> Iterator[list[float]]:
    (settings, task), results = workdir.stored(), workdir.read("results.json")
    source = open_reader(settings.data, settings.seed).domain(settings.names[0], task)
    plain = make_pipeline(
        StandardScaler(), LogisticRegressionCV(Cs=5, cv=3, scoring="neg_log_loss")
    )
    plain.fit(source.train[np.arange(len(source.train))], source.train_labels)
    rare = int(np.bincount(source.train_labels).argmin())
    for target in results["targets"]:
        own = open_samples(workdir, settings, task, target["name"], None)
        learner, rows = stages.learner_of(workdir, own), np.array(sorted(own.labels_in_files))
        truth, samples = np.array([own.labels_in_files[row] for row in rows]), own.samples[rows]
        prior = (np.bincount(truth, minlength=len(task.classes)) / len(truth)).round(2)
        asked = learner.ask(50, NONE).tolist()
        models = [
            learner.model,
            learner.learn({}, NONE._replace(prior=(prior / prior.sum()).tolist())).model,
        ]
        models += [
            learner.learn({r: own.labels_in_files[r] for r in asked[:n]}, NONE).model
            for n in (20, 50)
        ]
        found = [inference.probabilities(learner.network, model, samples) for model in models]
        alone, mixed = scored(found[0], truth, rare), scored(found[1], truth, rare)
        rest20, rest50 = (~np.isin(rows, asked[:count]) for count in (20, 50))
        gain = np.subtract(*(scored(found[at][rest20], truth[rest20], rare)[0] for at in (2, 0)))
        yield [
            *(
                alone[0],
                mixed[0],
                gain,
                alone[1],
                scored(plain.predict_proba(samples), truth, rare)[1],
            ),
            *(mixed[1], scored(found[3][rest50], truth[rest50], rare)[1], target["auc"]),
            *(abs(target["expected_auc"] - target["auc"]), alone[2], mixed[2]),
            *(float(np.sum(truth[~rest20] == rare)), 20 * np.mean(truth == rare)),
        ]


def main() -> None:
    flags = suite.parser(__doc__).parse_args()
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore", DataWarning)
    warnings.simplefilter("ignore", FutureWarning)  # about scikit-learn's changing defaults
    common.heading("set", *COLUMNS)
    means = {}
    for name in flags.sets or [*TWO_CLASSES, *MORE_CLASSES]:
        (folder,) = (
            s
            for s in suite.SUITES
            if name in json.loads((flags.data / s / "suite.json").read_text())["sets"]
        )
        (case,) = suite.cases(argparse.Namespace(**vars(flags) | {"suite": folder, "sets": [name]}))
        suite.run(flags, case, {})
        workdir = Workdir(flags.workdir / f"seed={flags.seed}" / name / case.domains[0])
        means[name] = np.nanmean([*sites(workdir)], axis=0)
        common.row(name, *(f"{value:.3g}" for value in means[name]))
    if two := [row for name, row in means.items() if name in TWO_CLASSES]:
        common.row("mean, two classes", *(f"{value:.3g}" for value in np.mean(two, axis=0)))


if __name__ == "__main__":
    main()
