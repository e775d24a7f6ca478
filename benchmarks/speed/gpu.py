"""Checks a backbone's gradient on a GPU against the CPU's, and times its step beside PyTorch's.

Weights and images are random, so nothing is fetched. With --device=cpu it does the same on CPUs,
at sizes that suit them. Without PyTorch, only our own steps are timed.
"""

import argparse
import importlib.util
import os
import sys
from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from benchmarks.speed.timing import OURS, least_over_ours, show, turns
from fruda_jax.algorithms.training import sgd, supervised
from fruda_jax.algorithms.training.sgd import Recipe
from fruda_jax.models.backbones import backbone
from fruda_jax.models.network import Model, Network
from fruda_jax.runtime import devices
from fruda_jax.runtime.allocator import reuse_freed_memory
from fruda_jax.runtime.compile_cache import keep_compiled_programs
from fruda_jax.runtime.errors import UserError

SIZES = {  # the images' side, the batch, and the steps of a timing
    "gpu": {"resnet18": (224, 128, 8), "resnet50": (224, 64, 8), "dinov2-small": (224, 64, 8)},
    "cpu": {"resnet18": (96, 32, 4), "resnet50": (96, 16, 2), "dinov2-small": (224, 8, 2)},
}
CLASSES, KEY = 10, np.zeros(2, np.uint32)
CHECKED_SIDE, CHECKED_BATCH = 112, 8
# bfloat16 has three digits, and its rounding turns some of a ResNet's units on or off.
LEAST_COSINE, LOSS_TOLERANCE = 0.9, {"gpu": 0.03, "cpu": 1e-3}
Data = tuple[np.ndarray, np.ndarray]


def made_up(name: str, precision: str, side: int, *counts: int) -> tuple[Recipe, Model, Data]:
    """Returns the recipe of `finetune` without its augmentation, a random model, and random data.

    `counts` are the leading dimensions of the images and labels.
    """
    network, rng = Network(backbone(name, "all", precision), CLASSES), np.random.default_rng(0)
    shape = side, side, 3

    def weights(path: tuple, blank: jax.ShapeDtypeStruct) -> np.ndarray:
        names, noise = jax.tree_util.keystr(path), rng.standard_normal(blank.shape, np.float32)
        if "kernel" in names:
            return noise * np.float32(np.prod(blank.shape[:-1]) ** -0.5)
        if "scale" in names or "gain" in names or "var" in names:
            # Residual branches are faint, as in a trained network. Else gradients are chaotic.
            is_faint = any(word in names for word in ("second", "expand", "gain"))
            return np.full(blank.shape, 0.1 if is_faint else 1, np.float32)
        return noise / 10

    model = jax.tree.map_with_path(weights, network.blank(shape))
    recipe = Recipe(network, shape, 1e-5, ("encoder", "classifier"), weight_decay=0.05, clip=1.0)
    coarse = rng.integers(256, size=(*counts, side // 8, side // 8, 3), dtype=np.uint8)
    labels = np.eye(CLASSES, dtype=np.float32)[rng.integers(CLASSES, size=counts)]
    return recipe, model, (coarse.repeat(8, -2).repeat(8, -3), labels)


def gradient(name: str, precision: str, device: jax.Device) -> np.ndarray:
    recipe, model, data = made_up(name, precision, CHECKED_SIDE, CHECKED_BATCH)

    @jax.jit
    def flat(model: Model, images: jax.Array, labels: jax.Array) -> jax.Array:
        def loss(classifier: dict, features: jax.Array) -> tuple[jax.Array, None]:
            return supervised.cross_entropy(classifier, features, labels), None

        found = sgd.gradient(recipe, sgd.init(recipe, model), KEY, images, loss)[1]
        return ravel_pytree(found["encoder"])[0]

    return np.asarray(flat(*jax.device_put((model, *data), device)), np.float64)


def check(name: str) -> None:
    ours = gradient(name, "bfloat16", jax.devices()[0])
    exact = gradient(name, "float32", jax.devices("cpu")[0])
    lengths = np.linalg.norm([ours, exact], axis=1)
    cosine, ratio = ours @ exact / lengths.prod(), lengths[0] / lengths[1]
    print(f"\n{name}: to the CPU's gradient, bfloat16's has cosine {cosine:.4f}, ratio {ratio:.3f}")
    if not (cosine > LEAST_COSINE and LEAST_COSINE < ratio < 1 / LEAST_COSINE):
        sys.exit("This device does not compute the CPU's gradient.")


def own_steps(recipe: Recipe, model: Model, data: Data) -> Callable[[], float]:
    state, batches = sgd.init(recipe, model), jax.device_put(data)

    def run() -> float:
        nonlocal state
        state, loss = supervised.steps(recipe, state, KEY, batches)
        return float(loss)

    return run


def contest(name: str, device: str, repeats: int) -> float | None:
    """Returns our training step's speed over the faster PyTorch's, or None without PyTorch."""
    side, batch, steps = SIZES[device][name]
    problem = made_up(name, "auto", side, steps, batch)
    works = {OURS: own_steps(*problem)}
    if importlib.util.find_spec("torch"):
        from benchmarks.speed import torch_training

        theirs = partial(torch_training.steps, *problem, "cuda" if device == "gpu" else "cpu")
        works |= {"PyTorch": theirs(compiled=False), "PyTorch, compiled": theirs(compiled=True)}
    losses = {contender: work() for contender, work in works.items()}
    if not np.ptp([*losses.values()]) <= LOSS_TOLERANCE[device] * losses[OURS]:
        sys.exit(f"They do not run the same steps. The mean losses are {losses}.")
    turns(works, 1)
    seconds = turns(works, repeats)
    show(f"{name}, {batch} images of {side} pixels", seconds, "ms a step", 1000 / steps)
    return least_over_ours(seconds, works)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", choices=SIZES, default="gpu")
    parser.add_argument("--only", nargs="+", choices=SIZES["gpu"], default=SIZES["gpu"])
    parser.add_argument("--repeats", type=int, default=7)
    flags = parser.parse_args()
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # PyTorch needs room too
    try:
        started = devices.start_alone("0" if flags.device == "gpu" else "cpu")
    except UserError as error:
        parser.error(str(error))
    reuse_freed_memory()
    keep_compiled_programs()
    ratios = {}
    for name in flags.only:
        check(name)
        ratios[name] = contest(name, flags.device, flags.repeats)
    print(f"\nOn {started}, with JAX {jax.__version__}, our speed over the faster PyTorch's:")
    for name, ratio in ratios.items():
        print(f"{name}: {f'{ratio:.2f}' if ratio else 'PyTorch is not installed'}")


if __name__ == "__main__":
    main()
