"""A real hub on loopback, and ways to reach it."""

import contextlib
import socket
import threading

import pytest

from fruda_jax.hub.operator import nats_server
from fruda_jax.hub.operator.folder import HubFolder
from fruda_jax.hub.site.keyring import Keyring
from fruda_jax.hub.site.transport import connected
from fruda_jax.hub.wire.kits import open_kit
from fruda_jax.runtime.errors import UserError
from tests.helpers import start


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Hub:
    """With `behind`, the sites dial that port, and whoever owns it must relay to `port`."""

    def __init__(self, path, behind=None):
        try:
            nats_server.find_program()
        except UserError as error:
            pytest.skip(str(error))
        self.path, self.port, self.folder = path, free_port(), HubFolder(path / "hub")
        if not self.folder.path.exists():
            self.folder.create(f"127.0.0.1:{behind or self.port}")
        self._kits = {}

    def __enter__(self):
        flags = f"--folder={self.folder.path}", f"--listen=127.0.0.1:{self.port}"
        self.process = start("serve", *flags, module="hub")
        line = self.process.stdout.readline()
        while "listening" not in line:
            assert line, "the hub ended"
            line = self.process.stdout.readline()
        return self

    def __exit__(self, *_):
        self.process.terminate()
        assert "Traceback" not in self.process.communicate(timeout=20)[0]

    def kill_and_restart(self):
        self.process.kill()
        self.process.communicate()
        self.__enter__()

    def kit(self, site, days=365):
        if site not in self._kits:
            self._kits[site] = self.path / f"{len(self._kits)}.kit"
            self.folder.invite(site, self._kits[site], days)
            self.folder.wait_until_applied()
        return self._kits[site]

    def transport(self, site, keys=None, accepted=(), **options):
        kit = open_kit(self.kit(site))
        keyring = Keyring(keys or self.kit(site).with_suffix(".keys"), site, kit.hub, accepted)
        return connected(kit, keyring, **options)


class Tap:
    """Relays a loopback port to another, and keeps all that passes."""

    def __init__(self):
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port, self.seen = self._listener.getsockname()[1], bytearray()

    @contextlib.contextmanager
    def to(self, port):
        threading.Thread(target=self._accept, args=[port], daemon=True).start()
        with self._listener:
            yield self
            self._listener.shutdown(socket.SHUT_RDWR)

    def _accept(self, port):
        with contextlib.suppress(OSError):
            while True:
                ends = self._listener.accept()[0], socket.create_connection(("127.0.0.1", port))
                for pair in ends, ends[::-1]:
                    threading.Thread(target=self._copy, args=pair, daemon=True).start()

    def _copy(self, source, sink):
        with contextlib.suppress(OSError), source:
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(2**16):
                self.seen += data
                sink.sendall(data)
            sink.shutdown(socket.SHUT_RDWR)
