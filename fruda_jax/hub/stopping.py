"""Commands that run until they are told to stop."""

import contextlib
import signal
import threading
from collections.abc import Iterator


@contextlib.contextmanager
def stop_on_signals(stop: threading.Event | None = None) -> Iterator[threading.Event]:
    """Inside it, Ctrl-C and SIGTERM set the event, and so end the command with status 0."""
    event = stop or threading.Event()
    in_main = threading.current_thread() is threading.main_thread()
    earlier = {
        number: signal.signal(number, lambda *_: event.set())
        for number in (signal.SIGINT, signal.SIGTERM) * in_main
    }
    try:
        yield event
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
