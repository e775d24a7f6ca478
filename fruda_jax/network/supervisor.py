"""Runs a machine's worker processes, and sees to it that none outlives a failure.

It imports no JAX, so it is still there to explain when JAX aborts a worker.
"""

import collections
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

from fruda_jax.runtime.errors import OutOfMemory, PeerError

EXIT_SECONDS = 3.0  # workers that know of a failure leave by themselves within this
KERNEL_COUNTS = Path("/proc/vmstat")


def free_loopback_address() -> str:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def supervise(commands: Mapping[int, Sequence[str]], hosted: Mapping[int, Sequence[str]]) -> int:
    """Runs each process's command. Returns the exit status of the first to fail, or 0."""
    # The kernel counts a kill before its victim has gone, which takes a while if it is large.
    kills = collections.deque([_kills_for_memory()], maxlen=600)
    signal.signal(signal.SIGUSR1, signal.SIG_IGN)  # workers inherit this until they handle it
    # In their own process groups, workers are spared the terminal's Ctrl-C and its tracebacks.
    workers = {
        index: subprocess.Popen(command, stdin=subprocess.PIPE, process_group=0)
        for index, command in commands.items()
    }
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a script's jobs start ignoring it
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))

    def pass_on(number: int, _: object) -> None:
        for worker in workers.values():
            worker.send_signal(number)

    signal.signal(signal.SIGUSR1, pass_on)
    try:
        while not any(statuses := [worker.poll() for worker in workers.values()]):
            if None not in statuses:
                return 0
            kills.append(_kills_for_memory())
            time.sleep(0.05)
        failed = {index: w.returncode for index, w in workers.items() if w.returncode}
        # JAX aborts the survivors of a lost coordinator; they are not the cause.
        index = min(failed, key=lambda index: failed[index] == -signal.SIGABRT)
        if failed[index] > 0:
            _wait_briefly(list(workers.values()))
        killed = [i for i, worker in workers.items() if worker.poll() == -signal.SIGKILL]
        if killed and _kills_for_memory() > kills[0]:
            raise OutOfMemory(f"{_named(killed[0], hosted)} was killed for want of memory")
        if failed[index] > 0:
            return failed[index]
        raise _explain(index, signal.Signals(-failed[index]), hosted)
    finally:
        for worker in workers.values():
            worker.kill()
        for worker in workers.values():
            worker.wait()


def exit_with_supervisor() -> None:
    """Makes this worker exit when its supervisor dies.

    The pipe on standard input closes then, however the supervisor dies.
    """

    def watch() -> None:
        os.read(0, 1)
        os._exit(PeerError.exit_status)

    threading.Thread(target=watch, daemon=True).start()


def _wait_briefly(workers: list[subprocess.Popen[bytes]]) -> None:
    deadline = time.monotonic() + EXIT_SECONDS
    while time.monotonic() < deadline and any(worker.poll() is None for worker in workers):
        time.sleep(0.05)


def _kills_for_memory() -> int:
    """The number of out-of-memory kills on the whole machine, or 0 if it cannot be read.

    It includes kills at a cgroup's limit, as under SLURM.
    """
    try:
        counts = KERNEL_COUNTS.read_text().split()
        return int(counts[counts.index("oom_kill") + 1])
    except (OSError, ValueError):
        return 0


def _named(process: int, hosted: Mapping[int, Sequence[str]]) -> str:
    domains = f" (domains: {', '.join(hosted[process])})" if process in hosted else ""
    return f"process {process}{domains}"


def _explain(index: int, cause: signal.Signals, hosted: Mapping[int, Sequence[str]]) -> PeerError:
    what = f"{_named(index, hosted)} was ended by {cause.name}"
    if cause == signal.SIGABRT and index:
        what = f"lost contact with {_named(0, hosted)}, the coordinator, or never reached it"
    elif cause == signal.SIGABRT:
        what += ", as happens when another node does not join within --start_timeout"
    return PeerError(f"{what}. Run the same command on every node to resume.")
