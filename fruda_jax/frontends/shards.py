"""The disk cache of embeddings, keyed by samples' digests, in files that are written atomically.

A shard holds its rows, and then each row's digest. Writers need no lock: at worst a row is kept
twice.
"""

import contextlib
import math
import os
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fruda_jax.data.domain import Samples
from fruda_jax.data.rows import DiskRows, Joined, Subset
from fruda_jax.runtime.errors import UserError

_DIGEST = np.dtype("<u8")


@dataclass(frozen=True)
class Shards:
    folder: Path
    shape: tuple[int, ...]
    dtype: np.dtype

    def add(self, digests: Sequence[int], rows: Sequence[np.ndarray]) -> None:
        shard = self.folder / f"{uuid.uuid4().hex}.{len(rows)}.shard"
        draft = shard.with_suffix(".partial")
        try:
            for folder in (self.folder.parents[1], self.folder):
                folder.mkdir(parents=True, exist_ok=True, mode=0o700)
            with draft.open("wb") as file:
                file.write(np.asarray(rows, self.dtype).tobytes())
                file.write(np.asarray(digests, _DIGEST).tobytes())
                file.flush()
                os.fsync(file.fileno())
            draft.rename(shard)
        except OSError as error:
            with contextlib.suppress(OSError):
                draft.unlink()
            raise UserError(
                f"Cannot write to the cache in {self.folder} ({error}). "
                "Free some space, or set data.cache to another folder."
            ) from error

    def find(self, digests: np.ndarray) -> tuple[Samples, np.ndarray]:
        """The rows for these sorted, distinct digests, and which of them are there."""
        pieces: list[Samples] = [np.empty((0, *self.shape), self.dtype)]
        places, start = np.full(len(digests), -1), 0
        for shard in sorted(self.folder.glob("*.shard")) if len(digests) else []:
            held = self._digests(shard)
            wanted = np.searchsorted(digests, held).clip(max=len(digests) - 1)
            hits = np.flatnonzero(digests[wanted] == held)
            if len(hits):
                places[wanted[hits]] = start + hits
                pieces.append(DiskRows(shard, len(held), self.shape, self.dtype))
                start += len(held)
        return Subset(Joined(pieces), places), places >= 0

    def _digests(self, shard: Path) -> np.ndarray:
        """The digests in a shard. A damaged one has none, so that its rows are computed again."""
        with contextlib.suppress(OSError, ValueError, IndexError):
            count = int(shard.name.split(".")[1])
            offset = count * math.prod(self.shape) * self.dtype.itemsize
            if shard.stat().st_size == offset + count * _DIGEST.itemsize:
                return np.fromfile(shard, _DIGEST, offset=offset)
        return np.empty(0, _DIGEST)
