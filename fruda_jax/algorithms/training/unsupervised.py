"""Training a target's model by a loss that needs neither labels nor a peer."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal

import jax
import numpy as np

from fruda_jax.algorithms.alignment.profile import Profile
from fruda_jax.algorithms.training import sgd
from fruda_jax.algorithms.training.sgd import Recipe, TrainState
from fruda_jax.models.network import Tree, classify
from fruda_jax.runtime.jit import quick_jit


@dataclasses.dataclass(frozen=True)
class Batch:
    """What a `Method`'s loss is given at each step. It has no place for the target's labels.

    The pseudo-labels are computed, and the profile is sent, only if the loss reads them.

    Parameters
    ----------
    features
        The encoder's output in training mode, as (batch, width).
    logits
        The classifier's output for those features, as (batch, classes).
    pseudo_labels
        A distribution over the classes for each sample, renewed at every epoch.
    key
        A random key, new at every step.
    profile
        The `Profile` of the collaborator's features, under the model that the hop starts from.

    Examples
    --------
    >>> def loss(batch):
    ...     return -(batch.pseudo_labels * jax.nn.log_softmax(batch.logits)).sum(axis=1).mean()
    >>> round(float(loss(Batch(None, np.zeros((2, 2)), np.eye(2), None, None))), 3)
    0.693
    """

    features: jax.Array
    logits: jax.Array
    pseudo_labels: jax.Array
    key: jax.Array
    profile: Profile


@dataclasses.dataclass(frozen=True)
class Method:
    """A way to adapt that needs no peer: the target trains the collaborator's model by a loss.

    The steps, batch, optimiser and rate are those of `adapt.*`. There is no other loss, no moving
    average and no fallback. At the end, any batch normalisation takes the target's own statistics.

    Parameters
    ----------
    loss
        A function of a `Batch` that returns a scalar, traced by `jax.jit`. None trains nothing.
    trains
        "encoder", under a frozen classifier; "norms", which are the scales and offsets of the
        encoder's normalisation layers; or "all".
    pseudo_labels
        A NumPy function of the `(features, probabilities)` of an epoch's samples, which returns
        (samples, classes). None gives those of the default method's self-training.
    augments
        Whether the samples are augmented as in the default method.

    Examples
    --------
    >>> METHOD = Method(loss=lambda batch: -jax.nn.softmax(batch.logits).max(axis=1).mean())
    >>> METHOD.trains
    'encoder'
    """

    loss: Callable[[Batch], jax.Array] | None
    trains: Literal["encoder", "norms", "all"] = "encoder"
    pseudo_labels: Callable[[np.ndarray, np.ndarray], Any] | None = None
    augments: bool = False

    def __post_init__(self) -> None:
        if self.trains not in ("encoder", "norms", "all"):
            raise ValueError(f"trains is {self.trains!r}. Give 'encoder', 'norms' or 'all'.")


def fields_read(method: Method, batch: Batch) -> set[str]:
    """Returns the names of the batch's fields that the method's loss reads.

    Under `jax.jit` they cannot depend on the values.
    """
    read = set()

    class Watched(Batch):
        def __getattribute__(self, name: str) -> Any:
            read.add(name)
            return super().__getattribute__(name)

    if loss := method.loss:
        jax.eval_shape(lambda fields: loss(Watched(**fields)), vars(batch))
    names = {field.name for field in dataclasses.fields(Batch)}
    return names if "__dict__" in read else names & read


@quick_jit(static_argnames=("method", "recipe"), donate_argnames="state")
def steps(
    method: Method,
    recipe: Recipe,
    state: TrainState,
    key: jax.Array,
    data: tuple[jax.Array, jax.Array],
    profile: Profile,
) -> tuple[TrainState, jax.Array]:
    """One step for each batch of samples and pseudo-labels. Returns the mean loss."""

    def loss(key: jax.Array, labels: jax.Array, classifier: Tree, features: jax.Array) -> jax.Array:
        assert method.loss
        own_key = jax.random.fold_in(key, 3)  # augmentation and dropout draw from the step's key
        return method.loss(
            Batch(features, classify(classifier, features), labels, own_key, profile)
        )

    return sgd.steps(recipe, loss, state, key, data)
