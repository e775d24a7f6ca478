"""The frozen networks as PyTorch runs them. Only an interpreter that has torch imports this."""

import sys
from collections.abc import Callable, Sequence
from typing import Any
from unittest.mock import MagicMock

import numpy as np
import torch
import transformers

transformers.logging.set_verbosity_error()
transformers.logging.disable_progress_bar()
Network = Callable[[Sequence[Any]], np.ndarray]


def network(name: str, pooling: Any = None) -> Network:
    """Returns a function from a batch of raw samples to the named model's features.

    `pooling` is the entry of that name in Task.preprocessing.
    """
    build = next((one for one in (resnet, dinov2, whisper) if one.__name__ in name), bert)
    run = build(name, pooling) if pooling else build(name)
    return torch.inference_mode()(lambda samples: run(samples).numpy())


def normalised(pixels: Sequence[np.ndarray]) -> torch.Tensor:
    mean, std = torch.tensor([0.485, 0.456, 0.406]), torch.tensor([0.229, 0.224, 0.225])
    return ((torch.from_numpy(np.stack(pixels)) / 255 - mean) / std).permute(0, 3, 1, 2)


def resnet(name: str) -> Callable:
    if not name.startswith("timm/"):
        model = transformers.ResNetModel.from_pretrained(name).eval()
        return lambda pixels: model(normalised(pixels)).pooler_output[..., 0, 0]
    # timm imports torchvision for its data loaders; the network does not use it.
    for module in ("", ".ops.misc", ".transforms", ".transforms.functional", ".datasets"):
        sys.modules[f"torchvision{module}"] = MagicMock()
    import timm

    model = timm.create_model(f"hf_hub:{name}", pretrained=True, num_classes=0).eval()
    return lambda pixels: model(normalised(pixels))


def dinov2(name: str, pooling: list[list]) -> Callable:
    model = transformers.Dinov2Model.from_pretrained(name).eval()
    take = {"class": lambda x: x[:, 0], "patches": lambda x: x[:, 1:].mean(dim=1)}

    def run(pixels: Sequence[np.ndarray]) -> torch.Tensor:
        states = model(normalised(pixels), output_hidden_states=True).hidden_states
        return torch.hstack([take[what](model.layernorm(states[at])) for what, at in pooling])

    return run


def whisper(name: str, layers: list[int]) -> Callable:
    """Returns Whisper's encoder, as a function of a batch of clips of one length.

    The position embeddings are cut to that length, so nothing is padded.
    """
    encoder = transformers.WhisperModel.from_pretrained(name).encoder.eval()
    extractor = transformers.WhisperFeatureExtractor(feature_size=encoder.config.num_mel_bins)
    positions = encoder.embed_positions.weight

    def run(waves: Sequence[np.ndarray]) -> torch.Tensor:
        levelled = [(wave - wave.mean()) / np.ptp(wave) for wave in waves]
        mel = extractor(levelled, sampling_rate=16000, padding="longest", return_tensors="pt")
        tokens = encoder.config.max_source_positions = mel.input_features.shape[-1] // 2
        encoder.embed_positions = torch.nn.Embedding.from_pretrained(positions[:tokens])
        output = encoder(mel.input_features, output_hidden_states=True)
        states = *output.hidden_states[:-1], output.last_hidden_state
        return torch.hstack([states[layer].mean(dim=1) for layer in layers])

    return run


def bert(name: str) -> Callable:
    model = transformers.BertModel.from_pretrained(name, add_pooling_layer=False).eval()
    tokenizer = transformers.AutoTokenizer.from_pretrained(name)

    def run(texts: Sequence[str]) -> torch.Tensor:
        inputs = tokenizer([str(text) for text in texts], padding=True, return_tensors="pt")
        mask = inputs.attention_mask[..., None]
        return (model(**inputs).last_hidden_state * mask).sum(dim=1) / mask.sum(dim=1)

    return run
