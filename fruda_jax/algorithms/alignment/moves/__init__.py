"""Ways of carrying a site's features to its collaborator's, one a file, each in closed form.

A file's `move` is found by the file's name, and votes where adapt.moves names it. DILS, which
trains the encoder, is in ../../fruda/dils.py.
"""

import importlib
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp

from fruda_jax.algorithms.alignment.profile import Profile
from fruda_jax.algorithms.padding import Padded
from fruda_jax.models.network import Tree


class Affine(NamedTuple):
    """An affine map of the features: x -> x * gain + x @ down @ up + shift."""

    gain: jax.Array  # (width,)
    shift: jax.Array  # (width,)
    down: jax.Array  # (width, rank)
    up: jax.Array  # (rank, width)

    @classmethod
    def by_column(cls, gain: jax.Array, shift: jax.Array) -> "Affine":
        return cls(gain, shift, jnp.zeros((len(gain), 0)), jnp.zeros((0, len(gain))))

    def before(self, classifier: Tree) -> Tree:
        """Folds this map into the classifier, and returns a classifier of the same shape."""
        kernel = classifier["kernel"]
        folded = {
            **classifier,
            "kernel": self.gain[:, None] * kernel + self.down @ (self.up @ kernel),
            "bias": classifier["bias"] + self.shift @ kernel,
        }
        if "hidden" in classifier:
            folded["hidden"] = self.before(classifier["hidden"])
        return folded


class Move(Protocol):
    def __call__(self, source: Profile, target: Padded, prior: jax.Array) -> Affine:
        """Returns the map of the target's features. `prior` is its estimated class prior so far."""
        ...


def named(name: str) -> Move:
    return importlib.import_module(f"{__name__}.{name}").move
