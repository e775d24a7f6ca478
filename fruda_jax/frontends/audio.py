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
# The features are the means over time at these depths, end to end. Early layers keep how a thing
# is said, and the last what is said.
DEPTHS = (1 / 3, 2 / 3, 1)


def task(raw_shape: tuple[int, ...], settings: DataSettings) -> Task:
    if settings.audio_input == "spectrogram":
        return spectrogram.FRONTEND.task(raw_shape, settings)
    checkpoint = MODEL.for_source(settings)
    try:
        with checkpoint.holding("a Whisper"):
            config = config_of(checkpoint, "whisper")
            layers = [round(depth * config["encoder_layers"]) for depth in DEPTHS]
            width = len(layers) * config["d_model"]
            preprocessing = {**MODEL.record(checkpoint), "sample_rate": 16000, "pooling": layers}
    except Unreachable as error:
        if (settings.audio_input, settings.audio_model) != ("auto", "auto"):
            raise
        logging.getLogger("fruda_jax").warning("Using spectrograms in place of Whisper. %s", error)
        return spectrogram.FRONTEND.task(raw_shape, settings)
    return Task("features", (width,), (), preprocessing)


def embedder(task: Task, settings: DataSettings) -> Embedder:
    import jax

    from fruda_jax.frontends.batching import Batched
    from fruda_jax.models import whisper
    from fruda_jax.models.transformer import Group, token_means

    checkpoint = MODEL.for_task(task, settings)
    with checkpoint.holding("a Whisper"):
        block, params = whisper.load(checkpoint)
        bands, longest = checkpoint.config()["num_mel_bins"], 2 * len(params["stem"]["positions"])

    def split(wave: np.ndarray) -> list[np.ndarray]:
        wave = levelled(wave)
        wave = np.pad(wave, (0, max(0, whisper.WINDOW - len(wave))))
        pieces = np.array_split(wave, math.ceil(len(wave) / (longest * whisper.HOP)))
        mels = [whisper.log_mel(piece, bands) for piece in pieces]
        return [mel[: len(mel) // 2 * 2] for mel in mels]

    def forward(params: dict, mels: list[Group], capacity: int) -> list[jax.Array]:
        states, packings = whisper.encode(block, params, mels, capacity)
        pooled = [states[layer] for layer in task.preprocessing["pooling"]]
        return [token_means(pooled, packing) for packing in packings]

    return Batched(forward, params, longest, budget=2048, shortest=32, split=split)


def levelled(wave: np.ndarray) -> np.ndarray:
    """The waveform without the recorder's DC offset and gain, which differ between sites."""
    wave = np.asarray(wave, np.float64)
    if not len(wave) or not np.ptp(wave):
        return np.zeros(len(wave))
    return (wave - wave.mean()) / np.ptp(wave)


FRONTEND = Frontend(task, embedder=embedder, model=MODEL, blocks=len(DEPTHS))
