"""TensorBoard events, one folder for each attempt."""

import shutil
import time
from pathlib import Path

from fruda_jax.runs.files import writing
from fruda_jax.runs.records import Record


def write_events(folder: Path, record: Record) -> None:
    # The writer proper works in a thread, where a full disk would hang it instead of raising.
    from tensorboardX.event_file_writer import EventsWriter
    from tensorboardX.proto.event_pb2 import Event
    from tensorboardX.summary import scalar

    steps = [int(step) for step in record.curves.get("step", [])]
    points = [
        (f"loss/{name}", value, step)
        for name, values in record.curves.items()
        if name != "step"
        for step, value in zip(steps, values, strict=True)
    ]
    for name, value in (
        ("accuracy", record.accuracy),
        ("rmse", record.rmse),
        ("trust", record.trust),
    ):
        if value is not None:
            points.append((name, value, max(steps, default=0)))
    with writing(folder):
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        writer = EventsWriter(str(folder / "events"))
        for name, value, step in points:
            writer.write_event(Event(wall_time=time.time(), step=step, summary=scalar(name, value)))
        writer.close()
