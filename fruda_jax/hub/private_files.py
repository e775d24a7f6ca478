"""Files that hold keys: written whole, and never readable by anyone but their owner."""

import os
import tempfile
from pathlib import Path

from fruda_jax.runs.files import write_durably, writing


def write_privately(path: Path, content: str) -> None:
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        descriptor, name = tempfile.mkstemp(prefix=".draft", dir=path.parent)  # of mode 600
        os.close(descriptor)
        try:
            write_durably(Path(name), content.encode())
            os.replace(name, path)
        finally:
            Path(name).unlink(missing_ok=True)
