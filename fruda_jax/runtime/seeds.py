"""Random streams named by what they are for, so that no result depends on a process id."""

import hashlib
import json

import numpy as np


def seed_words(seed: int, *names: str | int) -> np.ndarray:
    """Two uint32 words that depend only on the seed and the names: the data of a JAX key."""
    digest = hashlib.sha256(json.dumps([seed, *names]).encode()).digest()
    return np.frombuffer(digest[:8], "<u4").copy()


def generator(seed: int, *names: str | int) -> np.random.Generator:
    return np.random.default_rng(seed_words(seed, *names))


def next_key(rng: np.random.Generator) -> np.ndarray:
    return rng.integers(2**32, size=2, dtype=np.uint32)
