"""Pretrained networks as encoders that train, whole or in part."""

from functools import partial
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from flax.traverse_util import flatten_dict, unflatten_dict

from fruda_jax.models import conv, dinov2, resnet, resnet_weights, transformer
from fruda_jax.models.architectures import ARCHITECTURES, POOLING, ResNetShape, VitShape
from fruda_jax.models.attention import attend
from fruda_jax.models.pretrained import Checkpoint

Tree = Any
ZEROS = nn.initializers.zeros  # a placeholder, which the pretrained weights replace
VIT_EPSILON = 1e-6


class Backbone(nn.Module):
    """A pretrained network that maps RGB images from 0 to 1 to float32 features.

    The parameters that do not train are in a variable collection of their own, "frozen".
    """

    shape: Any
    trained: str = "all"  # as model.train
    precision: str = "auto"  # as model.precision

    @property
    def pace(self) -> float:
        """The factor on the learning rate that the settings give an encoder."""
        return 1.0

    @nn.nowrap
    def split(self, variables: Tree) -> Tree:
        """Moves the parameters that do not train from "params" to "frozen"."""
        parted = {
            ("params" if self._trains(path) else "frozen", *path): leaf
            for path, leaf in flatten_dict(variables["params"]).items()
        }
        return variables | unflatten_dict(parted)

    @nn.nowrap
    def pretrained(self, checkpoint: Checkpoint, side: int) -> Tree:
        """Loads the network's variables from the checkpoint, for images of this side length."""
        with checkpoint.holding("the source's network"):
            return self.split(self._load(checkpoint, side))

    @nn.nowrap
    def _trains(self, path: tuple[str, ...]) -> bool:
        if self.trained == "norms":
            return any(name.endswith("norm") for name in path)
        return self.trained == "all" or path[0] in self._last_block()

    @nn.nowrap
    def _dtype(self) -> Any:
        if conv.is_exporting():  # few ONNX runtimes compute in bfloat16
            return jnp.float32
        usual = "float32" if jax.default_backend() == "cpu" else "bfloat16"
        return jnp.dtype(usual if self.precision == "auto" else self.precision)

    def _last_block(self) -> tuple[str, ...]:
        raise NotImplementedError

    def _load(self, checkpoint: Checkpoint, side: int) -> Tree:
        raise NotImplementedError


class ResNet(Backbone):
    shape: ResNetShape

    @nn.compact
    def __call__(self, images: jax.Array, train: bool) -> jax.Array:
        layout = resnet.layout_in_a_loop() if train else resnet.NATIVE
        x = layout.of_images(resnet.standardised(images).astype(self._dtype()))
        layer = partial(resnet.normalised, train=train, layout=layout)
        x = resnet.feature_map(x, self.shape, self.shape.blocks(), layer, layout)
        return layout.averaged(x)

    @nn.nowrap
    def _last_block(self) -> tuple[str, ...]:
        return ("block_{}_{}".format(*self.shape.blocks()[-1]),)

    @nn.nowrap
    def _load(self, checkpoint: Checkpoint, side: int) -> Tree:
        return resnet_weights.variables_of(checkpoint.tensors(), self.shape)


@jax.custom_vjp
def _with_stored_gradient(x: jax.Array) -> jax.Array:
    """Returns `x`, and makes XLA store its gradient rather than recompute it.

    On CPUs, XLA sums the residual stream's gradient anew from the top for each layer that reads it,
    across optimisation barriers too. It cannot see through a conditional.
    """
    return x


_with_stored_gradient.defvjp(
    lambda x: (x, None),
    lambda _, y: (jax.lax.cond(jnp.isnan(y[0, 0, 0]), jnp.negative, lambda y: y, y),),
)


class TransformerLayer(nn.Module):
    """A trainable transformer block, with DINOv2's layer scales.

    Its other parameters are those of `transformer.block_params`.
    """

    heads: int

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        width = x.shape[-1]
        dense = partial(nn.Dense, kernel_init=ZEROS, dtype=x.dtype)
        norm = partial(nn.LayerNorm, VIT_EPSILON, x.dtype, use_fast_variance=False)

        def scaled(name: str, y: jax.Array) -> jax.Array:
            gain = self.param(f"{name}_gain", ZEROS, (width,))
            return jnp.asarray(dense(width, name=name)(y) * gain.astype(y.dtype))

        stored = _with_stored_gradient if conv.uses_patches() else lambda x: x
        y = norm(name="attention_norm")(x)
        query, key, value = (
            dense(width, use_bias=name == "query", name=name)(y).reshape(
                *x.shape[:2], self.heads, -1
            )
            for name in ("query", "key", "value")
        )
        x = stored(x + scaled("out", attend(query, key, value).reshape(x.shape)))
        y = dense(4 * width, name="up")(norm(name="perceptron_norm")(x))
        return stored(x + scaled("down", transformer.gelu(y)))


class Dinov2(Backbone):
    """DINOv2 as an encoder that trains. Its features are the frozen front end's: see POOLING."""

    shape: VitShape

    @property
    def pace(self) -> float:
        """A small factor, as a transformer forgets its pretraining at a ResNet's learning rate."""
        return 0.05

    @nn.compact
    def __call__(self, images: jax.Array) -> jax.Array:
        width, patch = self.shape.width, self.shape.patch
        sizes = {"kernel": 3 * patch**2, "bias": (images.shape[1] // patch) ** 2, "class_token": 1}
        stem = {name: self.param(f"stem_{name}", ZEROS, (n, width)) for name, n in sizes.items()}
        states = [dinov2.embedded(stem, images).astype(self._dtype())]
        for index in range(self.shape.layers):
            states.append(TransformerLayer(self.shape.heads, name=f"layer_{index}")(states[-1]))
        norm = nn.LayerNorm(VIT_EPSILON, jnp.float32, use_fast_variance=False, name="norm")
        return jnp.hstack([dinov2.pooled(what, norm(states[at])) for what, at in POOLING])

    @nn.nowrap
    def _last_block(self) -> tuple[str, ...]:
        return f"layer_{self.shape.layers - 1}", "norm"

    @nn.nowrap
    def _load(self, checkpoint: Checkpoint, side: int) -> Tree:
        loaded = dinov2.load(checkpoint, side, folds_gains=False)[1]
        params = {f"stem_{name}": values for name, values in loaded["stem"].items()}
        params |= {f"layer_{index}": layer for index, layer in enumerate(loaded["layers"])}
        return {"params": params | {"norm": loaded["norm"]}}


def backbone(architecture: str, trained: str, precision: str) -> Backbone:
    shape = ARCHITECTURES[architecture]
    if isinstance(shape, ResNetShape):
        return ResNet(shape, trained, precision)
    return Dinov2(shape, trained, precision)


def trained_parts(variables: Tree) -> Tree:
    return {name: part for name, part in variables.items() if name != "frozen"}
