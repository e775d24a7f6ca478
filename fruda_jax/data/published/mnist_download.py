"""Fetches MNIST into the cache."""

import hashlib
import os
from pathlib import Path

from fruda_jax.data.cache import Cache
from fruda_jax.data.formats.idx import MNIST_FILES, read_idx_folder
from fruda_jax.runtime.errors import UserError

MNIST_URL = "https://storage.googleapis.com/cvdf-datasets/mnist"
SHA256 = (  # in the order of MNIST_FILES
    "440fcabf73cc546fa21475e81ea370265605f56be210a4024d2ca8f203523609",
    "3552534a0a558bbed6aed32b30c495cca23d567ec52cac8be1a0730e8010255c",
    "8d422c7b0a1c1c79245a5bcf07fe86e33eeafee792b84584aec276f5a2dbc4e6",
    "f7ae60f92e00ec6debd23a6088c31dbd2371eca3ffa0defaefb259924204aec6",
)


def download_mnist(cache: Cache) -> Path:
    """A folder with the four IDX files. FRUDA_MNIST_URL names a mirror."""
    base = (os.environ.get("FRUDA_MNIST_URL") or MNIST_URL).rstrip("/")

    def fill(folder: Path) -> None:
        try:
            for name, digest in zip(MNIST_FILES, SHA256, strict=True):
                content = _download(f"{base}/{name}", digest if base == MNIST_URL else None)
                (folder / name).write_bytes(content)
        except (OSError, ValueError) as error:
            raise UserError(
                f"Cannot download MNIST from {base} ({type(error).__name__}). Without a network, "
                f"put {', '.join(MNIST_FILES)} in a folder and set data.root to it, or use the "
                "`quick` preset, which needs no download."
            ) from error
        read_idx_folder(folder, cache)  # a damaged download must not stay in the cache

    return cache.folder(["mnist", base], fill)


def _download(url: str, sha256: str | None) -> bytes:
    import requests

    response = requests.get(url, timeout=5)  # seconds of silence, and not in total
    response.raise_for_status()
    if sha256 and hashlib.sha256(response.content).hexdigest() != sha256:
        raise ValueError("the file is not the published one")
    return bytes(response.content)
