"""An encoder and a classifier, as pure functions of their weights."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax.errors import InvalidRngError
from flax.traverse_util import flatten_dict, unflatten_dict

from fruda_jax.models import containers
from fruda_jax.models.backbones import Backbone
from fruda_jax.models.label_scale import LabelScale
from fruda_jax.runtime.jit import quick_jit

Tree = Any


class Model(NamedTuple):
    encoder: Tree  # Flax variables: "params", and any "batch_stats" and "frozen" parameters
    # {"kernel": (features, classes), "bias": (classes,)}. Where the source's classes are not
    # linearly separable it also has "hidden": a "kernel" and "bias" into a layer of units, and
    # their weights "out". A regressor has one output, and its LabelScale as "label".
    classifier: Tree


class Layer(NamedTuple):
    module: nn.Module  # unbound: only its type and settings are read
    path: tuple[str, ...]
    input_shape: tuple[int, ...]  # of one sample


def as_float(samples: jax.Array) -> jax.Array:
    """Converts samples to float32.

    Images stay bytes until they reach the device, where they are scaled to [0, 1].
    """
    return samples / jnp.float32(255) if samples.dtype == jnp.uint8 else samples.astype(jnp.float32)


def classify(classifier: Tree, features: Any, xp: Any = jnp) -> Any:
    """Returns the classifier's logits for these features. `xp` is JAX's NumPy, or NumPy itself."""
    logits = features @ classifier["kernel"] + classifier["bias"]
    if hidden := classifier.get("hidden"):
        logits += xp.tanh(classify(hidden, features)) @ hidden["out"]
    return logits


@dataclass(frozen=True)
class Network:
    """A model's architecture without its weights: an encoder module and a number of classes.

    It is hashable, so that every domain shares one compilation of each step.
    """

    encoder: nn.Module
    classes: int  # 0 for regression
    is_users: bool = False  # whether the encoder is a user's, whose variables may be any pytrees
    label_origin: float = 0.0  # an offset that `inference` adds to a regressor's outputs

    @property
    def has_closed_form(self) -> bool:
        """Whether a labelled site sets the encoder from its statistics, with no gradient step."""
        return getattr(self.encoder, "has_closed_form", False)

    @property
    def backbone(self) -> Backbone | None:
        """The encoder, if it is a pretrained network that trains."""
        return self.encoder if isinstance(self.encoder, Backbone) else None

    @quick_jit(static_argnums=0)
    def init(self, key: jax.Array, samples: jax.Array) -> Model:
        encoder_key, classifier_key = jax.random.split(key)
        features, variables = self.encoder.init_with_output(
            encoder_key, as_float(samples), **self._mode(train=False)
        )
        variables = containers.as_dicts({"params": {}, **nn.meta.unbox(variables)})
        variables = self.backbone.split(variables) if self.backbone else variables
        classifier = nn.Dense(self.classes or 1).init(classifier_key, features)["params"]
        scale = LabelScale.straight(0.0, 1.0)
        return Model(variables, classifier if self.classes else scale.into(classifier))

    def blank(self, shape: tuple[int, ...]) -> Model:
        """The shapes and types of a model for samples of this shape."""
        samples = jax.ShapeDtypeStruct((2, *shape), np.float32)
        return Model(*jax.eval_shape(self.init, np.zeros(2, np.uint32), samples))

    def apply(self, variables: Tree, x: jax.Array, train: bool, **options: Any) -> Any:
        """Runs the encoder, and passes the `options` on to its Flax `apply`."""
        if self.is_users:
            variables = containers.shaped_like(_original_variables(self, x.shape[1:]), variables)
        if self.backbone and "frozen" in variables:
            params = flatten_dict(variables["frozen"]) | flatten_dict(variables["params"])
            variables = variables | {"params": unflatten_dict(params)}
        return self.encoder.apply(variables, x, **self._mode(train), **options)

    def embed(self, variables: Tree, x: jax.Array) -> jax.Array:
        return jnp.asarray(self.apply(variables, x, train=False))

    def embed_training(
        self, variables: Tree, key: jax.Array, x: jax.Array
    ) -> tuple[jax.Array, Tree]:
        """Features with dropout on, and the variables with batch statistics updated."""
        features, updated = self.apply(
            variables, x, train=True, rngs={"dropout": key}, mutable=["batch_stats"]
        )
        return features, {**variables, **containers.as_dicts(updated)}

    def layers(
        self, variables: Tree, shape: tuple[int, ...], kinds: tuple[type[nn.Module], ...]
    ) -> list[Layer]:
        """The encoder's layers of these kinds, in the order in which they are called."""
        found = []

        def note(call: Callable[..., Any], args: Any, kwargs: Any, context: Any) -> Any:
            module = context.module
            is_call = context.method_name == "__call__" and not module.is_initializing()
            if is_call and isinstance(module, kinds):
                x = [*args, *kwargs.values()][0]
                found.append(Layer(module.clone(parent=None), module.path, x.shape[1:]))
            return call(*args, **kwargs)

        with nn.intercept_methods(note):
            jax.eval_shape(partial(self.embed, variables), jnp.zeros((1, *shape)))
        return found

    @quick_jit(static_argnums=0)
    def embed_normalised(self, variables: Tree, samples: jax.Array) -> jax.Array:
        """Returns features under this batch's own batch-norm statistics.

        The encoder must have no dropout.
        """
        return self.embed_training(variables, jax.random.key(0), as_float(samples))[0]

    def has_dropout(self, variables: Tree, shape: tuple[int, ...]) -> bool:
        train = partial(self.apply, train=True, mutable=["batch_stats"])
        try:
            jax.eval_shape(train, variables, jax.ShapeDtypeStruct((2, *shape), jnp.float32))
        except InvalidRngError:
            return True
        return False

    @quick_jit(static_argnums=0)
    def infer(self, model: Model, samples: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self.outputs(model, samples)

    def outputs(self, model: Model, samples: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Features (batch, width), and the class probabilities or each value with its range."""
        features = self.embed(model.encoder, as_float(samples))
        outputs = classify(model.classifier, features)
        if self.classes:
            return features, jax.nn.softmax(outputs)
        return features, LabelScale(*model.classifier["label"]).ranges(outputs[:, 0], jnp)

    def _mode(self, train: bool) -> dict[str, Any]:
        takes_mode = "train" in inspect.signature(self.encoder.__call__).parameters
        return {"train": train} if takes_mode else {}


@cache
def _original_variables(network: Network, shape: tuple[int, ...]) -> Tree:
    """Returns the shapes of the encoder's variables, in the containers that its `init` gives."""
    init = partial(network.encoder.init, **network._mode(train=False))
    samples = jax.ShapeDtypeStruct((2, *shape), jnp.float32)
    return nn.meta.unbox(jax.eval_shape(init, np.zeros(2, np.uint32), samples))


def weighted_mean(weights: Any, trees: Sequence[Tree]) -> Tree:
    """Returns the weighted mean of classifiers of one shape, computed on the host."""
    return jax.tree.map(lambda *each: np.tensordot(weights, each, 1).astype(np.float32), *trees)
