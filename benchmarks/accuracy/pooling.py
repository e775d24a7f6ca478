"""Scores pooling in consortia where every site has a few labels, and all exchange packets once.

    python -m benchmarks.accuracy.pooling [--epsilon=8] [--seeds=2] [SET ...]
    python -m benchmarks.accuracy.pooling --time

Each site has 150 labelled rows, or half of its rows if that is fewer, and is scored on the rest.
A member uses its own labels too, and a newcomer does not. "Alone" is the site's own model, and "one
site" the mean over the other sites' packets, each taken by itself. "Pooled rows" is our own model
on all labelled rows, which for a newcomer are those of the others. Under noise, a table's sites
share the codebook that `inspect` drafts from all their rows.

Classification is scored by the AUC, and regression by the RMSE over the labels' standard deviation.
"""

import json
import logging
import shutil
import time
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import fruda_jax
from benchmarks import common
from fruda_jax.data.codebook import draft
from fruda_jax.data.layout.places import places_of
from fruda_jax.data.readers import ArrayReader, open_reader
from fruda_jax.data.settings import DataSettings
from fruda_jax.runtime.compile_cache import keep_compiled_programs

TABLES = "heart", "adult", "defects", "stroke", "bank", "gusto", "fracture", "gvhd"
SUITES = "sites", "more_sites", "consortia", "photos", "regression", "survival"
LABELLED = 150
Sites = dict[str, fruda_jax.ArrayData]


def described(data: Path, name: str) -> tuple[Path, list[str], dict[str, Any]]:
    """Returns a data set's folder, its sites, and the settings that it needs."""
    for suite in SUITES:
        if known := json.loads((data / suite / "suite.json").read_text())["sets"].get(name):
            fields: dict[str, Any] = {"data.task": "regression"} if suite == "regression" else {}
            if "horizon" in known:
                fields = {"data.time_column": "time", "data.horizon": known["horizon"]}
            return data / suite / name, known["domains"].split(","), fields
    raise SystemExit(f"there is no set '{name}'")


def parted(root: Path, names: list[str], fields: dict[str, Any], seed: int) -> Sites:
    """Splits each site at random into its labelled rows and the rows on which it is scored.

    CSV tables stay as they are written. Other data is taken as its front end gives it.
    """
    paths = [places_of(root, name, DataSettings())[0] for name in names]
    settings = common.settings("folders", fields | {"data.root": root, "domains": ",".join(names)})
    reader = open_reader(settings.data, 0)
    task, sites = reader.task(names[0]), {}
    for at, (name, path) in enumerate(zip(names, paths, strict=True)):
        if task.frontend == "table" and path.suffix == ".csv":
            inputs, labels = pd.read_csv(path), None
        else:
            own = reader.domain(name, task)
            inputs = np.vstack([part[np.arange(len(part))] for part in (own.train, own.test)])
            labels = np.append(own.train_labels, own.test_labels)
        order = np.random.default_rng([seed, at]).permutation(len(inputs))
        halves = np.split(order, [min(LABELLED, len(order) // 2)])
        parts = (
            (inputs.iloc[rows], None) if labels is None else (inputs[rows], labels[rows])
            for rows in halves
        )
        sites[name] = fruda_jax.ArrayData(*(own for part in parts for own in part))
    return sites


def together(sites: list[fruda_jax.ArrayData], scored: fruda_jax.ArrayData) -> fruda_jax.ArrayData:
    if scored.labels is None:
        return fruda_jax.ArrayData(
            pd.concat([own.inputs for own in sites]), None, scored.test_inputs
        )
    inputs, labels = (
        np.concatenate([getattr(own, key) for own in sites]) for key in ("inputs", "labels")
    )
    return fruda_jax.ArrayData(inputs, labels, scored.test_inputs, scored.test_labels)


def codebook_of(sites: Sites, fields: dict[str, Any], path: Path) -> dict[str, Any]:
    if next(iter(sites.values())).labels is not None:
        return {}
    if not path.exists():
        rows = pd.concat([part for own in sites.values() for part in (own.inputs, own.test_inputs)])
        settings = common.settings("folders", fields | {"domains": "all,any"})
        reader = ArrayReader({"all": rows}, settings.data, 0)
        draft.write(draft.drafted(reader, "all", reader.task("all")), path)
    return {"data.codebook": path}


def figures(site: dict[str, Any]) -> list[float]:
    """Returns the AUC, log loss and accuracy; or for regression, the relative RMSE three times."""
    if site.get("rmse") is not None:
        return [site["rmse"] / site["rmse_of_mean"]] * 3
    return [np.nan if site[key] is None else site[key] for key in ("auc", "log_loss", "accuracy")]


def measured(folder: Path, sites: Sites, fields: dict[str, Any], epsilon: str) -> dict[str, list]:
    folder.mkdir(parents=True, exist_ok=True)
    exact, found, packets = fields | {"privacy.epsilon": "none"}, defaultdict(list), {}
    if epsilon != "none":
        fields = fields | codebook_of(sites, fields, folder / "codebook.json")

    def trained(name: str, data: Any, given: dict[str, Any]) -> list[float]:
        path = folder / name
        return figures(
            fruda_jax.share_model(
                path, f"{path}.json", data=data, site=name.split(".")[0], overrides=given
            )["source"]
        )

    def adapted(name: str, files: list[Path], **given: Any) -> dict[str, Any]:
        shutil.rmtree(path := folder / "adapted", ignore_errors=True)
        return fruda_jax.adapt_model(path, files, data=sites[name], site=name, overrides=given)[
            "targets"
        ][0]

    for name, data in sites.items():
        try:
            trained(own := f"{name}.{epsilon}", data, fields | {"privacy.epsilon": epsilon})
            packets[name] = folder / f"{own}.json"
        except fruda_jax.UserError as error:  # the site may have one class, or drown in the noise
            print(f"{folder.name}: {error}")
    for name in packets:
        others = [path for other, path in packets.items() if other != name]
        rest = [data for other, data in sites.items() if other != name]
        found["alone"].append(trained(f"{name}.none", sites[name], exact))
        found["member"].append(figures(member := adapted(name, others, use_target_labels=True)))
        found["pooled rows"].append(
            trained(f"{name}.all", together([sites[name], *rest], sites[name]), exact)
        )
        found["one site"].append(
            np.mean([figures(adapted(name, [own])) for own in others[:3]], axis=0)
        )
        found["newcomer"].append(figures(newcomer := adapted(name, others)))
        found["others' rows"].append(trained(f"{name}.rest", together(rest, sites[name]), exact))
        found["% named"].append(
            [
                100
                * np.mean([bool(own["left_out"]) for own in newcomer["pool"] or [{"left_out": ""}]])
            ]
            * 3
        )
        for kind, site in ("member", member), ("newcomer", newcomer):
            if ends := site["expected_range"]:
                found[f"% in range, {kind}"].append(
                    [100 * (ends[0] <= site["accuracy"] <= ends[1])] * 3
                )
    return found


def timed(flags: Any) -> None:
    """Times a newcomer's `adapt` from 10 and 100 packets, each made from 200 rows of `gusto`.

    The first run at each count is left out, as it compiles.
    """
    root, names, _ = described(flags.data, "gusto")
    rows = pd.concat([pd.read_csv(root / f"{name}.csv") for name in names]).sample(
        frac=1, random_state=0
    )
    packets = [flags.workdir / "timed" / f"{at}.json" for at in range(100)]
    for at, packet in enumerate(packets):
        own, given = rows[200 * at : 200 * at + 200], {"privacy.epsilon": "none"}
        if not packet.exists():
            fruda_jax.share_model(
                packet.with_suffix(""), packet, data=own, site=str(at), overrides=given
            )
    common.heading("packets", "seconds")
    seconds = defaultdict(list)
    for count in [10, 100] * 4:
        shutil.rmtree(path := flags.workdir / "timed" / "adapted", ignore_errors=True)
        start = time.perf_counter()
        fruda_jax.adapt_model(path, packets[:count], data=rows[-1000:])
        seconds[count].append(time.perf_counter() - start)
    for count, own in seconds.items():
        common.row(count, common.median_and_range(own[1:]))


def main() -> None:
    parser = common.parser(__doc__, "pooling")
    parser.add_argument("sets", nargs="*", help=f"default: {', '.join(TABLES)}")
    parser.add_argument("--epsilon", default="none")
    parser.add_argument("--seeds", type=int, default=2, help="of the split, from --first-seed on")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--time", action="store_true", help="of `adapt`, with 10 and 100 packets")
    flags = parser.parse_args()
    keep_compiled_programs()
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    if flags.time:
        return timed(flags)

    rows: dict[str, dict[str, np.ndarray]] = {}
    for name in flags.sets or TABLES:
        (root, names, fields), found = described(flags.data, name), defaultdict(list)
        for seed in range(flags.first_seed, flags.first_seed + flags.seeds):
            folder, sites = flags.workdir / f"{name}-{seed}", parted(root, names, fields, seed)
            for column, values in measured(folder, sites, fields, flags.epsilon).items():
                found[column] += values
        rows[name] = {column: np.nanmean(values, axis=0) for column, values in found.items()}
    rows["mean"] = {
        key: np.mean([own.get(key, [np.nan] * 3) for own in rows.values()], axis=0)
        for key in rows[name]
    }
    for at, title in enumerate(["AUC or error", "log loss", "accuracy"]):
        columns = [key for key in rows["mean"] if not (at and "%" in key)]
        common.heading(title, *columns)
        for name, own in rows.items():
            common.row(name, *(f"{own[key][at]:.3g}" if key in own else "" for key in columns))


if __name__ == "__main__":
    main()
