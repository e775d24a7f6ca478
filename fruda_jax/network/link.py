"""The only way from one site to another: declared kinds of message, each checked and counted."""

import contextlib
import logging
from collections.abc import AsyncIterator, Callable, Iterator
from typing import Any

import jax
import numpy as np

from fruda_jax.network import codecs, messages, pair
from fruda_jax.network.ledger import KINDS, QUIET_KINDS, Entry
from fruda_jax.network.local import LocalWire
from fruda_jax.network.messages import Tree
from fruda_jax.network.transport import AveragingWire, HopFailed, Transport, Wire
from fruda_jax.runtime.errors import UserError

Log = Callable[[Entry], None]


class Diverged(UserError):
    """This site's own numbers are no longer finite."""


class Link:
    """Makes and accepts one site's calls. `log` is told of every message, in both directions."""

    def __init__(self, transport: Transport, quiet: bool = False, log: Log | None = None) -> None:
        self._transport, self._quiet = transport, quiet
        self._logs = [log] if log else []
        self.passed_over: set[str] = set()

    @contextlib.asynccontextmanager
    async def call(self, peer: str, log: Log | None = None) -> AsyncIterator["Channel"]:
        with _blaming(peer):
            wire = await self._transport.dial(peer)
        logs = [*self._logs, log] if log else self._logs
        try:
            yield Channel(self._transport.site, wire, True, self._quiet, logs)
        finally:
            await wire.close()

    async def accept(self) -> "Channel":
        """Waits for the next call to this site. Close the channel once the call is answered."""
        wire = await self._transport.accept()
        return Channel(self._transport.site, wire, False, self._quiet, self._logs)

    def pass_over(self, peer: str, failure: Exception) -> None:
        """Skips a failed peer under a hub. Anywhere else, raises `failure` to stop the job."""
        if not self._transport.tolerant:
            raise failure
        self.passed_over.add(peer)
        logging.getLogger("fruda_jax").warning("skipping '%s': %s", peer, failure)


class Channel:
    """One end of a call. Whatever goes wrong at the other end raises HopFailed here."""

    def __init__(self, site: str, wire: Wire, calling: bool, quiet: bool, logs: list[Log]) -> None:
        self.site, self.peer, self.calling = site, wire.peer, calling
        self._wire, self._quiet, self._logs = wire, quiet, logs
        self._coding: dict[str, codecs.State] = {}  # by kind
        self._were_finite: dict[str, Any] = {}  # by kind: whether the on-device vectors were finite

    @property
    def coding(self) -> dict[str, dict[str, np.ndarray]]:
        """The codecs' state at this point of the call, by kind of message."""
        return {kind: jax.device_get(state._asdict()) for kind, state in self._coding.items()}

    @coding.setter
    def coding(self, saved: dict[str, dict[str, np.ndarray]]) -> None:
        self._coding = {kind: codecs.State(**jax.device_put(own)) for kind, own in saved.items()}

    async def send(self, kind: str, tree: Tree) -> None:
        self._check_means()
        self._allow(kind, tree)
        await self._put(kind, messages.encode(tree))

    async def receive(self, kind: str, like: Tree, *others: Tree) -> Tree:
        """Receives a finite tree with the names, shapes and types of `like` or one of `others`."""
        self._check_means()
        payload = await self._get(kind, max(map(messages.most_bytes, (like, *others))))
        for other in others:
            with contextlib.suppress(ValueError):
                return messages.decode(payload, other)
        with self._checking(kind):
            return messages.decode(payload, like)

    async def mean(self, kind: str, vector: Any, codec: str = "float32") -> Any:
        """The mean of the two ends' vectors, with the same bits at both, by `lax.pmean`.

        Within one process a vector on the device stays there, and nothing waits for it. Whether
        it was finite is then checked at this end's next message.
        """
        coder, is_on_device = codecs.CODECS[codec], isinstance(vector, jax.Array)
        own = vector if is_on_device else np.asarray(vector, np.float32)
        stays = is_on_device and isinstance(self._wire, LocalWire)
        self._allow(kind, () if stays else own)
        if stays:
            self._were_finite[kind] = _and_finite(self._were_finite.get(kind, np.True_), own)
        state, message = coder.encode(self._coding.get(kind) or codecs.init(len(own)), own)
        averaged = await self._average(kind, message if stays else np.asarray(message))
        self._coding[kind], mean = coder.decode(state, averaged)
        if stays:
            return mean
        with self._checking(kind):
            if not np.isfinite(result := np.asarray(mean)).all():
                raise ValueError("it holds NaN or infinity")
        return result

    async def close(self) -> None:
        await self._wire.close()

    async def _average(self, kind: str, message: Any) -> Any:
        if not isinstance(self._wire, AveragingWire):  # a hub only relays, so each end averages
            return np.asarray(pair.mean_on_one_device(*await self._swap(kind, message)))
        with _blaming(self.peer):
            mean = await self._wire.mean(message)
        self._note(Entry(kind, self.site, self.peer, message.nbytes))
        self._note(Entry(kind, self.peer, self.site, message.nbytes))
        return mean

    async def _swap(self, kind: str, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Exchanges arrays with the peer, and returns both: the callee's, then the caller's."""
        await self._put(kind, own.tobytes())
        payload = await self._get(kind, own.nbytes)
        with self._checking(kind):
            if len(payload) != own.nbytes:
                raise ValueError(f"it has {len(payload)} bytes, not {own.nbytes}")
        theirs = np.frombuffer(payload, own.dtype)
        return (theirs, own) if self.calling else (own, theirs)

    def _allow(self, kind: str, tree: Tree) -> None:
        if kind not in KINDS:
            raise ValueError(f"undeclared kind of message: {kind}")
        if self._quiet and kind not in QUIET_KINDS:
            raise ValueError(f"'{self.site}' is quiet, and may not send a {kind}")
        self._require_finite(kind, messages.finite(tree))

    def _check_means(self) -> None:
        while self._were_finite:
            self._require_finite(*self._were_finite.popitem())

    def _require_finite(self, kind: str, is_finite: Any) -> None:
        if not is_finite:
            raise Diverged(
                f"adapting diverged: the {kind} of '{self.site}' is NaN or infinite. Lower "
                "adapt.encoder_rate or adapt.discriminator_rate, and use a new --workdir."
            )

    async def _put(self, kind: str, payload: bytes) -> None:
        with _blaming(self.peer):
            await self._wire.send(messages.frame(kind, payload))
        self._note(Entry(kind, self.site, self.peer, len(payload)))

    async def _get(self, kind: str, most: int) -> bytes:
        with _blaming(self.peer):
            framed = await self._wire.receive(most + messages.HEADER_BYTES)
        with self._checking(kind):
            payload = messages.payload_of(kind, framed, most)
        self._note(Entry(kind, self.peer, self.site, len(payload)))
        return payload

    def _note(self, entry: Entry) -> None:
        for log in self._logs:
            log(entry)

    @contextlib.contextmanager
    def _checking(self, kind: str) -> Iterator[None]:
        with _blaming(self.peer):
            try:
                yield
            except ValueError as error:
                raise HopFailed(f"'{self.peer}' sent a bad {kind}: {error}.") from error


@jax.jit
def _and_finite(so_far: jax.Array, vector: jax.Array) -> jax.Array:
    return so_far & jax.numpy.isfinite(vector).all()


@contextlib.contextmanager
def _blaming(peer: str) -> Iterator[None]:
    try:
        yield
    except HopFailed as failure:
        failure.peer = peer
        raise
