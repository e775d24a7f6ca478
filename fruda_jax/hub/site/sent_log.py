"""sent.log: what a site has sent, and to whom."""

import threading
import time
from datetime import UTC, datetime
from pathlib import Path

from fruda_jax.network.ledger import Entry
from fruda_jax.runs.files import writing

GATHER_SECONDS = 5


class SentLog:
    """Appends a site's outgoing messages to sent.log.

    The first message of a kind to a receiver is written at once. Repeats are summed into one line
    at the next flush.
    """

    def __init__(self, path: Path, site: str) -> None:
        self._path, self._site, self._lock = path, site, threading.RLock()
        self._repeats: dict[tuple[str, str], list[int]] = {}
        self._flushed = time.monotonic()

    def message(self, entry: Entry) -> None:
        if entry.sender == self._site:
            self.note(f"site '{entry.receiver}'", entry.kind, entry.bytes)

    def note(self, receiver: str, kind: str, size: int) -> None:
        with self._lock:
            if (receiver, kind) in self._repeats:
                self._repeats[receiver, kind].append(size)
            else:
                self._repeats[receiver, kind] = []
                self._write(receiver, kind, [size])
            if time.monotonic() > self._flushed + GATHER_SECONDS:
                self.flush()

    def flush(self) -> None:
        with self._lock:
            repeats, self._repeats, self._flushed = self._repeats, {}, time.monotonic()
            for (receiver, kind), sizes in repeats.items():
                if sizes:
                    self._write(receiver, kind, sizes)

    def _write(self, receiver: str, kind: str, sizes: list[int]) -> None:
        count = f"{len(sizes)} message{'s' * (len(sizes) > 1)}, {sum(sizes)} bytes"
        with writing(self._path), self._path.open("a", encoding="utf-8") as file:
            file.write(f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}  to {receiver}: {kind}, {count}\n")
