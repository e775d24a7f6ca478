"""The only way from one domain to another: declared kinds of message, each of them counted.

Every process makes the same calls. A call does nothing in a process that hosts neither end.
"""

import collections
from collections.abc import Callable, Mapping
from typing import Any

import jax
from flax import serialization

from fruda_jax.network import codecs, pair
from fruda_jax.network.ledger import KINDS, Entry
from fruda_jax.network.runtime import Runtime

Pair = tuple[str, str]


class Link:
    """Carries, and counts, the messages of one domain's attempt."""

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._bytes: collections.Counter[tuple[str, str, str]] = collections.Counter()
        self._sizes: dict[tuple[str, str, str], int] = {}
        self._owed: dict[tuple[str, str, str], jax.Array] = {}

    def entries(self) -> list[Entry]:
        return [Entry(*route, size) for route, size in sorted(self._bytes.items())]

    def send(
        self, kind: str, sender: str, receiver: str, make: Callable[[], Any], recurs: bool = False
    ) -> Any:
        """`make` runs on the sender's node. Its value is returned on the receiver's, else None.

        A message that `recurs` always has the same size, so the ends agree on that only once.
        """
        sending, receiving = self._runtime.hosts(sender), self._runtime.hosts(receiver)
        if not (sending or receiving):
            return None
        payload = serialization.msgpack_serialize(jax.device_get(make())) if sending else b""
        if sending != receiving:
            route = kind, sender, receiver
            if not (recurs and route in self._sizes):
                self._sizes[route] = self._runtime.agree_on_size(*route, len(payload))
            carried = self._runtime.carry(sender, receiver, payload, self._sizes[route])
            payload = payload or carried
        self._note(kind, sender, receiver, payload)
        return serialization.msgpack_restore(payload) if receiving else None

    def mean(
        self, kind: str, ends: Pair, vectors: Mapping[str, jax.Array], codec: str = "float32"
    ) -> Any:
        """The mean of the two ends' vectors, with the same bits at both. Give the hosted ones."""
        if codec == "float32":
            return self._float_mean(kind, ends, vectors)
        packed: dict[str, Any] = {}
        for name, other in ends, ends[::-1]:
            if name in vectors:
                size = len(vectors[name])
                if (kind, name, other) not in self._owed:
                    self._owed[kind, name, other] = jax.numpy.zeros(size)
                packed[name], self._owed[kind, name, other] = codecs.pack(
                    codec, vectors[name], self._owed[kind, name, other]
                )
        for name, other in ends, ends[::-1]:
            if name not in packed:
                packed[name] = self._runtime.combine(pair.swap, name, packed[other])
            self._note(kind, name, other, packed[name])
        return codecs.unpack_mean(codec, packed[ends[0]], packed[ends[1]], size)

    def _float_mean(self, kind: str, ends: Pair, vectors: Mapping[str, jax.Array]) -> Any:
        hosted = [vectors[name] for name in ends if name in vectors]
        for name, other in ends, ends[::-1]:
            self._note(kind, name, other, vectors.get(name, hosted[0]))
        if len(hosted) == 2:
            return pair.mean_on_one_device(*hosted)
        (peer,) = (name for name in ends if name not in vectors)
        return self._runtime.combine(pair.mean, peer, hosted[0])

    def _note(self, kind: str, sender: str, receiver: str, payload: Any) -> None:
        if kind not in KINDS:
            raise ValueError(f"undeclared kind of message: {kind}")
        size = len(payload) if isinstance(payload, bytes) else payload.nbytes
        self._bytes[kind, sender, receiver] += size
