import hashlib

import numpy as np
import pytest

from fruda_jax import frontends
from fruda_jax.data.part import Part
from fruda_jax.data.settings import DataSettings
from tests.frontends import tiny


@pytest.fixture(scope="session")
def models(tmp_path_factory):
    root = tmp_path_factory.mktemp("models")
    return {family: tiny.write(root / family, family) for family in tiny.NAMES}


@pytest.fixture
def settings(models, tmp_path):
    return DataSettings(
        cache=str(tmp_path / "cache"),
        image_size=tiny.SIDE,
        backbone=models["dinov2"],
        audio_model=models["whisper"],
        text_model=models["bert"],
    )


@pytest.fixture
def embed():
    """What a model takes for a list of raw samples. `wrap` may stand between it and them."""

    def embed(task, raw, settings, wrap=lambda samples: samples, keep=True):
        samples, rows = np.empty(len(raw), object), np.arange(len(raw))
        for row in rows:
            samples[row] = raw[row]
        hashes = [hashlib.sha256(np.asarray(sample).tobytes()).digest()[:8] for sample in raw]
        part = Part(wrap(samples), np.frombuffer(b"".join(hashes), "u8"), np.full(len(raw), ""))
        return frontends.prepare(part, rows, task, settings, "a", keep)[rows]

    return embed
