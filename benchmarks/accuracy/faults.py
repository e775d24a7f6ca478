"""Injects faults into predictive columns of real tables, and counts those that are caught.

    python -m benchmarks.accuracy.faults [--seeds=10] [SET ...]

A fault is another unit in all or some rows, a sentinel for missing values, other category codes, or
two swapped columns. Each seed draws a target site, one of the three columns that correlate most
with the source's labels, and a fault of each kind. Last, it prints what the mends cost on sites
with no injected fault. It needs pandas.
"""

import json
import logging
import shutil
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import fruda_jax
from benchmarks import common
from benchmarks.accuracy import suite
from fruda_jax.data import mends

SETS = "heart", "wine", "adult", "defects", "stroke", "breast", "hotels", "forest", "bank", "indo"
SETS += "gusto", "fracture", "warfarin"
FACTORS = 2.2046, 2.54, 10, 12, 18.016, 38.67, 88.42, 100, 1000
GAP_VALUES = -999, -99, -9, -1, 0, 999, 9999
Fault = Callable[[np.random.Generator, pd.Series], tuple[pd.Series, str]]


def unit(rng: np.random.Generator, column: pd.Series) -> tuple[pd.Series, str]:
    factor = rng.choice(FACTORS) ** rng.choice([-1, 1])
    return column * factor, f"times {factor:.4g}"


def two_units(rng: np.random.Generator, column: pd.Series) -> tuple[pd.Series, str]:
    values, how = unit(rng, column)
    return column.astype(float).mask(rng.random(len(column)) < 0.1, values), f"a tenth {how}"


def gap_value(rng: np.random.Generator, column: pd.Series) -> tuple[pd.Series, str]:
    value = rng.choice([v for v in GAP_VALUES if not column.min() <= v <= column.max()])
    return column.mask(rng.random(len(column)) < rng.uniform(0.05, 0.3), value), f"gaps as {value}"


def recoding(rng: np.random.Generator, column: pd.Series) -> tuple[pd.Series, str]:
    codes = sorted(column.dropna().unique())
    forms: dict[str, list[Any]] = {"renamed": [f"level {at}" for at in range(len(codes))]}
    if pd.api.types.is_numeric_dtype(column):
        shifted = [code + 1 for code in codes]
        forms = {"shifted": shifted, "reversed": codes[::-1], "shifted, reversed": shifted[::-1]}
    form = rng.choice(list(forms))
    return column.map(dict(zip(codes, forms[form], strict=True))), form


def read(path: Path) -> pd.DataFrame:
    """Reads a CSV file with Yes and No as 1 and 0, as the package reads them."""
    table = pd.read_csv(path, true_values=["Yes"], false_values=["No"])
    return table.astype(dict.fromkeys(table.select_dtypes(bool), int))


def telling(source: pd.DataFrame, is_coded: bool) -> list[str]:
    """Returns up to three coded or continuous columns: those most correlated with a class.

    The choice is thus independent of the weights that the package gives the columns.
    """
    classes, sizes = pd.get_dummies(source["label"], dtype=float), {}
    for name, column in source.drop(columns="label").items():
        is_number, count = pd.api.types.is_numeric_dtype(column), column.nunique()
        if 2 <= count <= 5 if is_coded else is_number and count > 20:
            inputs = column.rank().to_frame() if is_number else pd.get_dummies(column, dtype=float)
            sizes[name] = max(classes.corrwith(own).abs().max() for _, own in inputs.items())
    return sorted((name for name in sizes if sizes[name] > 0.15), key=sizes.get)[-3:]


def run(workdir: Path, data: dict[str, pd.DataFrame], given: str = "") -> dict[str, Any]:
    shutil.rmtree(workdir, ignore_errors=True)
    fields = {"data.test_fraction": 0, "selection.method": "source", "data.mends": given}
    results = fruda_jax.run(workdir, data=data, overrides=fields)
    return {target["name"]: target for target in results["targets"]}


def trials(workdir: Path, sites: dict[str, pd.DataFrame], seeds: int) -> Iterator[dict[str, Any]]:
    (source, *targets), data, made = sites, dict(sites), []
    for fault in unit, two_units, gap_value, recoding:
        columns = telling(sites[source], is_coded=fault is recoding)
        for seed in range(seeds * bool(columns)):
            rng = np.random.default_rng([seed, len(sites[source])])
            site, column = rng.choice(targets), rng.choice(columns)
            values, how = fault(rng, sites[site][column])
            data[name := f"{fault.__name__}{seed}"] = sites[site].assign(**{column: values})
            made.append((name, fault.__name__, site, column, how))
    columns = telling(sites[source], is_coded=False)
    for seed in range(seeds * (len(columns) > 1)):
        rng = np.random.default_rng([seed, len(sites[source])])
        site, (first, second) = rng.choice(targets), rng.choice(columns, 2, replace=False)
        data[name := f"swap{seed}"] = sites[site].rename(columns={first: second, second: first})
        made.append((name, "swap", site, first, f"swapped with {second}"))
    found = run(workdir, data)
    for name, kind, site, column, how in made:
        loss = found[site]["accuracy"] - found[name]["accuracy"]
        yield {
            "kind": kind,
            "case": f"{site}, {column}, {how}: loses {loss:.1f}",
            "named": any(
                f"'{column}'" in warning["message"] for warning in found[name]["data_warnings"]
            ),
            "safe": loss <= 2 or not found[name]["hops"][0]["trusted"],  # trust without labels
        }


def costs_of_mends(workdir: Path, sites: dict[str, pd.DataFrame]) -> Iterator[tuple[str, float]]:
    mended = run(workdir, sites)
    own = {
        site: list(mends.of_task(fruda_jax.load_model(workdir, site)._task.preprocessing))
        for site in sites
    }
    given = ";".join(f"{site}:{column}:keep" for site in own for column in own[site])
    kept = run(workdir, sites, given) if given else {}
    for site in (site for site in kept if own[site]):
        yield f"{site} ({', '.join(own[site])})", kept[site]["accuracy"] - mended[site]["accuracy"]


def main() -> None:
    parser = common.parser(__doc__, "faults")
    parser.add_argument("sets", nargs="*", default=SETS)
    parser.add_argument("--seeds", type=int, default=10)
    flags = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    common.keep_compiled_programs()
    rows, costs = [], []
    for folder in (flags.data / name for name in (*suite.SUITES, "consortia")):
        sets = json.loads((folder / "suite.json").read_text())["sets"]
        for name in (name for name in flags.sets if name in sets):
            domains = sets[name]["domains"].split(",")
            sites = {site: read(folder / name / f"{site}.csv") for site in domains}
            rows += [row | {"set": name} for row in trials(flags.workdir, sites, flags.seeds)]
            costs += [(name, *cost) for cost in costs_of_mends(flags.workdir, sites)]
    table = pd.DataFrame(rows)
    for row in table[~(table.named & table.safe)].itertuples():
        print(row.set, row.case, "unnamed" * (not row.named), "TRUSTED" * (not row.safe))
    common.heading("fault", "trials", "column named", "within 2 points, or not trusted")
    for kind, own in [*table.groupby("kind"), ("all", table)]:
        common.row(kind, len(own), own.named.sum(), own.safe.sum())
    for name, site, cost in costs:
        print(f"Untouched {name} {site}: its mends cost {cost:.1f} points")


if __name__ == "__main__":
    main()
