"""The data layer's public functions. Importing this is quick, and does not import JAX."""

import importlib

from fruda_jax.data.arrays import ArrayData, ArrayReader
from fruda_jax.data.domain import Reader
from fruda_jax.data.prediction import read_for_prediction, samples_from_arrays
from fruda_jax.data.settings import READERS, DataSettings
from fruda_jax.errors import UserError

__all__ = ["ArrayData", "ArrayReader", "open_reader", "read_for_prediction", "samples_from_arrays"]

# Each lives in the module of the same name, which is imported only when it is used.
_READER_CLASSES = {
    "rmnist": "RotatedMnistReader",
    "digits": "DigitsReader",
    "office_caltech": "OfficeCaltechReader",
    "domainnet": "DomainNetReader",
    "mic2mic": "Mic2MicReader",
    "folders": "FoldersReader",
}


def open_reader(settings: DataSettings, seed: int) -> Reader:
    if settings.reader not in READERS:
        raise UserError(f"data.reader is '{settings.reader}'. Choose from {', '.join(READERS)}.")
    home = "data" if settings.reader == "folders" else "data.benchmarks"
    module = importlib.import_module(f"fruda_jax.{home}.{settings.reader}")
    return getattr(module, _READER_CLASSES[settings.reader])(settings, seed)
