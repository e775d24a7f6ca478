"""Gradient compression whose codes `lax.pmean` can average with no decoding on the way.

For integer codes, both nodes must quantise on one scale, and their sum must fit the type. So a
value takes 7 of its 8 bits, or 3 of its 4, and each block of values carries a vote on the next
message's scale, which the same collective averages.

The two nodes' halves of a discriminator's gradient nearly cancel: each is several times their mean.
A scale that suits the mean would clip them, and one that suits the halves would drown the mean.
Each node therefore sends its difference from the moving average of what it has sent. Both know the
mean of those averages, since it is the moving average of the synced gradients.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

BLOCK = 256  # values that share a scale
FIRST_RANGE = 1e-2  # each block's initial range, which the votes correct within a few messages
# A vote of EVEN_VOTE leaves the scale as it is. The sum of two of LARGEST_VOTE fits a byte.
EVEN_VOTE, LARGEST_VOTE = 16, 127
# Bounds on a block's range. NARROWEST is a fraction of the widest block's range, so that a block
# which has been idle can soon reach the range of any other.
NARROWEST, SMALLEST_RANGE, LARGEST_RANGE = 2**-10, 1e-20, 1e20
PULL = 0.25  # the weight of the latest message in the exponential moving averages
FLOAT16_HALF = 65504.0 / 2  # the clipping bound, so that the sum of two values fits a float16


class State(NamedTuple):
    """A codec's state at one end of a call. Both ends share `mean_average` and `ranges` exactly."""

    residual: jax.Array  # error feedback: what rounding and clipping lost, for the next message
    own_average: jax.Array
    mean_average: jax.Array
    ranges: jax.Array  # (blocks, 1): the largest difference that a code can stand for


def init(size: int) -> State:
    zeros, blocks = np.zeros(size, np.float32), -(-size // BLOCK)
    return State(*jax.device_put([zeros] * 3 + [np.full((blocks, 1), FIRST_RANGE, np.float32)]))


class Codec(Protocol):
    def encode(self, state: State, vector: Any) -> tuple[State, Any]:
        """Encodes this end's vector. Returns the new state and the message."""
        ...

    def decode(self, state: State, mean: Any) -> tuple[State, Any]:
        """The new state and the mean of the two vectors, from the mean of the two messages."""
        ...


class Float32:
    def encode(self, state: State, vector: jax.Array) -> tuple[State, jax.Array]:
        return state, vector

    def decode(self, state: State, mean: jax.Array) -> tuple[State, jax.Array]:
        return state, mean


class Float16:
    @partial(jax.jit, static_argnums=0)
    def encode(self, state: State, vector: jax.Array) -> tuple[State, jax.Array]:
        wanted = vector + state.residual
        message = jnp.clip(wanted, -FLOAT16_HALF, FLOAT16_HALF).astype(jnp.float16)
        return state._replace(residual=wanted - message), message

    def decode(self, state: State, mean: jax.Array) -> tuple[State, jax.Array]:
        return state, jnp.asarray(mean, jnp.float32)


@dataclass(frozen=True)
class Integers:
    """Quantises blocks of values to integers.

    A message is bytes: the blocks' codes, and then each block's vote on its next scale.
    """

    bits: int
    headroom: float  # the range that a node votes for, over its largest difference in the block

    @property
    def _levels(self) -> int:
        """The number of quantisation levels on each side of zero.

        Codes run from 0 to twice this, so the sum of two never overflows its bits.
        """
        return 2 ** (self.bits - 2) - 1

    @partial(jax.jit, static_argnums=0)
    def encode(self, state: State, vector: jax.Array) -> tuple[State, jax.Array]:
        wanted, step = vector + state.residual - state.own_average, state.ranges / self._levels
        blocks = jnp.pad(wanted, (0, -len(wanted) % BLOCK)).reshape(-1, BLOCK)
        codes = jnp.clip(jnp.round(blocks / step), -self._levels, self._levels)
        sent = (codes * step).ravel()[: len(vector)]
        needed = self.headroom * jnp.abs(blocks).max(axis=1, keepdims=True)
        votes = jnp.clip(jnp.ceil(EVEN_VOTE * needed / state.ranges), 1, LARGEST_VOTE)
        packed = (codes + self._levels).astype(jnp.uint8)
        if self.bits == 4:
            packed = packed[:, : BLOCK // 2] << 4 | packed[:, BLOCK // 2 :]
        state = state._replace(residual=wanted - sent, own_average=state.own_average + PULL * sent)
        return state, jnp.concatenate([packed.ravel(), votes.astype(jnp.uint8).ravel()])

    @partial(jax.jit, static_argnums=0)
    def decode(self, state: State, mean: jax.Array) -> tuple[State, jax.Array]:
        count = len(state.ranges)
        sums, votes = (2 * mean[:-count]).astype(jnp.uint8).reshape(count, -1), mean[-count:, None]
        if self.bits == 4:
            sums = jnp.concatenate([sums >> 4, sums & 15], axis=1)
        blocks = (sums / 2 - self._levels) * (state.ranges / self._levels)
        sent = blocks.ravel()[: len(state.mean_average)]
        ranges = state.ranges * votes / EVEN_VOTE
        ranges = jnp.maximum(ranges, NARROWEST * ranges.max()).clip(SMALLEST_RANGE, LARGEST_RANGE)
        following = state._replace(mean_average=state.mean_average + PULL * sent, ranges=ranges)
        return following, state.mean_average + sent


# With seven levels, clipping a block's largest few values costs less than a coarser step.
CODECS: dict[str, Codec] = {
    "float32": Float32(),
    "float16": Float16(),
    "int8": Integers(8, headroom=2.0),
    "int4": Integers(4, headroom=0.8),
}
