"""`hub serve`: runs the NATS server, and keeps it in step with the invitations."""

import asyncio
import contextlib
import logging
import signal
import subprocess
import threading
import time

import filelock
from nats.aio.client import Client

from fruda_jax.hub.operator import nats_server
from fruda_jax.hub.operator.folder import HubFolder, Register
from fruda_jax.hub.operator.request_handler import RequestHandler
from fruda_jax.hub.operator.roster import Roster
from fruda_jax.hub.wire import names
from fruda_jax.hub.wire.client import Unreachable, dial, hang_up
from fruda_jax.hub.wire.kits import NOTICE, Kit
from fruda_jax.runtime.errors import UserError
from fruda_jax.runtime.signals import stop_on_signals

LOOK_SECONDS, START_SECONDS, RENEW_SECONDS = 0.1, 120, 86400
PACKAGED_SERVICE = (
    " The nats-server package of Debian and Ubuntu starts a service of its own on that port: end "
    "it with `sudo systemctl disable --now nats-server`."
)
RELOADED = "Reloaded server configuration"

log = logging.getLogger("fruda_jax")


def serve(folder: HubFolder, listen: str = "", stop: threading.Event | None = None) -> None:
    address = nats_server.listening_address(folder.register().address, listen)
    nats_server.find_program()
    try:
        lock = folder.serving_lock().acquire(timeout=2)
    except filelock.Timeout:
        raise UserError(f"the hub in {folder.path} is being served already.") from None
    with lock, stop_on_signals(stop) as stop:
        if warning := folder.copy_warning():
            log.warning("%s", warning)
        while not stop.is_set():
            _require_free(address)
            asyncio.run(_Server(folder, address).run(stop))


def _require_free(address: tuple[str, int]) -> None:
    deadline = time.monotonic() + 2  # for a server that was just killed to let go
    while problem := nats_server.bind_problem(*address):
        if time.monotonic() > deadline:
            raise UserError(
                f"cannot listen on {names.join_address(*address)}: {problem}. Free the port, or "
                "give --listen." + PACKAGED_SERVICE * (address[1] == 4222 and "in use" in problem)
            )
        time.sleep(LOOK_SECONDS)


class _Server:
    def __init__(self, folder: HubFolder, address: tuple[str, int]) -> None:
        self._folder, self._address = folder, address
        self._warned: set[tuple[str, float]] = set()

    async def run(self, stop: threading.Event) -> None:
        """Starts nats-server and serves the roster, until `stop` is set or nats-server is lost."""
        register = self._configure()
        process = nats_server.start(self._folder)
        try:
            client = await self._dial(process)
            handler = RequestHandler(client, Roster(self._folder.path / "roster"), register)
            await handler.open()
            self._folder.note_applied(register.edition)
            log.info("the hub is listening on %s", names.join_address(*self._address))
            while client.is_connected and not stop.is_set():
                if self._stamp() != self._seen or time.time() > self._due:
                    register = self._configure()
                    await self._reload(process)
                    await handler.follow(register)
                    self._folder.note_applied(register.edition)
                await asyncio.sleep(LOOK_SECONDS)
            if not stop.is_set():
                log.warning("the connection to nats-server was lost, so it is started again")
            await hang_up(client)
        finally:
            process.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(10)
            process.kill()
            process.wait()

    def _stamp(self) -> tuple[int, int]:
        stat = self._folder.register_file.stat()
        return stat.st_ino, stat.st_mtime_ns

    def _configure(self) -> Register:
        self._seen, register = self._stamp(), self._folder.register()
        # TLS looks at a certificate's date only on connecting, so expiry needs a reload too.
        self._due = min([time.time() + RENEW_SECONDS, *(i.expires for i in register.current())])
        nats_server.write_config(self._folder, register, self._address)
        self._warn_of_expiry(register)
        return register

    def _warn_of_expiry(self, register: Register) -> None:
        last = dict(sorted((kit.site, kit.expires) for kit in register.current()))
        for site, expires in sorted(last.items() - self._warned):
            if expires < time.time() + NOTICE.total_seconds():
                self._warned.add((site, expires))
                day = time.strftime("%Y-%m-%d", time.gmtime(expires))
                log.warning("the kit of '%s' expires on %s. `hub invite` renews it.", site, day)

    async def _reload(self, process: subprocess.Popen) -> None:
        """Has nats-server reload its config, and waits on its log, the only sign of a reload."""
        with (self._folder.path / "server" / "nats.log").open(errors="replace") as file:
            file.seek(0, 2)
            process.send_signal(signal.SIGHUP)
            written, deadline = "", time.monotonic() + 10
            while RELOADED not in written and process.poll() is None:
                if time.monotonic() > deadline:
                    process.terminate()  # its next start reads the config whole
                await asyncio.sleep(0.01)
                written += file.read()

    async def _dial(self, process: subprocess.Popen) -> Client:
        host, port = self._address
        address = names.join_address({"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host), port)
        authority, deadline = self._folder.authority(), time.monotonic() + START_SECONDS
        own = authority.for_operator()
        kit = Kit("", address, authority.certificate(), own.certificate, own.key)
        while process.poll() is None and time.monotonic() < deadline:
            with contextlib.suppress(Unreachable):
                return await dial(kit)
            await asyncio.sleep(0.03)
        raise UserError(
            f"nats-server did not start: {nats_server.last_words(self._folder)}. Check that it is "
            f"2.9 or newer, and that {self._folder.path} has free disk space."
        )
