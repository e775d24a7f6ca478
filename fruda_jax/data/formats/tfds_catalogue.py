"""Finds a set of tensorflow-datasets by its name, and has the library prepare it."""

import contextlib
import logging
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from fruda_jax.data.formats.optional import library_for
from fruda_jax.data.formats.tfds_folders import TFDS_INFO
from fruda_jax.data.formats.tfds_stand_in import NeedsTensorFlowError, standing_in
from fruda_jax.data.settings import TFDS
from fruda_jax.runtime.errors import UserError

# NAME[/CONFIG][:VERSION]. A namespace is left out, as the library would fetch and run its code.
_NAME = re.compile(r"\w+(/[\w.+-]+)?(:[\d*]+\.[\d*]+\.[\d*]+)?")


def configs_of(name: str) -> list[str]:
    """The configs of a set, or an empty list if the name already chooses one."""
    with _library(name) as tfds:
        if "/" in name:
            return []
        with contextlib.suppress(tfds.core.DatasetNotFoundError):
            return list(tfds.builder_cls(name.partition(":")[0]).builder_configs)
        # A set that was prepared from code that is not here.
        folder = Path(tfds.core.constants.get_default_data_dir()) / name.partition(":")[0]
        return sorted({info.parents[1].name for info in folder.glob(f"*/*/{TFDS_INFO}")})


def splits_of(name: str) -> list[str]:
    folder = prepared(name).parent
    with _library(name) as tfds:
        return sorted(tfds.builder_from_directory(str(folder)).info.splits)


def prepared(name: str, config: str | None = None) -> Path:
    """The path of a set's description file. The set is prepared first if need be.

    It lies in the library's own folder, which TFDS_DATA_DIR moves.
    """
    from filelock import FileLock

    with _library(name) as tfds:
        options = {"data_dir": tfds.core.constants.get_default_data_dir()}
        options |= {"config": config} if config else {}
        builder = tfds.builder(name, **options)
        if not (info := Path(builder.data_dir) / TFDS_INFO).is_file():
            _require_images(name, builder.info.features, tfds)
            info.parents[1].mkdir(parents=True, exist_ok=True)
            with FileLock(f"{info.parent}.lock"), contextlib.redirect_stdout(sys.stderr):
                logging.getLogger("fruda_jax").info("preparing %s%s in %s", TFDS, name, info.parent)
                # Writing the usual TFRecord files needs TensorFlow.
                builder = tfds.builder(name, file_format="array_record", **options)
                builder.download_and_prepare(
                    download_config=tfds.download.DownloadConfig(try_download_gcs=False)
                )
        return info


def _require_images(name: str, features: Any, tfds: Any) -> None:
    """Refuses a set that holds no images. This comes before the download, which may be large."""
    held = features.values() if isinstance(features, tfds.features.FeaturesDict) else ()
    if not any(isinstance(feature, tfds.features.Image) for feature in held):
        raise UserError(f"{TFDS}{name} holds no images. Name a data set of images.")


@contextlib.contextmanager
def _library(name: str) -> Iterator[Any]:
    """Yields tensorflow-datasets, and turns whatever it raises into a UserError with advice."""
    what = f"{TFDS}{name}"
    if not _NAME.fullmatch(name):
        raise UserError(
            f"{what} is not a valid name of a data set. Give NAME, NAME/CONFIG or NAME:VERSION."
        )
    tfds = library_for(Path(what), "tensorflow_datasets")
    elsewhere = (
        f"Prepare it with `tfds build {name}` on a machine where that command works, and set "
        "TFDS_DATA_DIR to the folder that then holds it."
    )
    try:
        with standing_in():
            yield tfds
    except UserError:
        raise
    except tfds.core.DatasetNotFoundError as error:
        close = re.search(r"Did you mean: \S+ -> (\w+)", str(error))
        hint = f" Did you mean {close[1]}?" if close else ""
        raise UserError(f"tensorflow-datasets has no set '{name}'.{hint}") from error
    except NeedsTensorFlowError as error:
        raise UserError(f"preparing {what} needs TensorFlow ({error}). {elsewhere}") from error
    except Exception as error:
        reason = " ".join(str(error).split())[:600]
        raise UserError(
            f"cannot prepare {what} ({type(error).__name__}: {reason}). {elsewhere}"
        ) from error
