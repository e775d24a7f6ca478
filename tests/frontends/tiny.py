"""Tiny models with random weights, saved as `transformers` saves them, and their outputs in NumPy.

The references take one sample at a time, in float64, and share no code with the package.
"""

import json

import numpy as np
from safetensors.numpy import load_file, save_file
from scipy.special import erf, softmax

WIDTH, HEADS, LAYERS, HIDDEN, PATCH, SIDE, BANDS, POSITIONS = 16, 2, 3, 24, 4, 12, 8, 24
WORDS = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", *"abcdefgh"]
# A layer's prefix; then query, key, value, output, up, down, and the two norms.
NAMES = {
    "dinov2": "encoder.layer attention.attention.query attention.attention.key "
    "attention.attention.value attention.output.dense mlp.fc1 mlp.fc2 norm1 norm2",
    "whisper": "model.encoder.layers self_attn.q_proj self_attn.k_proj self_attn.v_proj "
    "self_attn.out_proj fc1 fc2 self_attn_layer_norm final_layer_norm",
    "bert": "encoder.layer attention.self.query attention.self.key attention.self.value "
    "attention.output.dense intermediate.dense output.dense attention.output.LayerNorm "
    "output.LayerNorm",
}
LAYERS_WITH_BIAS = {
    "dinov2": {
        "embeddings.patch_embeddings.projection": (WIDTH, 3, PATCH, PATCH),
        "layernorm": (WIDTH,),
    },
    "whisper": {
        "model.encoder.conv1": (WIDTH, BANDS, 3),
        "model.encoder.conv2": (WIDTH, WIDTH, 3),
        "model.encoder.layer_norm": (WIDTH,),
    },
    "bert": {"embeddings.LayerNorm": (WIDTH,)},
}
TABLES = {
    "dinov2": {
        "embeddings.cls_token": (1, 1, WIDTH),
        "embeddings.position_embeddings": (1, 1 + (SIDE // PATCH) ** 2, WIDTH),
        **{f"encoder.layer.{n}.layer_scale{k}.lambda1": (WIDTH,) for n in range(3) for k in (1, 2)},
    },
    "whisper": {"model.encoder.embed_positions.weight": (POSITIONS, WIDTH)},
    "bert": {
        "embeddings.word_embeddings.weight": (len(WORDS), WIDTH),
        "embeddings.position_embeddings.weight": (POSITIONS, WIDTH),
        "embeddings.token_type_embeddings.weight": (2, WIDTH),
    },
}
CONFIG = {
    **dict.fromkeys(["hidden_size", "d_model"], WIDTH),
    **dict.fromkeys(["num_attention_heads", "encoder_attention_heads"], HEADS),
    **dict.fromkeys(["num_hidden_layers", "encoder_layers"], LAYERS),
    **dict.fromkeys(["intermediate_size", "encoder_ffn_dim"], HIDDEN),
    **{"layer_norm_eps": 1e-5, "patch_size": PATCH, "num_mel_bins": BANDS},
}
TOKENIZER = {
    "version": "1.0",
    "truncation": {"direction": "Right", "max_length": 8, "strategy": "LongestFirst", "stride": 0},
    "pre_tokenizer": {"type": "BertPreTokenizer"},
    "post_processor": {"type": "BertProcessing", "cls": ["[CLS]", 2], "sep": ["[SEP]", 3]},
    "model": {
        "type": "WordPiece",
        "unk_token": "[UNK]",
        "continuing_subword_prefix": "##",
        "max_input_chars_per_word": 100,
        "vocab": {word: index for index, word in enumerate(WORDS)},
    },
}


def write(folder, family, seed=0):
    prefix, *parts = NAMES[family].split()
    sizes = [(WIDTH, WIDTH)] * 4 + [(HIDDEN, WIDTH), (WIDTH, HIDDEN), (WIDTH,), (WIDTH,)]
    layers = {
        f"{prefix}.{n}.{part}": size
        for n in range(LAYERS)
        for part, size in zip(parts, sizes, strict=True)
    }
    shapes = dict(TABLES[family])
    for name, size in (layers | LAYERS_WITH_BIAS[family]).items():
        shapes[f"{name}.weight"] = size
        if not name.endswith("k_proj"):
            shapes[f"{name}.bias"] = size[:1]
    rng = np.random.default_rng(seed)
    tensors = {name: 0.4 * rng.standard_normal(size, np.float32) for name, size in shapes.items()}
    folder.mkdir(parents=True, exist_ok=True)
    save_file(tensors, folder / "model.safetensors")
    (folder / "config.json").write_text(json.dumps({**CONFIG, "model_type": family}))
    (folder / "tokenizer.json").write_text(json.dumps(TOKENIZER))
    return str(folder)


def write_siglip(folder):
    """Its image tower alone."""
    square = WIDTH, WIDTH
    mlp = {"mlp.fc1": (HIDDEN, WIDTH), "mlp.fc2": (WIDTH, HIDDEN)}
    block = {f"self_attn.{part}_proj": square for part in ("q", "k", "v", "out")} | mlp
    block |= dict.fromkeys(["layer_norm1", "layer_norm2"], (WIDTH,))
    head = mlp | {"attention.out_proj": square, "layernorm": (WIDTH,)}
    layers = {f"encoder.layers.0.{name}": size for name, size in block.items()}
    layers |= {f"head.{name}": size for name, size in head.items()}
    layers |= {"embeddings.patch_embedding": (WIDTH, 3, PATCH, PATCH), "post_layernorm": (WIDTH,)}
    shapes = {f"{name}.weight": size for name, size in layers.items()}
    shapes |= {f"{name}.bias": size[:1] for name, size in layers.items()}
    shapes |= {
        "embeddings.position_embedding.weight": ((SIDE // PATCH) ** 2, WIDTH),
        "head.probe": (1, 1, WIDTH),
        "head.attention.in_proj_weight": (3 * WIDTH, WIDTH),
        "head.attention.in_proj_bias": (3 * WIDTH,),
    }
    rng = np.random.default_rng(0)
    tensors = {
        f"vision_model.{name}": rng.standard_normal(size, np.float32)
        * (0.02 if "bias" in name else 0.4)
        for name, size in shapes.items()
    }
    folder.mkdir(parents=True, exist_ok=True)
    save_file(tensors | {"logit_scale": np.float32([4])}, folder / "model.safetensors")
    vision = {**CONFIG, "num_hidden_layers": 1, "image_size": SIDE}
    (folder / "config.json").write_text(
        json.dumps({"model_type": "siglip", "vision_config": vision})
    )
    return str(folder)


def gelu(x):
    return x * (1 + erf(x / np.sqrt(2))) / 2


class Reference:
    def __init__(self, folder, family):
        self.family = family
        self.w = {k: np.float64(v) for k, v in load_file(f"{folder}/model.safetensors").items()}

    def linear(self, name, x):
        return x @ self.w[f"{name}.weight"].T + self.w.get(f"{name}.bias", 0)

    def norm(self, name, x):
        x = (x - x.mean(-1, keepdims=True)) / np.sqrt(x.var(-1, keepdims=True) + 1e-5)
        return x * self.w[f"{name}.weight"] + self.w[f"{name}.bias"]

    def states(self, x):
        prefix, *parts = NAMES[self.family].split()
        for n in range(LAYERS):
            *qkv, out, up, down, first, second = (f"{prefix}.{n}.{part}" for part in parts)
            gains = [self.w.get(f"{prefix}.{n}.layer_scale{k}.lambda1", 1) for k in (1, 2)]
            if self.family == "bert":
                x = self.norm(first, x + self.linear(out, self.attend(qkv, x)))
                x = self.norm(second, x + self.linear(down, gelu(self.linear(up, x))))
            else:
                x = x + gains[0] * self.linear(out, self.attend(qkv, self.norm(first, x)))
                x = x + gains[1] * self.linear(down, gelu(self.linear(up, self.norm(second, x))))
            yield x

    def attend(self, names, x):
        heads = zip(*(np.hsplit(self.linear(name, x), HEADS) for name in names), strict=True)
        return np.hstack([softmax(q @ k.T / np.sqrt(q.shape[1]), axis=1) @ v for q, k, v in heads])

    def photo(self, pixels):
        x = (pixels / 255 - [0.485, 0.456, 0.406]) / [0.229, 0.224, 0.225]
        stem, corners = "embeddings.patch_embeddings.projection", range(0, SIDE, PATCH)
        patches = [x[i : i + PATCH, j : j + PATCH] for i in corners for j in corners]
        x = np.einsum("nijc,ocij->no", patches, self.w[f"{stem}.weight"]) + self.w[f"{stem}.bias"]
        x = np.vstack([self.w["embeddings.cls_token"][0], x])
        states = list(self.states(x + self.w["embeddings.position_embeddings"][0]))
        last = [self.norm("layernorm", x) for x in states[-2:]]
        return np.hstack([part for x in last for part in (x[0], x[1:].mean(0))])

    def sound(self, mel):
        x = mel
        for name, stride in ("model.encoder.conv1", 1), ("model.encoder.conv2", 2):
            windows = np.lib.stride_tricks.sliding_window_view(np.pad(x, ((1, 1), (0, 0))), 3, 0)
            x = np.einsum("tck,ock->to", windows[::stride], self.w[f"{name}.weight"])
            x = gelu(x + self.w[f"{name}.bias"])
        *states, last = self.states(x + self.w["model.encoder.embed_positions.weight"][: len(x)])
        return np.hstack([*states, self.norm("model.encoder.layer_norm", last)]).mean(0)

    def text(self, words):
        ids = [WORDS.index(word) for word in ("[CLS]", *words, "[SEP]")]
        x = self.w["embeddings.word_embeddings.weight"][ids]
        x = x + self.w["embeddings.position_embeddings.weight"][: len(ids)]
        x = x + self.w["embeddings.token_type_embeddings.weight"][0]
        return list(self.states(self.norm("embeddings.LayerNorm", x)))[-1].mean(0)
