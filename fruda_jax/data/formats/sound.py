"""WAV, FLAC, Ogg, MP3 and AIFF."""

import re
from pathlib import Path

import numpy as np

from fruda_jax.data.formats import Format
from fruda_jax.data.problems import note
from fruda_jax.runtime.errors import UserError

MAX_SECONDS = 600
SAMPLE_RATES = range(1000, 768_001)
OPPOSED = -0.5  # a channel is inverted if its correlation with the loudest is below this
_UNKNOWN_LENGTH = 1 << 40
_BLOCK = 1 << 16


def mixed(channels: np.ndarray) -> np.ndarray:
    """Mixes (steps, channels) down to mono by taking the mean.

    A channel of reversed polarity is inverted first, or it would cancel another.
    """
    if channels.shape[1] == 1:
        return channels[:, 0]
    products = np.cov(channels.T) if len(channels) > 1 else np.zeros((channels.shape[1],) * 2)
    powers, loudest = np.diag(products), np.diag(products).argmax()
    is_opposed = products[loudest] < OPPOSED * np.sqrt(powers * powers[loudest])
    return np.where(is_opposed, -channels, channels).mean(axis=1)


def _open(path: Path) -> tuple[np.ndarray, int]:
    import soundfile

    too_long = f"{path}: is longer than {MAX_SECONDS} seconds. Cut it into clips."
    with path.open("rb") as raw, soundfile.SoundFile(raw) as file:
        if file.samplerate not in SAMPLE_RATES:
            raise ValueError(f"its sample rate is {file.samplerate} Hz")
        most, declared = MAX_SECONDS * file.samplerate, file.frames
        if declared >= _UNKNOWN_LENGTH:
            # A stream's header has no length, and soundfile's seek after each read would fail.
            declared, file.seekable = 0, lambda: False
        if declared > most:
            raise UserError(too_long)
        # libsndfile only logs a cut-off WAV. Streaming recorders declare 2 GB or more on purpose.
        sizes = re.search(r"^data : (\d+) \(should be (\d+)\)", file.extra_info, re.MULTILINE)
        if sizes and int(sizes[2]) < int(sizes[1]) < 0x7FFF0000:
            raise ValueError("it is truncated")
        blocks: list[np.ndarray] = []
        # Not file.blocks: past the end of a cut-off file, that yields whatever was in memory.
        while len(block := file.read(_BLOCK, dtype="float64", always_2d=True)):
            blocks.append(block)
            if (len(blocks) - 1) * _BLOCK + len(block) > most:
                raise UserError(too_long)
        if not blocks or not all(np.isfinite(block).all() for block in blocks):
            raise ValueError("it is empty or holds NaN")
        if not (wave := mixed(np.concatenate(blocks))).any():
            note(f"{path.parent}: holds a clip that is silent, and so carries no information.")
        if len(wave) < 0.9 * declared:  # an MP3's declared length may be an estimate
            seconds = len(wave) / file.samplerate
            note(f"{path}: is cut off. Its first {seconds:.1f} seconds are used.")
        return wave, file.samplerate


FORMAT = Format(
    "sound", (".wav", ".wave", ".flac", ".ogg", ".opus", ".mp3", ".aif", ".aiff"), _open
)
