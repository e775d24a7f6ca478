"""Single-frame DICOM. Only the pixels are kept, so no tag can leave the node."""

import warnings
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from fruda_jax.data.formats import Format
from fruda_jax.data.formats.archives import check_unpacked_size
from fruda_jax.data.formats.images import check_pixels
from fruda_jax.runtime.errors import UserError


def _is_dicom(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(132)[128:] == b"DICM" and path.name.upper() != "DICOMDIR"
    except OSError:
        return False


def _open(path: Path) -> np.ndarray:
    import pydicom
    from pydicom.pixels import apply_color_lut, apply_modality_lut

    with warnings.catch_warnings(action="ignore"):  # pydicom's warnings quote tags
        _check_deflated_size(path)
        scan = pydicom.dcmread(path, force=True)
        if "Rows" not in scan:
            raise ValueError("it holds no pixels")
        if (frames := int(scan.get("NumberOfFrames") or 1)) > 1:
            raise UserError(f"{path}: has {frames} frames. Save each frame as a file of its own.")
        check_pixels(path, scan.Rows * scan.Columns)
        if "TransferSyntaxUID" not in scan.file_meta:
            scan.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
        _check_decoder(path, scan.file_meta.TransferSyntaxUID)
        values = scan.pixel_array
        if scan.PhotometricInterpretation == "PALETTE COLOR":
            return apply_color_lut(values, scan)
        if scan.PhotometricInterpretation == "MONOCHROME1":  # the lowest value is white
            top = -1 if scan.PixelRepresentation else 2**scan.BitsStored - 1
            values = top - values
        return np.atleast_3d(apply_modality_lut(values, scan))


def _check_decoder(path: Path, syntax: Any) -> None:
    from pydicom.pixels import get_decoder

    try:
        decoder = get_decoder(syntax)
    except NotImplementedError:
        decoder = None
    if decoder and decoder.is_available:
        return
    cure = "Have the file exported without compression."
    if decoder and any(need.startswith("gdcm") for need in decoder.missing_dependencies):
        cure = "Install this package's extra `dicom`: pip install 'fruda-jax[dicom]'"
    raise UserError(
        f"{path}: is compressed as {syntax.name}, and no installed library decodes that. {cure}"
    )


def _check_deflated_size(path: Path) -> None:
    """Refuses a deflated file that unpacks too large. pydicom would inflate it all in memory."""
    from pydicom.filereader import read_file_meta_info
    from pydicom.uid import DeflatedExplicitVRLittleEndian

    if not _is_dicom(path):
        return
    meta = read_file_meta_info(path)
    if meta.get("TransferSyntaxUID") == DeflatedExplicitVRLittleEndian:
        with path.open("rb") as file:
            file.seek(144 + meta.FileMetaInformationGroupLength)
            inflater, size = zlib.decompressobj(-zlib.MAX_WBITS), 0
            while block := file.read(1 << 14):
                size += len(inflater.decompress(block))
                check_unpacked_size(path, size, most=10**9)


FORMAT = Format("image", (".dcm", ".dicom", ".ima"), _open, _is_dicom)
