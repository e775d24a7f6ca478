"""What a site puts on the roster. Members can read it, and the hub cannot."""

import base64
import hashlib
import json
import zlib
from collections.abc import Sequence

import numpy as np
from nacl.exceptions import CryptoError
from nacl.secret import SecretBox

from fruda_jax.hub.wire.names import POSITION_SIZE
from fruda_jax.runs.records import Post

LARGEST_BYTES = 2**20


def seal(secret: bytes, posts: Sequence[Post]) -> str:
    text = json.dumps([post.to_json() for post in posts], separators=(",", ":"))
    return base64.b64encode(SecretBox(secret).encrypt(zlib.compress(text.encode()))).decode()


def unseal(secret: bytes, sealed: str) -> list[Post]:
    """Decrypts the posts that `seal` encrypted. Raises ValueError if they are not valid."""
    try:
        packed = SecretBox(secret).decrypt(base64.b64decode(sealed))
        return posts_from(zlib.decompressobj().decompress(packed, LARGEST_BYTES))
    except (CryptoError, zlib.error, TypeError, RecursionError) as error:
        raise ValueError("it cannot be read") from error


def posts_from(text: bytes) -> list[Post]:
    posts = [Post.from_json(post) for post in json.loads(text)]
    if not all(post.is_possible for post in posts):
        raise ValueError("it holds a figure that no model could have")
    return posts


def position(secret: bytes, summary: Sequence[float], origin: Sequence[float]) -> list[float]:
    """A random projection of `summary - origin`, seeded by the federation's secret.

    From it the hub can tell which sites are near each other, but not their summaries.
    """
    stream = hashlib.shake_256(b"position" + secret).digest(POSITION_SIZE * len(summary))
    signs = np.where(np.frombuffer(stream, np.uint8) % 2, 1, -1).reshape(POSITION_SIZE, -1)
    projected = signs @ np.subtract(summary, origin) / np.sqrt(POSITION_SIZE)
    return [float(f"{value:.3g}") for value in projected]
