"""Compares the Flax ResNet-50 with PyTorch's, for both checkpoints.

    python benchmarks/check_backbone.py --torch-python OTHER_VENV/bin/python IMAGE...

The other interpreter needs torch, transformers and timm; timm may be installed with --no-deps.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest.mock import MagicMock

import numpy as np

CHECKPOINTS = ("timm/resnet50.a1_in1k", "microsoft/resnet-50")
TOLERANCE = 1e-4


def torch_features(checkpoint: str, pixels: np.ndarray) -> np.ndarray:
    import torch

    mean, std = torch.tensor([0.485, 0.456, 0.406]), torch.tensor([0.229, 0.224, 0.225])
    inputs = ((torch.tensor(pixels) / 255 - mean) / std).permute(0, 3, 1, 2)
    with torch.no_grad():
        if checkpoint.startswith("timm/"):
            # timm imports torchvision for its data loaders; the network does not use it.
            for name in ("", ".ops.misc", ".transforms", ".transforms.functional", ".datasets"):
                sys.modules[f"torchvision{name}"] = MagicMock()
            import timm

            model = timm.create_model(f"hf_hub:{checkpoint}", pretrained=True, num_classes=0)
            return model.eval()(inputs).numpy()
        from transformers import ResNetModel

        return (
            ResNetModel.from_pretrained(checkpoint).eval()(inputs).pooler_output.numpy()[..., 0, 0]
        )


def compare(checkpoint: str, images: list[Path], torch_python: str) -> bool:
    from fruda_jax.data.formats.images import read_image
    from fruda_jax.data.readers import read_for_prediction
    from fruda_jax.data.settings import DataSettings
    from fruda_jax.frontends.resnet import backbone_task

    with tempfile.TemporaryDirectory() as folder:
        settings = DataSettings(backbone=checkpoint, cache=folder)
        task = backbone_task("features", settings)
        ours = read_for_prediction(images, task, settings)[1][np.arange(len(images))]
        exchange = Path(folder) / "exchange.npy"
        np.save(exchange, [read_image(image, task) for image in images])
        subprocess.run([torch_python, __file__, "--reference", checkpoint, exchange], check=True)
        theirs = np.load(exchange)
    difference = np.abs(ours - theirs).max()
    print(f"{checkpoint}: largest difference {difference:.1e}, largest output {theirs.max():.1f}")
    return difference < TOLERANCE


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--torch-python", default=sys.executable)
    parser.add_argument("--reference", help=argparse.SUPPRESS)
    flags = parser.parse_args()
    if flags.reference:
        np.save(flags.files[0], torch_features(flags.reference, np.load(flags.files[0])))
    elif not all([compare(name, flags.files, flags.torch_python) for name in CHECKPOINTS]):
        sys.exit("The outputs differ.")


if __name__ == "__main__":
    main()
