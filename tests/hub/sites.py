"""Several sites of a federation in this process, each in a thread."""

import contextlib
import queue
import threading

from fruda_jax.config.request import Request
from fruda_jax.hub.site.membership import Membership
from fruda_jax.hub.wire.kits import open_kit
from tests.helpers import SMALL

FIELDS = SMALL | {"adapt.moves": "auto"}
EXACT = {"privacy.epsilon": "none"}


class RunningSite:
    def __init__(self, kit, data, workdir, fields, **options):
        self.workdir, self._outcomes = workdir, queue.Queue()
        request = Request.of("folders", fields)
        self._membership = Membership(
            kit, data, workdir, request, on_results=self._outcomes.put, **options
        )
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def _run(self):
        try:
            self._membership.run()
        except Exception as error:
            self._outcomes.put(error)

    def results(self, timeout=120):
        """The next that it reports."""
        outcome = self._outcomes.get(timeout=timeout)
        if isinstance(outcome, Exception):
            self._thread.join()
            raise outcome
        return outcome

    def stop(self):
        self._membership.stop.set()
        self._thread.join(60)
        assert not self._thread.is_alive()

    def sent(self):
        """(receiver, kind) of each line of its log."""
        lines = (self.workdir / "sent.log").read_text().splitlines()
        return [tuple(line.split("  to ")[1].split(",")[0].split(": ")) for line in lines]


class Federation(contextlib.ExitStack):
    def __init__(self, hub, root, common=EXACT):
        """`common` holds the fields that every site gives."""
        super().__init__()
        self._common = common
        self.hub, self.root, self.sites = hub, root, {}

    def workdir(self, name):
        return self.hub.path / "sites" / name

    def start(self, name, fields=None, data=None, **options):
        if name in self.sites:
            self.sites[name].stop()
        kit, data = open_kit(self.hub.kit(name)), self.root / (data or name)
        site = self.sites[name] = RunningSite(
            kit, data, self.workdir(name), self._common | (fields or {}), **options
        )
        self.callback(site.stop)
        return site

    def source(self, name, fields=None, **options):
        return self.start(name, FIELDS | (fields or {}), role="source", **options).results()

    def target(self, name, *arguments, **options):
        (target,) = self.start(name, *arguments, **options).results()["targets"]
        return target
