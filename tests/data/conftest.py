import gzip
import struct
from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image

from fruda_jax.data.readers import open_reader
from fruda_jax.data.settings import DataSettings


def _everything(samples):
    return samples[np.arange(len(samples))]


@pytest.fixture
def everything():
    return _everything


@pytest.fixture
def load():
    """Opens a domain as a run does, and fetches all of it. x and y are train and test together."""

    def load(root, name="a", source=None, seed=0, **fields):
        settings = DataSettings(root=str(root), **fields)
        task = open_reader(settings, seed).task(source or name)
        domain = open_reader(settings, seed).domain(name, task)
        y = np.concatenate([domain.train_labels, domain.test_labels])
        return SimpleNamespace(
            task=task,
            domain=domain,
            settings=settings,
            x=np.concatenate([_everything(domain.train), _everything(domain.test)]),
            y=y,
            names=[task.classes[index] if index >= 0 else None for index in y],
        )

    return load


@pytest.fixture
def pairs():
    """Samples with their labels, in a form that ignores their order."""
    return lambda x, y: sorted(zip(np.asarray(x).tolist(), map(str, y), strict=True))


@pytest.fixture
def pixels():
    return np.random.default_rng(0).integers(256, size=(10, 8, 6, 3), dtype=np.uint8)


@pytest.fixture
def save():
    def save(path, image, **options):
        path.parent.mkdir(parents=True, exist_ok=True)
        (image if isinstance(image, Image.Image) else Image.fromarray(image)).save(path, **options)
        return path

    return save


@pytest.fixture
def write_classes(save, pixels):
    """Even images are cats and odd ones dogs."""

    def write(folder, pattern="{label}/{index}.png", images=pixels, classes=("cat", "dog")):
        return [
            save(folder / pattern.format(label=classes[index % 2], index=index), image)
            for index, image in enumerate(images)
        ]

    return write


@pytest.fixture
def write_idx():
    def write(folder, images, labels, tested=4, suffix=""):
        folder.mkdir(parents=True, exist_ok=True)
        for split, rows in (("train", slice(-tested)), ("t10k", slice(-tested, None))):
            for role, array in (("images-idx3", images[rows]), ("labels-idx1", labels[rows])):
                data = struct.pack(f">{array.ndim + 1}I", 0x800 + array.ndim, *array.shape)
                data += array.astype(np.uint8).tobytes()
                file = folder / f"{split}-{role}-ubyte{suffix}"
                file.write_bytes(gzip.compress(data) if suffix else data)
        return folder

    return write
