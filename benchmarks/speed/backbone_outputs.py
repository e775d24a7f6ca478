"""Compares each frozen network's features with PyTorch's, on real photographs, sound and text.

    python -m benchmarks.speed.backbone_outputs --torch-python OTHER_VENV/bin/python [IMAGE...]

The other interpreter needs torch, transformers and timm; timm may be installed with --no-deps.
"""

import argparse
import csv
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

SITES = Path(__file__).resolve().parents[3] / "shared" / "data" / "sites"
MODELS = {
    "timm/resnet50.a1_in1k": "photos",
    "microsoft/resnet-50": "photos",
    "facebook/dinov2-small": "photos",
    "openai/whisper-base": "audio",
    "sentence-transformers/all-MiniLM-L6-v2": "text",
}
COUNT = 3
TOLERANCE = 2e-4


def raw_samples(kind: str, images: list[Path], sites: Path) -> list:
    import soundfile
    from PIL import Image, ImageOps

    if kind == "photos":
        files = images or sorted(sites.glob("pacs/photo/*/*"))[:COUNT]
        return [np.asarray(ImageOps.fit(Image.open(f).convert("RGB"), (224, 224))) for f in files]
    if kind == "audio":
        files = sorted(sites.glob("emodb/male/*/*"))[:COUNT]
        waves = [soundfile.read(file, dtype="float32")[0] for file in files]
        return [wave[: len(wave) // 320 * 320] for wave in waves]  # cut to whole tokens
    with (sites / "sentences" / "imdb.csv").open() as file:
        return [row["text"] for row in csv.DictReader(file)][:COUNT]


def compare(name: str, raw: list, torch_python: str) -> bool:
    from fruda_jax import frontends
    from fruda_jax.data.settings import DataSettings

    settings = DataSettings(backbone=name, audio_model=name, text_model=name)
    task = frontends.task_for(MODELS[name], (), settings)
    embedder = frontends.frontend_of(task).embedder(task, settings)
    ours = np.stack([output for _, output in sorted(embedder(raw))])
    with tempfile.TemporaryDirectory() as folder:
        exchange = Path(folder) / "exchange.npz"
        np.savez(exchange, *raw)
        network = json.dumps([name, task.preprocessing.get("pooling")])
        command = [torch_python, "-m", __spec__.name, "--reference", network, exchange]
        subprocess.run(command, check=True)
        theirs = np.load(exchange)["features"]
    difference, largest = np.abs(ours - theirs).max(), np.abs(theirs).max()
    print(f"{name}: largest difference {difference:.1e}, largest output {largest:.1f}")
    return difference < TOLERANCE


def answer(network: str, exchange: Path) -> None:
    from benchmarks.speed import torch_backbones

    run = torch_backbones.network(*json.loads(network))
    features = np.concatenate([run([sample]) for sample in np.load(exchange).values()])
    np.savez(exchange, features=features)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, help="images; without them, three of pacs")
    parser.add_argument("--sites", type=Path, default=SITES)
    parser.add_argument("--torch-python", default=sys.executable)
    parser.add_argument("--reference", help=argparse.SUPPRESS)
    flags = parser.parse_args()
    if flags.reference:
        return answer(flags.reference, flags.files[0])
    agree = [
        compare(name, raw_samples(kind, flags.files, flags.sites), flags.torch_python)
        for name, kind in MODELS.items()
    ]
    if not all(agree):
        sys.exit("The outputs differ.")


if __name__ == "__main__":
    main()
