"""What a site keeps of its own data, to compare new samples with: quantiles, and no sample."""

import io
import logging

import numpy as np

from fruda_jax.data.domain import Domain, Samples, Task
from fruda_jax.data.rows import Joined, Subset
from fruda_jax.lifecycle.drift.two_sample import Baseline
from fruda_jax.models.network import Model, Network
from fruda_jax.protocol import inference
from fruda_jax.protocol.site import Site
from fruda_jax.runs import loader
from fruda_jax.runs.files import write_atomically
from fruda_jax.runs.workdir import Workdir
from fruda_jax.runtime import seeds

FILE, FORMAT = "baseline.npz", 1
# The most rows and values that are compared, about 8 MB, and the fewest rows that are enough for a
# test. The baseline is stored beside the model.
MOST_ROWS, MOST_VALUES, FEWEST_ROWS = 4096, 2**21, 256


def keep(site: Site, domain: Domain, workdir: Workdir) -> None:
    if read(workdir, site.name):
        return
    task = loader.task_at_site(workdir, site.name, site.task)
    model = loader.untaught(workdir, site.settings, site.name).model
    samples = domain.train if domain.test_is_in_train else Joined([domain.train, domain.test])
    rows = columns_of(Subset(samples, drawn(len(samples), model)), task, site.network, model)
    np.savez_compressed(content := io.BytesIO(), format=FORMAT, **Baseline.of(rows)._asdict())
    write_atomically(workdir.node(site.name) / FILE, content.getvalue())


def read(workdir: Workdir, name: str) -> Baseline | None:
    """The site's stored baseline, or None if it is missing or cannot be read.

    A model made before version 0.5 has none until its command is run again.
    """
    if not (path := workdir.node(name) / FILE).is_file():
        return None
    try:
        with np.load(path) as stored:
            if stored["format"] == FORMAT:
                return Baseline._make(stored[field] for field in Baseline._fields)
    except Exception:  # NumPy passes on whatever the zip file's reader raises
        pass
    logging.getLogger("fruda_jax").warning(
        "%s is damaged or of a newer format, so drift goes unnoticed. To write it anew, run the "
        "command that made this workdir again.",
        path,
    )
    return None


def drawn(count: int, model: Model) -> np.ndarray:
    """The indices of the rows that are compared: a random draw, as files are often sorted."""
    most = np.clip(MOST_VALUES // len(model.classifier["kernel"]), FEWEST_ROWS, MOST_ROWS)
    return np.sort(seeds.generator(0, "drift").permutation(count)[:most])


def columns_of(samples: Samples, task: Task, network: Network, model: Model) -> np.ndarray:
    """The values that are tested for drift: a table's inputs, with missing values as NaN again.

    For raw data that an encoder reads, they are the model's features.
    """
    if task.kind != "features":
        return inference.infer(network, model, samples)[0]
    rows = np.asarray(samples[np.arange(len(samples))], np.float32)
    fills = np.array(task.preprocessing.get("fills", np.nan), np.float32)
    # A fill value that is a whole number may well be a real value too, so it is kept.
    return np.where((rows == fills) & (fills % 1 != 0), np.nan, rows)
