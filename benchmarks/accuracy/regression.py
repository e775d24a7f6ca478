"""Scores regression on real data sets: adapted, taught, under noise, and against other methods.

    python -m benchmarks.accuracy.regression [--every-source] [--epsilon auto] [--peers]

Figures are the RMSE over the standard deviation of the target's labels, as a mean over the
targets. Every target sample is scored. The other methods (--peers) need
`pip install skada diPLSlib "scikit-learn<1.8" "numpy<2.4"`.
"""

import json
import logging
import shutil
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np

import fruda_jax
from benchmarks import common
from fruda_jax.data.readers import open_reader
from fruda_jax.protocol.source import work_out_task

ASKED = 20
Figures = dict[str, list[float]]  # by column of the table, a value for each target


def measured(root: Path, name: str, fields: dict, teaches: bool) -> Figures:
    results, found = common.run(root, name, "folders", fields), defaultdict(list)
    for target in results["targets"]:
        spread = target["rmse_of_mean"]
        is_trusted = target["hops"][target["hop_used"]]["trusted"]  # trust without labels
        found["unadapted"].append(target["rmse_unadapted"] / spread)
        found["fruda_jax"].append(target["rmse"] / spread)
        found["expected"].append(target["expected_rmse"] / spread)
        found["% trusted"].append(100 * is_trusted)
        found["% in range, if trusted"] += [target["coverage"]] * is_trusted
        if teaches:
            for teaching, (rmse, coverage) in taught(root / name, fields, target["name"]).items():
                found[teaching].append(rmse)
                found[f"% in range, {teaching}"].append(coverage)
    return found


def taught(workdir: Path, fields: dict, site: str) -> dict[str, tuple[float, float]]:
    """Returns a site's relative RMSE and coverage when taught its mean, or ASKED labels.

    The taught rows are not scored.
    """
    domain = domains(fields)[site]
    names = domain.train_names[np.arange(len(domain.train))].tolist()
    truth, found = dict(zip(names, domain.train_labels.tolist(), strict=True)), {}
    for teaching in "with the mean", f"with {ASKED} labels":
        model = fruda_jax.load_model(workdir, site)
        if "mean" in teaching:
            model.teach(mean=domain.train_labels.mean())
        else:
            model.teach({name: truth[name] for name in model.ask(ASKED)})
        targets = json.loads((workdir / "results.json").read_text())["targets"]
        target = next(target for target in targets if target["name"] == site)
        found[teaching] = target["rmse"] / target["rmse_of_mean"], target["coverage"]
        shutil.rmtree(workdir / "nodes" / site / "taught")
    return found


def domains(fields: dict) -> dict:
    settings = common.settings("folders", fields)
    reader = open_reader(settings.data, settings.seed)
    task = work_out_task(settings.names[0], reader)
    return {name: reader.domain(name, task) for name in settings.names}


def of_peers(fields: dict) -> Figures:
    from benchmarks.accuracy import regression_peers  # only it needs skada and diPLSlib

    arrays = [(d.train[np.arange(len(d.train))], d.train_labels) for d in domains(fields).values()]
    return regression_peers.errors(*arrays)


def main() -> None:
    parser = common.parser(__doc__, "regression")
    parser.add_argument("--sets", default="", help="separated by commas; default: all")
    parser.add_argument("--every-source", action="store_true", help="each domain in turn")
    parser.add_argument("--epsilon", default="none")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--peers", action="store_true")
    flags = parser.parse_args()
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore", fruda_jax.DataWarning)

    sets = json.loads((flags.data / "regression" / "suite.json").read_text())["sets"]
    rows: dict[str, dict[str, float]] = {}
    for name in flags.sets.split(",") if flags.sets else sets:
        sites, found = sets[name]["domains"].split(","), defaultdict(list)
        for source in sites if flags.every_source else sites[:1]:
            fields = {
                "data.root": str(flags.data / "regression" / name),
                "domains": ",".join(sorted(sites, key=lambda site: site != source)),
                "data.task": "regression",  # gasdrift's few levels would pass for classes
                "data.test_fraction": 0.0,
                "privacy.epsilon": flags.epsilon,
                "seed": flags.seed,
            }
            run = f"{name}-{source}-{flags.epsilon}-{flags.seed}"
            own = measured(flags.workdir, run, fields, teaches=not flags.peers)
            for column, values in (own | (of_peers(fields) if flags.peers else {})).items():
                found[column] += values
        rows[name] = {column: np.mean(values or np.nan) for column, values in found.items()}
        if len(rows) == 1:
            common.heading("set", *rows[name])
        common.row(name, *rows[name].values())
    columns = {column: [row[column] for row in rows.values()] for column in rows[name]}
    means = [np.nanmean(v) if "%" in c else np.exp(np.log(v).mean()) for c, v in columns.items()]
    common.row("geometric mean; mean of %", *(f"{mean:.3g}" for mean in means))


if __name__ == "__main__":
    main()
