"""Text, through a frozen sentence model: the mean of its last layer's tokens."""

import math

import numpy as np

from fruda_jax.data.domain import Task
from fruda_jax.data.settings import DataSettings
from fruda_jax.frontends.choice import ModelChoice, config_of
from fruda_jax.frontends.frontend import Embedder, Frontend
from fruda_jax.models.pretrained import TOKENIZER

MODEL = ModelChoice(
    "text_model", "sentence-transformers/all-MiniLM-L6-v2", "BERT", other_files=(TOKENIZER,)
)
LONGEST = 256  # tokens that MiniLM is meant to read at once


def task(_: tuple[int, ...], settings: DataSettings) -> Task:
    checkpoint = MODEL.for_source(settings)
    with checkpoint.holding("a BERT"):
        width = config_of(checkpoint, "bert")["hidden_size"]
        return Task("features", (width,), (), MODEL.record(checkpoint))


def embedder(task: Task, settings: DataSettings) -> Embedder:
    import jax

    from fruda_jax.frontends.batching import Batched
    from fruda_jax.models import bert
    from fruda_jax.models.transformer import Group, token_means

    checkpoint = MODEL.for_task(task, settings)
    with checkpoint.holding("a BERT"):
        (block, params), tokenize = bert.load(checkpoint), checkpoint.tokenizer()
        opening, closing = tokenize("")
    longest = min(LONGEST, len(params["stem"]["positions"]))

    def split(text: str) -> list[np.ndarray]:
        ids = np.array(tokenize(text)[1:-1], np.int32)
        pieces = np.array_split(ids, max(1, math.ceil(len(ids) / (longest - 2))))
        return [np.array([opening, *piece.tolist(), closing], np.int32) for piece in pieces]

    def forward(params: dict, ids: list[Group], capacity: int) -> list[jax.Array]:
        states, packings = bert.encode(block, params, ids, capacity)
        return [token_means(states[-1:], packing) for packing in packings]

    return Batched(forward, params, longest, budget=1024, shortest=16, split=split)


FRONTEND = Frontend(task, embedder=embedder, model=MODEL)
