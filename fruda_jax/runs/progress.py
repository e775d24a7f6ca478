"""Progress bars on a terminal, and plain lines anywhere else."""

import logging
import sys
import time
from collections.abc import Callable, Iterator, Sequence

from tqdm import tqdm

SECONDS_BETWEEN_LINES = 20
log = logging.getLogger("fruda_jax")


def track(
    label: str,
    chunks: Sequence[int],
    first: int = 0,
    note: Callable[[], str] = str,
) -> Iterator[tuple[int, int]]:
    """Yields each chunk's index and number of steps, from index `first` on, and shows progress."""
    shown = log.isEnabledFor(logging.INFO)
    total, done, last_line = sum(chunks), sum(chunks[:first]), time.monotonic()
    drawn = shown and sys.stderr.isatty()
    with tqdm(None, label, total, leave=False, disable=not drawn, unit="step", initial=done) as bar:
        for index, steps in enumerate(chunks[first:], first):
            yield index, steps
            done += steps
            bar.set_postfix_str(note(), refresh=False)
            bar.update(steps)
            if shown and not drawn and time.monotonic() - last_line > SECONDS_BETWEEN_LINES:
                log.info("%s: step %d of %d%s", label, done, total, note() and f", {note()}")
                last_line = time.monotonic()
