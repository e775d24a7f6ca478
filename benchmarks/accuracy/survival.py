"""Scores the predicted risk of an event by a horizon, on real cohorts with censored follow-up.

    python -m benchmarks.accuracy.survival [--every-source] [--epsilon=3 --draws=3] [SET ...]

Figures are means over the targets, whose every row is scored, with weights for censoring. The Brier
score is divided by that of the site's own Kaplan-Meier risk. With --epsilon, each target adapts by
file from a packet that is made with the codebook that `inspect` drafts, unedited.
"""

import json
import logging
import shutil
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.linear_model import LogisticRegressionCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import fruda_jax
from benchmarks import common
from fruda_jax.algorithms.estimation import roc
from fruda_jax.data.codebook import draft
from fruda_jax.data.readers import open_reader
from fruda_jax.protocol.splits import split
from fruda_jax.runtime.compile_cache import keep_compiled_programs

Figures = dict[str, list[float]]  # by column of the table, a value for each target


def measured(root: Path, name: str, fields: dict[str, Any]) -> Figures:
    results, found = common.run(root, name, "folders", fields), defaultdict(list)
    for target in results["targets"]:
        (frozen, _), site = target["validation_unadapted"], target["name"]
        found["AUC, unadapted"].append(frozen["auc"])
        found["AUC"].append(target["auc"])
        found["Brier"].append(target["brier"] / target["brier_of_mix"])
        rate = round(target["validation"][0]["share"], 2)
        fruda_jax.load_model(root / name, site).teach(mix={"event": rate})
        taught = json.loads((root / name / "results.json").read_text())["targets"]
        own = next(each for each in taught if each["name"] == site)
        found["Brier, with the rate"].append(own["brier"] / own["brier_of_mix"])
        found["% in question"].append(100 * (target["verdict"] == "open question"))
        shutil.rmtree(root / name / "nodes" / site / "taught")
    return found


def of_logistic_regression(fields: dict[str, Any]) -> Figures:
    """Scores scikit-learn's unadapted logistic regression, on our inputs and censoring weights."""
    settings, found = common.settings("folders", fields), defaultdict(list)
    reader = open_reader(settings.data, settings.seed)
    task = reader.task(settings.names[0])
    source, *targets = (
        split(reader.domain(name, task), 0, "test", False).training for name in settings.names
    )
    fit = LogisticRegressionCV(Cs=np.logspace(-4, 1, 11), scoring="neg_log_loss", max_iter=1000)
    model = make_pipeline(StandardScaler(), fit).fit(
        source.inputs[np.arange(len(source.labels))],
        source.labels == 0,
        logisticregressioncv__sample_weight=source.weights,
    )
    for own in targets:
        risks, cases = (
            model.predict_proba(own.inputs[np.arange(len(own.labels))])[:, 1],
            own.labels == 0,
        )
        rate = np.average(cases, weights=own.weights)
        found["its AUC"].append(100 * roc.auc(risks, cases.astype(float), own.weights))
        found["its Brier"].append(
            np.average((risks - cases) ** 2, weights=own.weights) / rate / (1 - rate)
        )
    return found


def under_noise(folder: Path, fields: dict[str, Any], epsilon: str, draws: int) -> Figures:
    settings, found = common.settings("folders", fields), defaultdict(list)
    (source, *targets), root = settings.names, Path(settings.data.root)
    if not (codebook := folder / "codebook.json").exists():
        folder.mkdir(parents=True, exist_ok=True)
        reader = open_reader(settings.data, settings.seed)
        draft.write(draft.drafted(reader, source, reader.task(source)), codebook)
    own = {k: v for k, v in fields.items() if k not in ("domains", "data.root")}
    own |= {"data.codebook": codebook, "privacy.epsilon": epsilon}
    for at in (folder / str(draw) for draw in range(draws)):
        fruda_jax.share_model(
            at / source, at / "packet.json", data=root / f"{source}.csv", overrides=own
        )
        for name in targets:
            results = fruda_jax.adapt_model(
                at / name, at / "packet.json", data=root / f"{name}.csv"
            )
            (target,) = results["targets"]
            found[f"AUC at {epsilon}"].append(target["auc"])
            found[f"Brier at {epsilon}"].append(target["brier"] / target["brier_of_mix"])
            found[f"% in question at {epsilon}"].append(
                100 * (target["verdict"] == "open question")
            )
    return found


def main() -> None:
    parser = common.parser(__doc__, "survival")
    parser.add_argument("sets", nargs="*", help="default: all")
    parser.add_argument("--every-source", action="store_true", help="each domain in turn")
    parser.add_argument("--epsilon", default="")
    parser.add_argument("--draws", type=int, default=3, help="of the noise")
    parser.add_argument("--seed", type=int, default=0)
    flags = parser.parse_args()
    keep_compiled_programs()
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")

    sets = json.loads((flags.data / "survival" / "suite.json").read_text())["sets"]
    rows: list[dict[str, float]] = []
    for name in flags.sets or sets:
        sites, found = sets[name]["domains"].split(","), defaultdict(list)
        for source in sites if flags.every_source else sites[:1]:
            fields = {
                "data.root": str(flags.data / "survival" / name),
                "domains": ",".join(sorted(sites, key=lambda site: site != source)),
                "data.time_column": "time",
                "data.horizon": sets[name]["horizon"],
                "data.test_fraction": 0.0,
                "seed": flags.seed,
            }
            run = f"{name}-{source}-{flags.seed}"
            own = measured(flags.workdir, run, fields) | of_logistic_regression(fields)
            if flags.epsilon:
                folder = flags.workdir / f"{run}-{flags.epsilon}"
                own |= under_noise(folder, fields, flags.epsilon, flags.draws)
            for column, values in own.items():
                found[column] += values
        rows.append({column: float(np.mean(values)) for column, values in found.items()})
        if len(rows) == 1:
            common.heading("set", *found)
        common.row(name, *(f"{value:.3g}" for value in rows[-1].values()))
    common.row("mean", *(f"{np.mean([row[column] for row in rows]):.3g}" for column in rows[0]))


if __name__ == "__main__":
    main()
