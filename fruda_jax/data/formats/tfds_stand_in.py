"""Stands in for TensorFlow while tensorflow-datasets prepares a set.

The library and most of its builders use TensorFlow only to open files and to encode images.
"""

import glob
import io
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace
from typing import IO, Any

import numpy as np
from PIL import Image


class NeedsTensorFlowError(Exception):
    """Something of TensorFlow was asked for that has no stand-in."""


class _Module:
    def __init__(self, name: str, **members: Any) -> None:
        vars(self).update(members, _name=name)

    def __getattr__(self, member: str) -> Any:
        if member.startswith("_"):  # as `inspect` and `copy` ask for
            raise AttributeError(member)
        raise NeedsTensorFlowError(f"{self._name}.{member}")


def _open(name: Any, mode: str = "r") -> IO[Any]:
    return open(name, mode) if "b" in mode else open(name, mode, encoding="utf-8", newline="")


def _encoded(image: np.ndarray, **options: Any) -> Any:
    if image.dtype != np.uint8 and image.shape[-1] != 1:
        raise NeedsTensorFlowError("tf.image.encode_png, for colours of 16 bits")
    Image.fromarray(image[..., 0] if image.shape[-1] == 1 else image).save(
        file := io.BytesIO(), **options
    )
    return SimpleNamespace(numpy=file.getvalue)


class _NeverRaisedError(Exception):
    """Stands in for TensorFlow's errors, which the library's `except` clauses name."""


_FILES = _Module(
    "tf.io.gfile",
    GFile=_open,
    copy=lambda src, dst, overwrite=False: shutil.copyfile(src, dst),
    exists=os.path.exists,
    glob=lambda pattern: sorted(glob.glob(os.fspath(pattern))),
    isdir=os.path.isdir,
    listdir=lambda path: sorted(os.listdir(path)),
    makedirs=partial(os.makedirs, exist_ok=True),
    remove=os.remove,
    rmtree=shutil.rmtree,
    walk=os.walk,
)
_TENSORFLOW = _Module(
    "tf",
    compat=_Module("tf.compat", as_text=os.fsdecode),
    errors=_Module(
        "tf.errors",
        **dict.fromkeys(
            ("NotFoundError", "ResourceExhaustedError", "UnimplementedError"), _NeverRaisedError
        ),
    ),
    executing_eagerly=lambda: True,
    image=_Module(
        "tf.image",
        encode_png=partial(_encoded, format="png"),
        encode_jpeg=partial(_encoded, format="jpeg", quality=95),  # TensorFlow's default
    ),
    io=_Module("tf.io", gfile=_FILES),
)


@contextmanager
def standing_in() -> Iterator[None]:
    """Gives tensorflow-datasets the stand-in, unless it has already imported TensorFlow.

    No other library sees the stand-in.
    """
    from tensorflow_datasets.core.utils.lazy_imports_utils import tensorflow as lazy

    imported = vars(lazy).setdefault("_module", _TENSORFLOW)  # where the lazy import keeps it
    try:
        yield
    finally:
        if imported is _TENSORFLOW:
            vars(lazy).pop("_module", None)
