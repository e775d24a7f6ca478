"""Images of more than eight bits or three bands, and labels from a table beside the files."""

import dataclasses
import json
import struct
import zlib

import numpy as np
import pydicom
import pytest
import tifffile
from PIL import Image

from fruda_jax.data.formats import archives, dicom
from fruda_jax.data.readers import read_for_prediction, samples_from_arrays
from fruda_jax.runtime.errors import UserError

NAMES = ["cat", "dog"] * 5
# Each image is darker than the next, which a scale for each file would hide.
LEVELS = np.random.default_rng(0).integers(26, size=(10, 8, 6)) * np.arange(1, 11)[:, None, None]
LEVELS[-1, 0, :2] = 0, 255


def write_all(folder, suffix, write, images):
    files = [folder / name / f"{at}{suffix}" for at, name in enumerate(NAMES)]
    for file, image in zip(files, images, strict=True):
        file.parent.mkdir(parents=True, exist_ok=True)
        write(file, image)
    return files


def with_pillow(path, image):
    Image.fromarray(image).save(path, compression="tiff_lzw")


def write_dicom(path, stored, syntax=pydicom.uid.ExplicitVRLittleEndian, **tags):
    scan = pydicom.Dataset()
    scan.set_pixel_data(stored.astype(np.uint16), "MONOCHROME2", 12)
    scan.update({"SOPClassUID": pydicom.uid.CTImageStorage, "PatientName": "Secret", **tags})
    scan.file_meta.TransferSyntaxUID = syntax
    scan.save_as(path, enforce_file_format=True)


def as_ct(path, image):
    offset = int(image.max()) % 7 * 100  # each file is stored in its own way
    write_dicom(path, image + offset, RescaleSlope=8, RescaleIntercept=-1000 - 8 * offset)


def as_radiograph(path, image):
    if image.max() % 2:
        write_dicom(path, 4095 - image, PhotometricInterpretation="MONOCHROME1")
    else:
        write_dicom(path, image, pydicom.uid.DeflatedExplicitVRLittleEndian)


@pytest.mark.parametrize(
    ("suffix", "write", "images"),
    [
        (".png", with_pillow, LEVELS.astype(np.uint16)),
        (".png", with_pillow, np.rint(LEVELS * 4095 / 255).astype(np.uint16)),
        (".png", with_pillow, (LEVELS * 3 + 30000).astype(np.uint16)),
        (".tif", with_pillow, (LEVELS * 1.1 / 255).astype(np.float32)),
        (".tif", tifffile.imwrite, (LEVELS * 8 - 1000).astype(np.int16)),
        (".tif", tifffile.imwrite, LEVELS * 1e-6),
        (".npy", np.save, LEVELS.astype(np.uint8)),
        (".npy", np.save, (LEVELS[:, None] - 40) / 50),
        (".npz", np.savez, LEVELS / 255),
        (".tif", tifffile.imwrite, np.where(LEVELS, LEVELS / 255, -9999).astype(np.float32)),
        (".dcm", as_ct, LEVELS),
        ("", as_radiograph, LEVELS),
    ],
)
def test_one_scale_serves_a_domain_and_its_new_files(
    tmp_path, load, pairs, everything, suffix, write, images
):
    files = write_all(tmp_path / "a", suffix, write, images)
    got = load(tmp_path)
    assert pairs(got.x, got.names) == pairs(LEVELS[..., None], NAMES)
    # Neither a tag nor an extreme value leaves the node.
    assert got.task.preprocessing.keys() <= {"array_a_file"}
    _, darkest = read_for_prediction(files[0], got.task.at_site(got.domain.own), got.settings)
    assert np.array_equal(everything(darkest)[0, ..., 0], LEVELS[0])


def test_one_scale_serves_a_domains_arrays_and_ignores_a_hot_pixel(tmp_path, load):
    images = np.random.default_rng(0).integers(-9, 247, (10, 40, 40)).astype(float)
    images[0, 0, 0], images[5:] = 1e6, images[5:] // 2
    np.savez(tmp_path / "a_train.npz", x=images[:5], y=NAMES[:5])
    np.savez(tmp_path / "a_test.npz", x=images[5:], y=NAMES[5:])
    got = load(tmp_path)
    assert got.x[5:].sum() == (images[5:] + 9).sum()


def write_deep_colour_png(path, image):
    def chunk(data):
        return struct.pack(">I", len(data) - 4) + data + struct.pack(">I", zlib.crc32(data))

    rows = b"".join(b"\0" + row.astype(">u2").tobytes() for row in image)
    parts = (b"IHDR" + struct.pack(">IIBBBBB", 6, 8, 16, 2, 0, 0, 0), b"IDAT" + zlib.compress(rows))
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(map(chunk, (*parts, b"IEND"))))


def as_pages(path, image):
    first, *rest = (Image.fromarray(band) for band in np.moveaxis(image, -1, 0).astype(np.uint8))
    first.save(path, save_all=True, append_images=rest, compression="tiff_lzw")


def as_bands(path, image):
    tifffile.imwrite(path, image.astype(np.uint16), photometric="minisblack", planarconfig="contig")


@pytest.mark.parametrize(
    ("suffix", "write", "bands"),
    [
        (".png", write_deep_colour_png, 3),
        (".tif", as_pages, 2),
        (".tif", as_bands, 13),
        (".tif", lambda path, image: tifffile.imwrite(path, image.astype(np.uint8)), 4),
        (".npy", np.save, 4),
        (".npy", lambda path, image: np.save(path, np.moveaxis(image, -1, 0)), 5),
    ],
)
def test_bands_and_pages_are_data(tmp_path, load, pairs, suffix, write, bands):
    images = np.stack([np.roll(LEVELS, band, axis=2) for band in range(bands)], axis=-1)
    write_all(tmp_path / "a", suffix, write, images)
    got = load(tmp_path)
    assert pairs(got.x, got.names) == pairs(images, NAMES)
    np.savez(tmp_path / "b.npz", x=np.zeros((4, 16, 12, bands + 3), np.uint8))
    with pytest.raises(
        UserError, match=f"has {bands + 3} bands or pages, but the model takes {bands}"
    ):
        load(tmp_path, "b", source="a")


def test_a_band_in_other_units_has_its_own_scale(tmp_path, load, pairs, everything):
    images = np.stack([LEVELS] * 4, axis=-1)
    np.savez(
        tmp_path / "a.npz", x=images * [1 / 255, 1 / 255, 1 / 255, 9] - [0, 0, 0, 400], y=NAMES
    )
    got = load(tmp_path)
    assert pairs(got.x, got.names) == pairs(images, NAMES)
    darkest = np.load(tmp_path / "a.npz")["x"][:1]
    new = samples_from_arrays(darkest, got.task.at_site(got.domain.own), got.settings)
    assert np.array_equal(everything(new), images[:1])


def test_large_images_of_many_bands_keep_them_all(tmp_path, load):
    images = np.broadcast_to(np.arange(4, dtype=np.uint8) * 60, (4, 80, 80, 4))
    np.savez(tmp_path / "a.npz", x=images, y=NAMES[:4])
    got = load(tmp_path)
    assert got.task.shape == (64, 64, 4) and (got.x == [0, 60, 120, 180]).all()


def test_dicom_of_several_frames_or_too_great_a_size_is_refused(tmp_path, load, monkeypatch):
    files = write_all(tmp_path / "a", ".dcm", write_dicom, LEVELS)
    write_dicom(files[0], LEVELS)
    write_dicom(files[1], np.zeros((999, 999)), pydicom.uid.DeflatedExplicitVRLittleEndian)
    monkeypatch.setattr(archives, "FREE_BYTES", 10**5)
    with pytest.raises(UserError, match=r"(?s)0.dcm: has 10 frames.*1.dcm: unpacks to more"):
        load(tmp_path)


def test_tasks_of_the_first_release_keep_their_scale(tmp_path, load, everything):
    files = write_all(tmp_path / "a", ".png", with_pillow, (LEVELS * 16).astype(np.uint16))
    got = load(tmp_path)
    _, old = read_for_prediction(files, dataclasses.replace(got.task, frontend=""), got.settings)
    assert np.array_equal(everything(old)[..., 0], np.rint(LEVELS * 16 / 257))


@pytest.mark.parametrize(
    ("name", "head", "line"),
    [
        (
            "a/metadata.jsonl",
            "",
            lambda n, label: json.dumps({"file_name": f"x/{n}.png", "label": label}),
        ),
        ("a/train.csv", "image_id,breed\n", lambda n, label: f"{n},{label}"),
        ("a.csv", ",id,label\n", lambda n, label: f"{9 - n},{n},{label}"),
        ("a.txt", "", lambda n, label: f"{n} {label}"),
        ("a_labels.csv", "file,label\n", lambda n, label: f"{n}.png,{label}"),
    ],
)
def test_labels_from_a_table(tmp_path, write_classes, pixels, load, pairs, name, head, line):
    write_classes(tmp_path / "a", "x/{index}.png")
    (tmp_path / name).write_text(head + "\n".join(line(*pair) for pair in enumerate(NAMES)))
    got = load(tmp_path)
    assert pairs(got.x, got.names) == pairs(pixels, NAMES)


def test_a_list_may_leave_labels_out_but_not_give_several(tmp_path, write_classes, load):
    write_classes(tmp_path / "a", "{index}.png")
    labels = [*NAMES[:8], "?", "NA"]
    (tmp_path / "a.txt").write_text("\n".join(f"a/{n}.png {labels[n]}" for n in range(10)))
    assert load(tmp_path).names.count(None) == 2
    (tmp_path / "a.txt").write_text("\n".join(f"a/{n}.png 0 {n % 2} 1" for n in range(10)))
    with pytest.raises(UserError, match="several labels"):
        load(tmp_path)


def test_a_table_of_class_numbers_labels_no_file(tmp_path, write_classes, pixels, load, pairs):
    write_classes(tmp_path / "a")
    (tmp_path / "a" / "classes.txt").write_text("1 cat\n2 dog\n")
    got = load(tmp_path)
    assert pairs(got.x, got.names) == pairs(pixels, NAMES)


def test_a_table_may_name_each_files_site(tmp_path, write_classes, pixels, load, pairs):
    write_classes(tmp_path, "{index}.png")
    lines = [f"{n}.png,{'ab'[n // 6]},{label}" for n, label in enumerate(NAMES)]
    (tmp_path / "all.csv").write_text("\n".join(["file,site,label", *lines]))
    got = load(tmp_path, "b", source="a", domain_column="site")
    assert pairs(got.x, got.names) == pairs(pixels[6:], NAMES[6:])


@pytest.mark.parametrize("syntax", ["JPEGLosslessProcess14_1", "JPEGLSLossless"])
def test_dicom_in_lossless_jpeg_is_read_or_names_the_extra(tmp_path, monkeypatch, syntax):
    gdcm, path = pytest.importorskip("gdcm"), tmp_path / "scan.dcm"
    write_dicom(path, 16 * LEVELS[-1])
    reader, change, writer = (
        gdcm.ImageReader(),
        gdcm.ImageChangeTransferSyntax(),
        gdcm.ImageWriter(),
    )
    reader.SetFileName(str(path))
    assert reader.Read()
    change.SetTransferSyntax(gdcm.TransferSyntax(getattr(gdcm.TransferSyntax, syntax)))
    change.SetInput(reader.GetImage())
    assert change.Change()
    writer.SetFileName(str(path))
    writer.SetFile(reader.GetFile())
    writer.SetImage(change.GetOutput())
    assert writer.Write()
    assert np.array_equal(dicom.FORMAT.open(path)[..., 0], 16 * LEVELS[-1])

    decoder = pydicom.pixels.get_decoder(pydicom.dcmread(path).file_meta.TransferSyntaxUID)
    monkeypatch.setattr(decoder, "_available", {})
    monkeypatch.setattr(decoder, "_unavailable", {"gdcm": ("gdcm>=3.0.10",)})
    with pytest.raises(UserError, match=r"compressed as JPEG.*fruda-jax\[dicom\]"):
        dicom.FORMAT.open(path)
