"""Whisper's encoder (Radford et al. 2022), run on a clip's own length and not on 30 seconds."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse import csr_array

from fruda_jax.models import transformer
from fruda_jax.models.pretrained import Checkpoint
from fruda_jax.models.transformer import Block, Group, Names, Packing, Params

RATE, WINDOW, HOP = 16000, 400, 160
NAMES = Names(
    query="self_attn.q_proj",
    key="self_attn.k_proj",
    value="self_attn.v_proj",
    out="self_attn.out_proj",
    up="fc1",
    down="fc2",
    attention_norm="self_attn_layer_norm",
    perceptron_norm="final_layer_norm",
)


def load(checkpoint: Checkpoint) -> tuple[Block, Params]:
    config, tensors = checkpoint.config(), checkpoint.tensors(("model.encoder.", "encoder."))
    stem: Params = {name: transformer.dense_params(tensors, name) for name in ("conv1", "conv2")}
    stem["positions"] = tensors["embed_positions.weight"]
    layers = [
        transformer.block_params(tensors, f"layers.{index}.", NAMES)
        for index in range(config["encoder_layers"])
    ]
    block = Block(config["encoder_attention_heads"], 1e-5)
    norm = transformer.norm_params(tensors, "layer_norm")
    return block, {"stem": stem, "layers": layers, "norm": norm}


def encode(
    block: Block, params: Params, mels: Sequence[Group], capacity: int
) -> tuple[list[jax.Array], list[Packing]]:
    """Returns the packed hidden states of log-mel spectrograms, with the last state normalised.

    Each group is (rows, frames, bands), padded with zeros. A token stands for two frames. Lengths
    are even, and add up to at most `capacity` frames.
    """
    tokens = [_tokens(params["stem"], *group) for group in mels]
    states, packings = transformer.hidden_states(block, params["layers"], tokens, capacity // 2)
    states[-1] = transformer.normalise(params["norm"], states[-1], block.epsilon)
    return states, packings


@jax.jit
def _tokens(stem: Params, mel: jax.Array, frames: jax.Array) -> Group:
    def convolve(params: Params, x: jax.Array, stride: int) -> jax.Array:
        padded = jnp.pad(x, ((0, 0), (1, 1), (0, 0)))
        windows = jnp.concatenate([padded[:, i : i + x.shape[1] : stride] for i in range(3)], -1)
        return transformer.gelu(transformer.dense(params, windows))

    x = convolve(stem["conv1"], mel, 1) * transformer.within(frames, mel.shape[1])[..., None]
    x = convolve(stem["conv2"], x, 2)
    return Group(x + stem["positions"][: x.shape[1]], frames // 2)


def log_mel(wave: np.ndarray, bands: int) -> np.ndarray:
    """Returns the log-mel spectrogram (frames, bands) that Whisper was trained on.

    The wave is sampled at RATE, and has at least WINDOW values.
    """
    padded = np.pad(wave.astype(np.float64), WINDOW // 2, "reflect")
    windows = np.lib.stride_tricks.sliding_window_view(padded, WINDOW)[::HOP][:-1]
    power = np.abs(np.fft.rfft(windows * np.hanning(WINDOW + 1)[:-1])) ** 2
    levels = np.log10(np.maximum(power @ _mel_filters(bands), 1e-10))
    return (np.maximum(levels, levels.max() - 8) / 4 + 1).astype(np.float32)


@functools.cache
def _mel_filters(bands: int) -> csr_array:
    """Returns Slaney's mel filters as a sparse matrix.

    They are triangles of equal area, spaced linearly up to 1 kHz and logarithmically above. A dense
    product would wake BLAS's threads, which then spin on the cores that the network needs.
    """
    step = np.log(6.4) / 27
    mels = np.linspace(0, 15 + np.log(RATE / 2000) / step, bands + 2)
    edges = np.where(mels < 15, mels * 200 / 3, 1000 * np.exp(step * (mels - 15)))
    frequencies = np.fft.rfftfreq(WINDOW, 1 / RATE)
    triangles = [np.interp(frequencies, edges[b : b + 3], (0, 1, 0)) for b in range(bands)]
    return csr_array(np.stack(triangles, axis=1) * 2 / (edges[2:] - edges[:-2]))
