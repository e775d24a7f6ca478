import dataclasses
import io
import json
import shutil
import struct
import tarfile
import zipfile
import zlib

import numpy as np
import pytest
from PIL import Image

from fruda_jax.data.domain import Task
from fruda_jax.data.readers import open_reader, read_for_prediction
from fruda_jax.data.settings import DataSettings
from fruda_jax.runtime.errors import UserError

NAMES = ["cat", "dog"] * 5


@pytest.fixture
def clean(tmp_path, write_classes, load):
    write_classes(tmp_path / "clean" / "a")
    return load(tmp_path / "clean")


def test_class_folders(clean, pixels, pairs):
    assert clean.task == Task("image", (8, 6, 3), ("cat", "dog"), frontend="pixels")
    assert pairs(clean.x, clean.names) == pairs(pixels, NAMES)
    assert clean.domain.description == "8 training and 2 test images"


@pytest.mark.parametrize(
    "pattern",
    [
        "a/images/{label}/{index}.png",
        "images/a/{label}/{index}.png",
        "a/{label}/images/{index}.png",
        "a/train/{label}/{index}.PNG",
        "A/{label}/caf\u00e9 n\u00b0 {index}.Tiff",
        "a/{label}/visit {index}/scan.bmp",
    ],
)
def test_layouts_names_and_litter_change_nothing(tmp_path, clean, write_classes, load, pattern):
    files = write_classes(tmp_path / "messy", pattern)
    for folder in (files[0].parent, files[0].parent.parent, tmp_path / "messy"):
        (folder / "__MACOSX").mkdir(exist_ok=True)
        for name in (".DS_Store", "Thumbs.db", "._0.png", "__MACOSX/0.png"):
            (folder / name).write_bytes(b"litter")
    (files[0].parent / "README.txt").write_text("All are .png files.")
    got = load(tmp_path / "messy")
    assert (got.task, got.domain.fingerprint) == (clean.task, clean.domain.fingerprint)
    assert np.array_equal(got.x, clean.x)


def test_labels_change_neither_order_nor_split(tmp_path, clean, write_classes, load, caplog):
    results = []
    for name, pattern, classes in [
        ("labelled", "{label}/{index}.png", ("CAT", "Dog")),
        ("swapped", "{label}/{index}.png", ("dog", "cat")),
        ("unknown", "{label}/{index}.png", ("cat", "train")),
        ("flat", "{label}_{index}.png", ("z", "y")),
    ]:
        write_classes(tmp_path / name / "a")
        write_classes(tmp_path / name / "b", pattern, classes=classes)
        results.append(load(tmp_path / name, "b", source="a"))
    labelled, swapped, unknown, flat = results
    assert all(np.array_equal(labelled.x, other.x) for other in results[1:])
    assert np.array_equal(swapped.y, 1 - labelled.y)
    assert np.array_equal(unknown.y, -labelled.y)
    assert (flat.y == -1).all()
    assert "lacks: train." in caplog.text


def test_given_splits_are_kept(tmp_path, write_classes, pixels, load, pairs):
    write_classes(tmp_path / "a" / "Train", images=pixels[:4])
    write_classes(tmp_path / "a" / "val", images=pixels[4:6])
    assert len(load(tmp_path).domain.test) == 2
    write_classes(tmp_path / "a" / "test", images=pixels[6:])
    got = load(tmp_path)
    assert pairs(got.x[6:], got.names[6:]) == pairs(pixels[6:], NAMES[6:])
    write_classes(tmp_path / "a" / "extra")
    with pytest.raises(UserError, match=r"files outside them: .*extra"):
        load(tmp_path)


@pytest.mark.parametrize(
    ("suffix", "convert"),
    [
        ("png", lambda image: image.convert("RGB")),
        ("png", lambda image: image.convert("RGBA")),
        ("png", lambda image: image.convert("LA")),
        ("png", lambda image: image.convert("P")),
        ("tif", lambda image: image.convert("CMYK")),
        ("png", lambda image: Image.fromarray(np.asarray(image).astype(np.uint16) * 257)),
        ("tif", lambda image: Image.fromarray(np.asarray(image).astype(np.float32) / 255)),
    ],
)
def test_every_mode_gives_the_same_pixels(
    tmp_path, write_classes, pixels, load, pairs, suffix, convert
):
    grey = pixels[..., 0]
    images = [convert(Image.fromarray(image)) for image in grey]
    write_classes(tmp_path / "a", "{label}/{index}." + suffix, images)
    got = load(tmp_path)
    assert pairs(got.x, got.names) == pairs(grey[..., None], NAMES)


@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_exif_rotation(tmp_path, clean, save, pixels, load, suffix):
    exif = Image.Exif()
    exif[0x0112] = 6  # to be shown turned clockwise
    for index, image in enumerate(pixels):
        save(
            tmp_path / "turned" / "a" / NAMES[index] / f"{index}.{suffix}",
            np.rot90(image),
            exif=exif,
        )
    assert np.array_equal(load(tmp_path / "turned").x, clean.x)


def test_mixed_sizes_and_transparency(tmp_path, clean, save, everything):
    large = save(tmp_path / "large.png", Image.new("RGB", (90, 200), (10, 20, 30)))
    clear = save(tmp_path / "clear.png", Image.new("RGBA", (3, 3), (10, 20, 30, 0)))
    samples = everything(read_for_prediction([large, clear], clean.task, clean.settings)[1])
    assert samples.shape == (2, 8, 6, 3)
    assert (samples[0] == (10, 20, 30)).all() and (samples[1] == 255).all()


def test_unreadable_files_are_listed_together(tmp_path, write_classes, load):
    files = write_classes(tmp_path / "a")
    files[0].write_bytes(b"")
    files[1].write_bytes(files[1].read_bytes()[:90])
    chunk = b"IHDR" + struct.pack(">II", 20000, 20000) + files[2].read_bytes()[24:29]
    data = files[2].read_bytes()
    files[2].write_bytes(data[:12] + chunk + struct.pack(">I", zlib.crc32(chunk)) + data[33:])
    phone = files[3].rename(files[3].with_suffix(".heic"))
    phone.write_bytes(b"ftypheic")
    with pytest.raises(UserError) as caught:
        load(tmp_path)
    problems = dict(line.split(": ", 1) for line in str(caught.value).splitlines())
    assert set(problems) == set(map(str, [*files[:3], phone]))
    assert "more than 250,000,000 pixels" in problems[str(files[2])]


def test_missing_things_are_named(tmp_path, clean, load):
    with pytest.raises(UserError, match=r"no domain 'c' .* holds: a\."):
        load(tmp_path / "clean", "c")
    with pytest.raises(UserError, match=r"data\.root is not set"):
        load("")
    with pytest.raises(UserError, match=r"(?s)gone\.png.*lost"):
        read_for_prediction([tmp_path / "gone.png", tmp_path / "lost"], clean.task, clean.settings)


def test_a_node_needs_only_its_own_files_and_the_task(
    tmp_path, clean, write_classes, pairs, pixels, everything
):
    write_classes(tmp_path / "node" / "b")
    sent = json.loads(json.dumps(dataclasses.asdict(clean.task)))
    reader = open_reader(DataSettings(root=str(tmp_path / "node"), test_fraction=0), 0)
    domain = reader.domain("b", Task(**sent))
    assert pairs(everything(domain.train), domain.train_labels) == pairs(pixels, [0, 1] * 5)
    shutil.rmtree(tmp_path / "node")
    assert reader.domain("b", Task(**sent)) is domain


def test_links_are_followed_but_not_in_circles(tmp_path, clean, load):
    (tmp_path / "linked").mkdir()
    (tmp_path / "linked" / "a").symlink_to(tmp_path / "clean" / "a")
    (tmp_path / "clean" / "a" / "cat" / "up").symlink_to(tmp_path / "clean" / "a")
    assert np.array_equal(load(tmp_path / "linked").x, clean.x)


@pytest.mark.parametrize("form", ["zip", "gztar"])
def test_archives(tmp_path, clean, load, form):
    shutil.make_archive(tmp_path / "packed" / "a", form, tmp_path / "clean")
    assert load(tmp_path / "packed").domain.fingerprint == clean.domain.fingerprint
    shutil.copytree(tmp_path / "clean" / "a", tmp_path / "clean" / "b")
    archive = shutil.make_archive(tmp_path / "all", form, tmp_path, "clean")
    assert load(archive).domain.fingerprint == clean.domain.fingerprint


def test_archive_members_stay_inside_the_cache(tmp_path, load):
    for name in ("../../../out.png", str(tmp_path / "out.png"), "..\\..\\..\\out.png"):
        with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
            archive.writestr(name, b"x")
        with pytest.raises(UserError, match="lies outside the archive"):
            load(tmp_path, cache=str(tmp_path / "cache"))
    link = tarfile.TarInfo("up")
    link.type, link.linkname = tarfile.SYMTYPE, str(tmp_path)
    with tarfile.open(tmp_path / "b.tar", "w") as archive:
        archive.addfile(link)
        archive.addfile(tarfile.TarInfo("up/out.png"), io.BytesIO())
    with pytest.raises(UserError, match="is a link"):
        load(tmp_path, "b", cache=str(tmp_path / "cache"))
    assert not list(tmp_path.rglob("*out.png"))


def test_an_oversized_archive_is_refused_from_its_header(tmp_path, load):
    member = tarfile.TarInfo("huge.png")
    member.size = 5 * 10**9
    (tmp_path / "a.tar").write_bytes(member.tobuf() + bytes(1024))
    with pytest.raises(UserError, match="unpacks to more than 1 GB"):
        load(tmp_path)


@pytest.mark.parametrize(
    ("name", "head", "line", "encoding"),
    [
        ("a.txt", "", "{path} {label}\n", "utf-8"),
        ("a_train.txt", "Our pets\r\n\r\n", "{label} {path}\r\n\r\n", "utf-16"),
        ("a/files.txt", "", "{windows}\t{label}\n", "utf-8-sig"),
        ("a/labels.csv", "Pets;;\nLabel;File;Weight\n;;\n", "{label};{path};1,5\n", "utf-8"),
        ("a.csv", "id,file,animal\n", '7,"{path}",{label}\n', "utf-8"),
    ],
)
def test_lists(tmp_path, clean, write_classes, load, name, head, line, encoding):
    root = tmp_path / "listed"
    files = write_classes(root / "a", "all/cafe\u0301, {index}.png")
    text = head
    for file, label in zip(files, NAMES, strict=True):
        path = f"all/{file.name}".replace("e\u0301", "\u00e9")
        text += line.format(path=path, label=label, windows=path.replace("/", "\\"))
    (root / name).write_bytes(text.encode(encoding))
    assert load(root).domain.fingerprint == clean.domain.fingerprint


def test_a_list_reports_each_missing_file(tmp_path, write_classes, load):
    write_classes(tmp_path / "a", "{index}.png")
    (tmp_path / "a.txt").write_text("0.png cat\n77.png cat\n1.png dog\n88.png dog\n")
    with pytest.raises(UserError, match=r"(?s)line 2 names '77.png'.*line 4 names '88.png'"):
        load(tmp_path)


def test_a_list_of_test_files_leaves_the_rest_to_train(
    tmp_path, write_classes, load, pixels, pairs, caplog
):
    write_classes(tmp_path / "a")
    (tmp_path / "a" / "testing_list.txt").write_text("cat/0.png\ndog/1.png\ncat/2.png\n")
    got = load(tmp_path)
    assert pairs(got.x[:7], got.names[:7]) == pairs(pixels[3:], NAMES[3:])
    assert pairs(got.x[7:], got.names[7:]) == pairs(pixels[:3], NAMES[:3])
    (tmp_path / "a" / "train.txt").write_text("dog/3.png\ncat/4.png\n")
    assert len(load(tmp_path).domain.train) == 2
    assert "skipped files that no list names" in caplog.text
