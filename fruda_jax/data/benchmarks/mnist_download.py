"""Fetches MNIST with tensorflow-datasets' download manager, which needs no TensorFlow."""

import os
import shutil
from pathlib import Path

from fruda_jax.data.cache import Cache
from fruda_jax.data.formats.idx import MNIST_FILES, read_idx_folder
from fruda_jax.errors import UserError

MNIST_URL = "https://storage.googleapis.com/cvdf-datasets/mnist/"


def download_mnist(cache: Cache) -> Path:
    """A folder with the four IDX files. FRUDA_MNIST_URL names a mirror."""
    base = (os.environ.get("FRUDA_MNIST_URL") or MNIST_URL).rstrip("/")

    def fill(folder: Path) -> None:
        try:
            _download({name: f"{base}/{name}" for name in MNIST_FILES}, folder)
        except Exception as error:  # the download manager wraps three libraries' errors
            raise UserError(
                f"Cannot download MNIST from {base} ({type(error).__name__}). Without a network, "
                f"put {', '.join(MNIST_FILES)} in a folder and set data.root to it, or use the "
                "`quick` preset, which needs no download."
            ) from error
        read_idx_folder(folder, cache)  # a damaged download must not stay in the cache

    return cache.folder(["mnist", base], fill)


def _download(urls: dict[str, str], folder: Path) -> None:
    import requests

    # The download manager has no time-out, so find out first whether anyone answers.
    with requests.get(urls[MNIST_FILES[-1]], timeout=5, stream=True) as response:
        response.raise_for_status()

    import tensorflow_datasets as tfds

    manager = tfds.download.DownloadManager(
        download_dir=folder / "downloads",
        url_infos=tfds.download.checksums.load_url_infos(
            tfds.core.tfds_path("url_checksums/mnist.txt")
        ),
    )
    for name, path in manager.download(urls).items():
        Path(path).rename(folder / name)
    shutil.rmtree(folder / "downloads")
