"""Sound, through the frozen encoder of Whisper. Spectrograms stand in where it cannot be had."""

import logging
import math

import numpy as np

from fruda_jax.data.domain import Task
from fruda_jax.data.settings import DataSettings
from fruda_jax.frontends import spectrogram
from fruda_jax.frontends.choice import ModelChoice, config_of
from fruda_jax.frontends.frontend import Embedder, Frontend
from fruda_jax.models.pretrained import Unreachable

MODEL = ModelChoice(
    "audio_model",
    "openai/whisper-base",
    "Whisper",
    otherwise="With data.audio_input=spectrogram at the source no model is needed.",
)
# The features are these, end to end: (statistic over time, layer counted from the end).
POOLING = [["mean", -1]]


def task(raw_shape: tuple[int, ...], settings: DataSettings) -> Task:
    if settings.audio_input == "spectrogram":
        return spectrogram.FRONTEND.task(raw_shape, settings)
    checkpoint = MODEL.for_source(settings)
    try:
        with checkpoint.holding("a Whisper"):
            width = config_of(checkpoint, "whisper")["d_model"]
            preprocessing = {**MODEL.record(checkpoint), "sample_rate": 16000, "pooling": POOLING}
    except Unreachable as error:
        if (settings.audio_input, settings.audio_model) != ("auto", "auto"):
            raise
        logging.getLogger("fruda_jax").warning("Using spectrograms in place of Whisper. %s", error)
        return spectrogram.FRONTEND.task(raw_shape, settings)
    return Task("features", (len(POOLING) * width,), (), preprocessing)


def embedder(task: Task, settings: DataSettings) -> Embedder:
    import jax

    from fruda_jax.frontends.batching import Batched
    from fruda_jax.models import whisper
    from fruda_jax.models.transformer import token_mean

    checkpoint = MODEL.for_task(task, settings)
    with checkpoint.holding("a Whisper"):
        block, params = whisper.load(checkpoint)
        bands, longest = checkpoint.config()["num_mel_bins"], 2 * len(params["stem"]["positions"])

    def split(wave: np.ndarray) -> list[np.ndarray]:
        wave = levelled(wave)
        wave = np.pad(wave, (0, max(0, whisper.WINDOW - len(wave))))
        pieces = np.array_split(wave, math.ceil(len(wave) / (longest * whisper.HOP)))
        return [whisper.log_mel(piece, bands) for piece in pieces]

    @jax.jit
    def pool(states: list[jax.Array], lengths: jax.Array) -> jax.Array:
        def mean(x: jax.Array) -> jax.Array:
            return token_mean(x, lengths)

        take = {"mean": mean, "spread": lambda x: mean((x - mean(x)[:, None]) ** 2) ** 0.5}
        pooling = task.preprocessing["pooling"]
        return jax.numpy.hstack([take[what](states[layer]) for what, layer in pooling])

    def forward(params: dict, mel: jax.Array, frames: jax.Array) -> jax.Array:
        return pool(*whisper.encode(block, params, mel, frames))

    return Batched(forward, params, longest, budget=1024, shortest=32, split=split)


def levelled(wave: np.ndarray) -> np.ndarray:
    """Without the recorder's offset and gain, which differ between sites."""
    wave = np.asarray(wave, np.float64)
    if not len(wave) or not np.ptp(wave):
        return np.zeros(len(wave))
    return (wave - wave.mean()) / np.ptp(wave)


FRONTEND = Frontend(task, encoder="perceptron", embedder=embedder, model=MODEL)
