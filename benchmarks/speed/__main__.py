"""Times a hop's step and the frozen networks against PyTorch, on all the cores that it is given.

The libraries compared are not dependencies of fruda_jax. docs/speed.md says what to install.
"""

import argparse
import json
import os
import sys
from collections.abc import Callable

import jax
import numpy as np
import torch

from benchmarks import common
from benchmarks.speed import backbones, libraries, torch_adda_step, torch_default_step
from benchmarks.speed.own_step import STEPS, Ours
from benchmarks.speed.timing import OURS, Works, least_over_ours, show, turns
from fruda_jax.algorithms.self_training.augmentation import Augmentation
from fruda_jax.runtime.allocator import reuse_freed_memory
from fruda_jax.runtime.compile_cache import keep_compiled_programs

Figures = dict[str, float | None]
CORES = len(os.sched_getaffinity(0))
# Only the first rounds' losses are compared, as training magnifies rounding errors.
COMPARED_ROUNDS, LOSS_TOLERANCE = 4, 1e-3


def with_threads(works: Works) -> Works:
    """Returns each PyTorch contender twice: on all the cores, and on one.

    One core can be quicker for a small network.
    """

    def on(threads: int, work: Callable[[], object]) -> Callable[[], object]:
        return lambda: (torch.set_num_threads(threads), work(), torch.set_num_threads(CORES))

    return {f"{name}, threads {n}": on(n, works[name]) for name in works for n in {1, CORES}}


def require_same_step(name: str, theirs: list[float], ours: list[float]) -> None:
    gap = np.abs(np.subtract(theirs, ours))[:COMPARED_ROUNDS].max()
    print(f"{name}: the first {COMPARED_ROUNDS} rounds' losses differ from ours by {gap:.1e}")
    if not gap <= LOSS_TOLERANCE:
        sys.exit("The two do not run the same step.")


def default_step(repeats: int) -> Figures:
    """Times the default step against PyTorch's, after checking that their losses agree.

    The check leaves out what is random or rounded: augmentation and the codec.
    """
    plain = Ours("rmnist:quick", {"augment.enabled": False, "sync.codec": "float32"})
    losses, problem = plain.first_epoch()
    require_same_step(
        "PyTorch", torch_default_step.by_hand(problem, Augmentation(), False)(), losses
    )
    ours = Ours("rmnist:quick", {})
    problem, strength = ours.first_epoch()[1], ours.site.methods.hop.augmentation
    peers = with_threads(
        {
            "PyTorch": torch_default_step.by_hand(problem, strength, compiled=False),
            "PyTorch, compiled": torch_default_step.by_hand(problem, strength, compiled=True),
        }
    )
    turns(peers, 1)
    seconds = turns({OURS: ours.epoch, **peers}, repeats)
    show("The default step", seconds, "ms", 1000 / STEPS)
    return {"default_vs_tuned_pytorch": least_over_ours(seconds, peers)}


def published_step(repeats: int) -> Figures:
    ours = Ours("rmnist:paper,quick", common.PLAIN_ADDA)
    losses, problem = ours.first_epoch()
    by_hand, packaged = torch_adda_step.peers(problem), libraries.libraries(problem)
    for name, epoch in by_hand.items():
        require_same_step(name, epoch(), losses)
    peers, square = with_threads(by_hand), jax.numpy.ones((1024, 1024))
    works = {OURS: ours.epoch, **peers, **packaged}
    works["products"] = lambda: [(square @ square).block_until_ready() for _ in range(8)]
    turns(works, 1)
    seconds = turns(works, repeats)
    peak = 8 * 2 * 1024**3 / np.median(seconds.pop("products"))
    show("The published step", seconds, "ms", 1000 / STEPS)
    print(f"\nMatrix products run at {peak / 1e9:.0f} GFLOP/s.")
    flops = flops_a_step(problem.settings.adapt.batch, problem.settings.model.width)
    return {
        "vs_tuned_pytorch": least_over_ours(seconds, peers),
        "vs_library": least_over_ours(seconds, packaged),
        "share_of_peak": flops * STEPS / np.median(seconds[OURS]) / peak,
    }


def flops_a_step(batch: int, width: int) -> float:
    """Returns the FLOPs of a step's matrix products, forwards and backwards, without padding."""
    first, second, dense = 24**2 * 25 * width, 8**2 * 25 * width * 2 * width, 16 * 2 * width * 128
    discriminator = 2 * 128 * 128
    return 2.0 * batch * (2 * first + 3 * (second + dense) + 6 * discriminator)


def frozen_networks(repeats: int) -> Figures:
    if missing := backbones.missing():
        print(f"\nThe frozen networks are not timed: {missing}")
        return {"backbones_vs_pytorch": None}
    ratios = []
    for kind in backbones.BATCHES:
        name, works, products = backbones.contenders(kind)
        seconds = turns({**works, "its products alone": products}, repeats)
        show(name, seconds, "s", 1)
        ratios.append(least_over_ours(seconds, works))
    return {"backbones_vs_pytorch": min(ratios)}


def main() -> None:
    parts = {"default": default_step, "published": published_step, "backbones": frozen_networks}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=9)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--json", action="store_true")
    flags = parser.parse_args()
    reuse_freed_memory()  # the other libraries gain from it too
    keep_compiled_programs()
    torch.set_num_threads(CORES)
    figures: Figures = {}
    for name in flags.only:
        figures |= parts[name](flags.repeats)
    print(f"\nOn {CORES} cores, with JAX {jax.__version__} and PyTorch {torch.__version__}:")
    print(json.dumps(figures) if flags.json else "\n".join(f"{k}: {v}" for k, v in figures.items()))


if __name__ == "__main__":
    main()
