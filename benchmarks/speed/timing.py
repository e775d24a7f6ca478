"""Times contenders side by side, and shows how they compare."""

import time
from collections.abc import Callable, Mapping

import numpy as np

from benchmarks import common

Works = Mapping[str, Callable[[], object]]
Seconds = dict[str, np.ndarray]  # each contender's time in each turn
OURS = "fruda_jax"


def turns(works: Works, repeats: int) -> Seconds:
    """Times the contenders in turns, so that a change of load falls on all alike."""
    times: dict[str, list[float]] = {name: [] for name in works}
    for _ in range(repeats):
        for name, work in works.items():
            time.sleep(0.05)  # for the last contender's threads to stop spinning
            start = time.perf_counter()
            work()
            times[name].append(time.perf_counter() - start)
    return {name: np.array(values) for name, values in times.items()}


def show(title: str, seconds: Seconds, unit: str, scale: float) -> None:
    print()
    common.heading(title, unit, "its time over ours")
    for name, own in seconds.items():
        common.row(name, np.median(own) * scale, common.median_and_range(own / seconds[OURS]))


def least_over_ours(seconds: Seconds, names: Works) -> float | None:
    ratios = (np.median(seconds[name] / seconds[OURS]) for name in names if name != OURS)
    return min(map(float, ratios), default=None)
