"""BERT (Devlin et al. 2019), the architecture of MiniLM's sentence models."""

import functools
from collections.abc import Sequence

import jax

from fruda_jax.models import transformer
from fruda_jax.models.pretrained import Checkpoint
from fruda_jax.models.transformer import Block, Group, Names, Packing, Params

NAMES = Names(
    query="attention.self.query",
    key="attention.self.key",
    value="attention.self.value",
    out="attention.output.dense",
    up="intermediate.dense",
    down="output.dense",
    attention_norm="attention.output.LayerNorm",
    perceptron_norm="output.LayerNorm",
)


def load(checkpoint: Checkpoint) -> tuple[Block, Params]:
    config = checkpoint.config()
    tensors = {  # the first BERT checkpoints have older names for the norms' parameters
        name.replace(".gamma", ".weight").replace(".beta", ".bias"): tensor
        for name, tensor in checkpoint.tensors(("bert.", "")).items()
    }
    words, positions, segments = (
        tensors[f"embeddings.{name}_embeddings.weight"]
        for name in ("word", "position", "token_type")
    )
    norm = transformer.norm_params(tensors, "embeddings.LayerNorm")
    layers = [
        transformer.block_params(tensors, f"encoder.layer.{index}.", NAMES)
        for index in range(config["num_hidden_layers"])
    ]
    block = Block(config["num_attention_heads"], config["layer_norm_eps"], norm_first=False)
    stem = {"words": words, "positions": positions + segments[0], "norm": norm}
    return block, {"stem": stem, "layers": layers}


def encode(
    block: Block, params: Params, ids: Sequence[Group], capacity: int
) -> tuple[list[jax.Array], list[Packing]]:
    """Returns the packed hidden states of groups of token ids, each (rows, tokens).

    At most `capacity` of the tokens are not padding.
    """
    tokens = [_tokens(params["stem"], *group, block.epsilon) for group in ids]
    return transformer.hidden_states(block, params["layers"], tokens, capacity)


@functools.partial(jax.jit, static_argnums=3)
def _tokens(stem: Params, ids: jax.Array, lengths: jax.Array, epsilon: float) -> Group:
    x = stem["words"][ids] + stem["positions"][: ids.shape[1]]
    return Group(transformer.normalise(stem["norm"], x, epsilon), lengths)
