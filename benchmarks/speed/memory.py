"""Measures the peak memory of training a ResNet-18 on synthetic images, then ten times as many."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image

from benchmarks import common
from benchmarks.speed.whole_runs import RUN, cost

SIDE = 128
FIELDS = {
    "domains": "a,b",
    "data.backbone": "timm/resnet18.a1_in1k",
    "data.image_size": SIDE,
    "model.train": "last_block",
    "source.steps": 8,
    "adapt.steps": 8,
}


def write_sites(root: Path, count: int) -> None:
    rng = np.random.default_rng(0)
    for site in "ab":
        for index in range(count):
            (folder := root / site / str(index % 2)).mkdir(parents=True, exist_ok=True)
            coarse = rng.integers(128, size=(8, 8, 3), dtype=np.uint8) + 100 * (index % 2)
            Image.fromarray(coarse).resize((SIDE, SIDE)).save(folder / f"{index}.jpg")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=400, help="of images at each of two sites")
    fewest = parser.parse_args().count
    common.heading("images a site", "MB of pixels", "s", "peak MB")
    for count in fewest, 10 * fewest:
        with tempfile.TemporaryDirectory() as made:
            write_sites(root := Path(made) / "sites", count)
            flags = [f"--config.{k}={v}" for k, v in (FIELDS | {"data.root": root}).items()]
            found = cost(
                [*RUN, "--config=folders:finetune", *flags], Path(made), Path(made) / "cache"
            )
        common.row(count, round(2 * count * 3 * SIDE**2 / 1e6), *map(round, found))


if __name__ == "__main__":
    main()
