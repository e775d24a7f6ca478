"""Code that the benchmarks share: resumable runs in one process, and Markdown table rows."""

import argparse
import statistics
import time
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from fruda_jax import ArrayData, load_config
from fruda_jax.config.schema import Settings
from fruda_jax.config.values import from_nested
from fruda_jax.data.domain import Reader
from fruda_jax.data.readers import ArrayReader, open_reader
from fruda_jax.lifecycle.runner import run_sites
from fruda_jax.network.job import Job
from fruda_jax.runs.results import Results
from fruda_jax.runs.workdir import Workdir
from fruda_jax.runtime.compile_cache import keep_compiled_programs

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
# Turns rmnist:paper into the plain ADDA step that the speed peers and the attacks are written for.
PLAIN_ADDA = {
    "model.batch_norm": False,
    "model.width": 8,
    "source.anneal": False,
    "source.dropout": 0.0,
    "adapt.anneal": False,
    "adapt.head_start": 0,
    "adapt.encoder_rate": 2e-4,
    "adapt.discriminator_rate": 5e-4,
    "adapt.discriminator_width": 128,
    "lipschitz.limit": 0.0,
}


def parser(description: str | None, name: str) -> argparse.ArgumentParser:
    made = argparse.ArgumentParser(description=description)
    made.add_argument("--data", type=Path, default=SHARED_DATA, help="holds mnist/, fsdd/, ...")
    made.add_argument("--workdir", type=Path, default=Path("workdirs") / name)
    return made


def run(
    root: Path,
    name: str,
    config: str,
    overrides: Mapping[str, Any],
    arrays: Mapping[str, ArrayData] | None = None,
) -> Results:
    domains = {"domains": ",".join(arrays)} if arrays else {}
    made = settings(config, {**overrides, **domains})
    data, seed = made.data, made.seed
    reader = ArrayReader(arrays, data, seed) if arrays else open_reader(data, seed)
    return run_with(root, name, made, reader)


def settings(config: str, overrides: Mapping[str, Any]) -> Settings:
    return from_nested(load_config(config, overrides).to_dict())


def run_with(root: Path, name: str, settings: Settings, reader: Reader) -> Results:
    """Runs all sites in this process, in `root / name`, and returns the results with `seconds`.

    Runs under one root share their source models. `seconds` is short if a run was resumed.
    """
    keep_compiled_programs()
    start = time.monotonic()
    results = run_sites(settings, reader, Job(), Workdir(root / name), root / "sources")
    return results | {"seconds": time.monotonic() - start}


def median_and_range(values: Collection[float]) -> str:
    return f"{statistics.median(values):.2f} ({min(values):.2f} to {max(values):.2f})"


def row(*cells: Any) -> None:
    words = [f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in cells]
    print(f"| {' | '.join(words)} |", flush=True)


def heading(*names: str) -> None:
    row(*names)
    row(*["---"] * len(names))


def summary_heading() -> None:
    heading("case", "unadapted", "on arrival", "final", "least gain", "hops", "s", "by target")


def summary_row(name: str, results: Results) -> None:
    """Prints a run's row of the summary table. `!` marks an untrusted target."""
    targets = results["targets"]
    row(
        name,
        *(results[f"mean_accuracy{when}"] for when in ("_unadapted", "_on_arrival", "")),
        min(target["accuracy"] - target["accuracy_unadapted"] for target in targets),
        sum(len(target["hops"]) for target in targets),
        round(results["seconds"]),
        ", ".join(
            f"{t['name']}: {t['accuracy']:.1f}{'' if t['trusted'] else '!'}" for t in targets
        ),
    )
