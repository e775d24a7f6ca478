"""Progress bars on a terminal, and plain lines anywhere else."""

import logging
import sys
import time
from collections.abc import Iterator, Sequence

from tqdm import tqdm

SECONDS_BETWEEN_LINES = 20
log = logging.getLogger("fruda_jax")


def track(label: str, chunks: Sequence[int], shown: bool = True) -> Iterator[tuple[int, int]]:
    """Enumerates chunks of so many steps, and shows how far they have got."""
    shown = shown and log.isEnabledFor(logging.INFO)
    total, done, last_line = sum(chunks), 0, time.monotonic()
    drawn = shown and sys.stderr.isatty()
    with tqdm(total=total, desc=label, unit="step", leave=False, disable=not drawn) as bar:
        for index, steps in enumerate(chunks):
            yield index, steps
            done += steps
            bar.update(steps)
            if shown and not drawn and time.monotonic() - last_line > SECONDS_BETWEEN_LINES:
                log.info("%s: step %d of %d", label, done, total)
                last_line = time.monotonic()
