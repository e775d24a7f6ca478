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
# The rows are stored beside the model: about 8 MB at most, but enough for a test.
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
    """None for a model that was made before version 0.5, until its command is run again."""
    if not (path := workdir.node(name) / FILE).is_file():
        return None
    try:
        with np.load(path) as stored:
            if stored["format"] == FORMAT:
                return Baseline._make(stored[field] for field in Baseline._fields)
    except Exception:  # NumPy passes on whatever the zip file's reader raises
        pass
    logging.getLogger("fruda_jax").warning(
        "%s is damaged or of a newer format, so drift goes unnoticed. Run its command again.",
        path,
    )
    return None


def drawn(count: int, model: Model) -> np.ndarray:
    """The rows that are compared. Files are often sorted, so not simply the first."""
    most = np.clip(MOST_VALUES // len(model.classifier["kernel"]), FEWEST_ROWS, MOST_ROWS)
    return np.sort(seeds.generator(0, "drift").permutation(count)[:most])


def columns_of(samples: Samples, task: Task, network: Network, model: Model) -> np.ndarray:
    """A table's inputs, with its gaps as NaN again. For other data, the model's features."""
    if task.kind != "features":
        return inference.infer(network, model, samples)[0]
    rows = np.asarray(samples[np.arange(len(samples))], np.float32)
    fills = np.array(task.preprocessing.get("fills", np.nan), np.float32)
    # A mean that is a whole number may well be a value too.
    return np.where((rows == fills) & (fills % 1 != 0), np.nan, rows)
