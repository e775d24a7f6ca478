"""Ways to let site "a" call others, one for each transport."""

import collections
import queue
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import jax
import numpy as np

from fruda_jax.network.distributed import DistributedJob
from fruda_jax.network.job import Job
from fruda_jax.network.link import Link
from fruda_jax.network.placement import Placement
from fruda_jax.network.transport import HopFailed

NAMES = ["a", "b", "c"]
PATIENCE = 60


class Net:
    def play(self, caller, callees):
        """Runs `caller(transport)` as "a", and each `callees[name](transport)`, to their ends."""
        raise NotImplementedError

    def talk(self, calling, answering, logs=(None, None)):
        """One call from "a" to "b". Returns each end's result, or the HopFailed that ended it."""
        results = {}

        async def keep(name, work):
            try:
                results[name] = await work
            except HopFailed as failure:
                results[name] = failure

        async def caller(transport):
            async with Link(transport, log=logs[0]).call("b") as channel:
                await keep("a", calling(channel))

        async def callee(transport):
            channel = await Link(transport, log=logs[1]).accept()
            await keep("b", answering(channel))
            await channel.close()

        self.play(caller, {"b": callee})
        return results["a"], results["b"]


class InOneProcess(Net):
    def play(self, caller, callees):
        job = Job()
        job.assign(NAMES, [NAMES])
        servers = [callee(job.transport(name)) for name, callee in callees.items()]
        job.lead(caller(job.transport("a")), list(callees), servers)


class AcrossProcesses(Net):
    """Threads stand in for processes, and vmap for Gloo. test_processes.py has the real ones."""

    def __init__(self):
        self.collectives = []

    def play(self, caller, callees):
        notes, lock = collections.defaultdict(queue.Queue), threading.Lock()
        offered, barrier = {}, threading.Barrier(2, timeout=PATIENCE)

        def note(key):
            with lock:
                return notes[key]

        def combine(index, process, collective, vector):
            offered[index] = collective, vector
            barrier.wait()
            (first, one), (second, other) = offered[0], offered[1]
            barrier.wait()
            assert (first, one.shape, one.dtype) == (second, other.shape, other.dtype)
            if index == 0:
                self.collectives.append((collective.__name__, vector.nbytes))
            if collective.__name__ in ("forward", "backward"):  # vmap takes whole permutations
                gets = index == (collective.__name__ == "forward")
                return (one, other)[1 - index] if gets else np.zeros_like(vector)
            return np.asarray(jax.vmap(collective, axis_name="pair")(np.stack([one, other]))[index])

        class Threaded(DistributedJob):
            def _join(self):
                self.watchdog = SimpleNamespace()
                self._coordinator = SimpleNamespace(
                    put=lambda key, value: note(key).put(value),
                    take=lambda key: note(key).get(timeout=PATIENCE),
                )

            def _combine(self, *arguments):
                return combine(self.placement.index, *arguments)

        first, second = runtimes = [Threaded(Placement(index, 2)) for index in range(2)]
        for job in runtimes:
            job.assign(NAMES, [NAMES[:1], NAMES[1:]])
        servers = [callee(second.transport(name)) for name, callee in callees.items()]
        with ThreadPoolExecutor(1) as pool:
            following = pool.submit(second.follow, "a", servers)
            first.lead(caller(first.transport("a")), list(callees), [])
            following.result()
