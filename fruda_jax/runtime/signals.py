"""The signals that a command heeds: to stop, and to save its training."""

import contextlib
import signal
import threading
from collections.abc import Iterator

_asked: list[int] = []  # no Event, whose lock the interrupted thread may hold


def save_on_signal() -> None:
    """Installs a handler so that, from SIGUSR1 on, a stage that trains is saved whenever it can be.

    The SLURM scripts send that signal.
    """
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGUSR1, lambda number, _: _asked.append(number))


def saving_asked() -> bool:
    return bool(_asked)


@contextlib.contextmanager
def stop_on_signals(stop: threading.Event | None = None) -> Iterator[threading.Event]:
    """Yields an event that the first Ctrl-C or SIGTERM sets, for an orderly end.

    A second signal has its usual effect.
    """
    event = stop or threading.Event()
    in_main = threading.current_thread() is threading.main_thread()

    def restore() -> None:
        for number, handler in earlier.items():
            signal.signal(number, handler)

    def stopping(*_: object) -> None:
        restore()
        threading.Thread(target=event.set).start()  # this thread may hold the event's lock

    earlier = {n: signal.signal(n, stopping) for n in (signal.SIGINT, signal.SIGTERM) * in_main}
    try:
        yield event
    finally:
        restore()
