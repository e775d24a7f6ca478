"""Text, through a frozen sentence model: the mean of its last layer's tokens."""

import math
from collections import Counter

import numpy as np

from fruda_jax.data.domain import Task
from fruda_jax.data.findings import Finding
from fruda_jax.data.part import Part
from fruda_jax.data.settings import DataSettings
from fruda_jax.frontends.choice import ModelChoice, config_of
from fruda_jax.frontends.frontend import Embedder, Frontend
from fruda_jax.models.pretrained import TOKENIZER

MODEL = ModelChoice(
    "text_model", "sentence-transformers/all-MiniLM-L6-v2", "BERT", other_files=(TOKENIZER,)
)
LONGEST = 256  # the most tokens that MiniLM is meant to read at once
MULTILINGUAL = "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2"
# The check of scripts reads this many texts, and this many letters of each. It reports where over
# the share UNREAD of the letters cannot be read, or can only be spelt out.
TEXTS_SEEN, LETTERS_SEEN, UNREAD = 200, 400, 0.3
IDEOGRAPHS = "\u2e80"  # from here on, a token for each character is usual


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


def findings(site: str, part: Part, task: Task, settings: DataSettings) -> list[Finding]:
    """Reports text in a script that the model has no tokens for, or can only spell out."""
    texts = part.samples[part.shuffled_rows(0, "script")[:TEXTS_SEEN]]
    words = Counter(word for text in texts for word in text[:LETTERS_SEEN].split())
    foreign, total = [word for word in words if not word.isascii()], len("".join(words.elements()))
    if sum(len(word) * words[word] for word in foreign) <= UNREAD * total:
        return []
    checkpoint = MODEL.for_task(task, settings)
    with checkpoint.holding("a BERT"):
        tokenize = checkpoint.tokenizer()
    unknown, lost, spelt = tokenize("\N{CUNEIFORM SIGN A}")[-2], 0.0, 0.0
    for word in foreign:
        ids, share = tokenize(word)[1:-1], len(word) * words[word] / total
        lost += share * ids.count(unknown) / max(len(ids), 1)
        spelt += share * (len(ids) >= 0.75 * len(word) > 2 and max(word) < IDEOGRAPHS)
    if max(lost, spelt) <= UNREAD:
        return []
    fault = "cannot read" if lost > UNREAD else "has only letter-by-letter tokens for"
    message = (
        f"{site}: the text model {MODEL.named_by(task)} {fault} {max(lost, spelt):.0%} of the "
        "text, which is in a script that it was not trained on. Set data.text_model to a "
        f"multilingual BERT, such as {MULTILINGUAL}."
    )
    return [Finding(None, message, rows=1.0, weight=min(1.0, lost))]


FRONTEND = Frontend(task, embedder=embedder, model=MODEL, findings=findings)
