"""TensorBoard events, one folder for each attempt."""

import shutil
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from fruda_jax.runs.files import writing
from fruda_jax.runs.records import Record


class Events:
    """A writer of TensorBoard scalars, which replaces the folder's content.

    Each point is on disk once it is added.
    """

    def __init__(self, folder: Path | None) -> None:
        """Opens no file yet. If `folder` is None, nothing is ever written."""
        self._folder, self._written = folder, 0
        self._writer: Any = None

    def __enter__(self) -> "Events":
        return self

    def __exit__(self, *_: object) -> None:
        if self._folder and self._writer:
            with writing(self._folder):
                self._writer.close()

    def add_losses(self, curves: Mapping[str, Sequence[float]]) -> None:
        """Writes the points of the loss curves that have not been written yet."""
        steps = curves.get("step", [])
        for at in range(self._written, len(steps)):
            losses = {f"loss/{name}": own[at] for name, own in curves.items() if name != "step"}
            self.add(int(steps[at]), losses)
        self._written = len(steps)

    def add(self, step: int, values: Mapping[str, float]) -> None:
        if not self._folder:
            return
        # tensorboardX's usual writer works in a thread, where a full disk would hang it instead of
        # raising.
        from tensorboardX.event_file_writer import EventsWriter
        from tensorboardX.proto.event_pb2 import Event
        from tensorboardX.summary import scalar

        with writing(self._folder):
            if not self._writer:
                shutil.rmtree(self._folder, ignore_errors=True)
                self._folder.mkdir(parents=True)
                self._writer = EventsWriter(str(self._folder / "events"))
            for name, value in values.items():
                summary = scalar(name, value)
                self._writer.write_event(Event(wall_time=time.time(), step=step, summary=summary))
            self._writer.flush()


def write_events(folder: Path | None, record: Record) -> None:
    """Writes a finished attempt's loss curves and final figures as TensorBoard events."""
    figures = {"accuracy": record.accuracy, "rmse": record.rmse, "trust": record.trust}
    with Events(folder) as events:
        events.add_losses(record.curves)
        last = int(max(record.curves.get("step", []), default=0))
        events.add(last, {name: value for name, value in figures.items() if value is not None})
