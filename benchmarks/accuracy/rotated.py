"""Runs Rotated MNIST in several orders, with gaps between the angles, and with skewed classes.

Accuracy is on the full test set. An interrupted run resumes.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import common
from fruda_jax import ArrayData
from fruda_jax.data.readers import open_reader
from fruda_jax.data.settings import DataSettings

SKEWED_DRAWS = 5


def shuffled(angles: Any, seed: int) -> str:
    return ",".join(map(str, [0, *np.random.default_rng(seed).permutation(list(angles))]))


def cases() -> Iterator[tuple[str, str, dict[str, Any]]]:
    yield "order1-seed0", "rmnist", {}
    yield "order2", "rmnist:order2", {}
    yield "uneven", "rmnist", {"domains": shuffled([35, 52, 87, 110, 325, 302], 1)}
    yield "no-neighbour", "rmnist", {"domains": "0,170,30,325"}
    for seed in 1, 2:
        yield f"order1-seed{seed}", "rmnist", {"seed": seed}
    for seed in 1, 2:
        domains = shuffled(range(30, 360, 30), seed)
        yield f"shuffled-seed{seed}", "rmnist", {"seed": seed, "domains": domains}
    for seed in range(3):
        yield f"paper-order1-seed{seed}", "rmnist:paper", {"seed": seed}
    yield "paper-order2", "rmnist:paper,order2", {}
    for seed in range(3):
        batch = {"selection.order": "best", "seed": seed}
        yield f"batch-seed{seed}", "rmnist:order2", batch
        yield f"paper-batch-seed{seed}", "rmnist:paper,order2", batch


def skewed(root: Path, weights: dict[str, np.ndarray]) -> dict[str, ArrayData]:
    """Returns domains whose samples are each kept with the probability given for their class."""
    reader = open_reader(DataSettings("rmnist", str(root)), 0)
    task, arrays = reader.task("0"), {}
    for name, odds in weights.items():
        domain, parts = reader.domain(name.partition("-")[0], task), []
        for samples, labels in (
            (domain.train, domain.train_labels),
            (domain.test, domain.test_labels),
        ):
            rows = np.flatnonzero(np.random.default_rng(0).random(len(labels)) < odds[labels])
            parts += samples[rows], labels[rows]
        arrays[name] = ArrayData(*parts)
    return arrays


def main() -> None:
    parser = common.parser(__doc__, "rotated")
    parser.add_argument("--only", default="", help="a regular expression for the cases' names")
    flags = parser.parse_args()
    root = flags.data / "mnist"
    common.summary_heading()
    for name, config, overrides in cases():
        if re.search(flags.only, name):
            results = common.run(flags.workdir, name, config, {"data.root": root, **overrides})
            common.summary_row(name, results)
    if re.search(flags.only, "skewed"):
        ten_to_one = np.append(np.geomspace(1, 0.1, 8), [0, 0])
        odds = {
            f"30-draw{i}": np.random.default_rng(100 + i).permutation(ten_to_one)
            for i in range(SKEWED_DRAWS)
        }
        odds["30-mild"] = np.random.default_rng(100).permutation(np.geomspace(1, 0.5, 10))
        arrays = skewed(root, {"0": np.ones(10), **odds})
        # Each draw adapts from the source, so that none gains from another.
        results = common.run(
            flags.workdir, "skewed", "rmnist", {"selection.method": "source"}, arrays
        )
        common.summary_row("skewed", results)


if __name__ == "__main__":
    main()
