import shutil

import numpy as np
import pytest
from scipy import io

from fruda_jax.data.readers import open_reader, read_for_prediction
from fruda_jax.data.settings import DataSettings
from fruda_jax.runtime.errors import UserError

COLOUR = np.random.default_rng(2).integers(256, size=(10, 32, 32, 3), dtype=np.uint8)


def test_mnist_is_framed_in_training_and_prediction(
    tmp_path, write_idx, load, pairs, save, everything
):
    images = COLOUR[:, :28, :28, 0]
    write_idx(tmp_path / "MNIST" / "raw", images, np.arange(10))
    got = load(tmp_path, "mnist", reader="digits")
    framed = np.pad(images, ((0, 0), (2, 2), (2, 2)))[..., None].repeat(3, axis=-1)
    assert pairs(got.x, got.y) == pairs(framed, range(10))
    _, new = read_for_prediction([save(tmp_path / "0.png", images[0])], got.task, got.settings)
    assert np.array_equal(everything(new), framed[:1])


@pytest.mark.parametrize("packed", [False, True])
def test_mnist_m_leaves_mnist_its_digits(tmp_path, save, load, pairs, packed):
    folder = tmp_path / "mnist_m"
    for split, digits in (("train", range(7)), ("test", range(7, 10))):
        for digit in digits:
            save(folder / f"mnist_m_{split}" / f"{46999 + digit:08}.png", COLOUR[digit])
        lines = [f"{46999 + digit:08}.png {digit}\n" for digit in digits]
        (folder / f"mnist_m_{split}_labels.txt").write_text("".join(lines))
    if packed:
        shutil.make_archive(folder, "gztar", tmp_path, "mnist_m")
        shutil.rmtree(folder)
    got = load(tmp_path, "mnist_m", reader="digits")
    assert pairs(got.x, got.y) == pairs(COLOUR[2:], range(2, 10))
    assert sorted(got.domain.test_labels) == [7, 8, 9]


def test_mnist_leaves_mnist_m_its_digits(tmp_path, write_idx, monkeypatch, load):
    monkeypatch.setattr("fruda_jax.data.published.digits.FIRST_MNIST_M_DIGIT", 3)
    write_idx(tmp_path / "mnist", COLOUR[..., 0], np.arange(10))
    assert sorted(load(tmp_path, "mnist", reader="digits").domain.train_labels) == [0, 1, 2]


@pytest.mark.parametrize(("name", "prefix", "zero"), [("svhn", "", 10), ("syn", "synth_", 0)])
def test_mat_digits(tmp_path, load, pairs, name, prefix, zero):
    labels = np.array([zero, *range(1, 10)])[:, None]
    for split, rows in (("train", slice(7)), ("test", slice(7, None))):
        arrays = {"X": COLOUR[rows].transpose(1, 2, 3, 0), "y": labels[rows]}
        io.savemat(tmp_path / f"{prefix}{split}_32x32.mat", arrays)
    got = load(tmp_path, name, reader="digits")
    assert pairs(got.x, got.y) == pairs(COLOUR, range(10))


def test_real_usps(shared_data, load):
    h5py = pytest.importorskip("h5py")
    got = load(shared_data("usps").parent, "usps", reader="digits")
    with h5py.File(shared_data("usps") / "usps.h5") as file:
        images, labels = file["test/data"][()], file["test/target"][()]
    assert len(got.domain.train) == 7291
    for digit in range(10):
        ours = got.x[7291:][got.domain.test_labels == digit, 2:30, 2:30].mean() / 255
        assert ours == pytest.approx(images[labels == digit].mean(), abs=0.01)


def test_real_svhn(shared_data, load, pairs):
    got = load(shared_data("svhn_sample").parent, "svhn", reader="digits")
    arrays = io.loadmat(shared_data("svhn_sample") / "test_32x32.mat")
    expected = pairs(arrays["X"][5].transpose(2, 0, 1), arrays["y"][:, 0] % 10)
    assert pairs(got.x[554:, 5], got.domain.test_labels) == expected


@pytest.mark.parametrize(("form", "width"), [("surf", 800), ("decaf6", 4096)])
def test_office_features_have_the_image_folders_classes(shared_data, load, form, width):
    root = shared_data("office_caltech")
    got = load(root / form, "webcam", source="dslr", reader="office_caltech")
    assert got.x.shape == (295, width)
    for folder in (root / "images" / "webcam").iterdir():
        assert got.names.count(folder.name) == len(list(folder.iterdir()))


def test_office_prefers_images_and_ignores_case(tmp_path, write_classes, pixels, load, pairs):
    write_classes(tmp_path / "images" / "Caltech", classes=("bike", "mug"))
    (tmp_path / "surf").mkdir()
    io.savemat(tmp_path / "surf" / "Caltech10_SURF_L10.mat", {"fts": np.eye(2), "labels": [1, 2]})
    got = load(tmp_path, "caltech", reader="office_caltech")
    assert pairs(got.x, got.names) == pairs(pixels, ["bike", "mug"] * 5)


def test_domainnet_matches_classes_by_number(tmp_path, save, load, pairs):
    for domain, numbers in (("sketch", [0, 7, 344]), ("real", [344, 0])):
        for split, first in (("train", 0), ("test", 5)):
            lines = []
            for index, number in enumerate(numbers, first):
                name = f"{domain}/{ {0: 'axe', 7: 'train', 344: 'zigzag'}[number] }/{index}.png"
                save(tmp_path / name, COLOUR[index])
                lines.append(f"{name} {number}\n")
            (tmp_path / f"{domain}_{split}.txt").write_text("".join(lines))
    shutil.make_archive(tmp_path / "real", "zip", tmp_path, "real")
    shutil.rmtree(tmp_path / "real")
    got = load(tmp_path, "real", "sketch", reader="domainnet", image_input="pixels", image_size=32)
    assert got.task.classes == ("axe", "train", "zigzag")
    assert pairs(got.x[2:], got.names[2:]) == pairs(COLOUR[5:7], ["zigzag", "axe"])


def test_the_official_domainnet_list_names_the_classes(tmp_path, shared_data):
    lines = (shared_data("domainnet_lists") / "sketch_test.txt").read_text().splitlines()[::8]
    expected = {int(line.split()[1]): line.split("/")[1] for line in lines}
    (tmp_path / "sketch_train.txt").write_text("\n".join(lines))
    for line in lines:
        (tmp_path / line.split()[0]).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / line.split()[0]).touch()
    settings = DataSettings("domainnet", str(tmp_path), image_input="pixels")
    classes = open_reader(settings, 0).task("sketch").classes
    assert classes == tuple(expected[number] for number in sorted(expected))


@pytest.mark.parametrize(
    ("reader", "name", "needed"),
    [
        ("digits", "syn", "synth_train_32x32.mat"),
        ("office_caltech", "amazon", "amazon_decaf.mat"),
        ("domainnet", "real", "real_train.txt"),
        ("mic2mic", "usb", "MICROPHONE"),
    ],
)
def test_absent_data_says_what_to_get(tmp_path, load, reader, name, needed):
    (tmp_path / "other").mkdir()
    with pytest.raises(UserError, match=f"holds: other.*{needed}"):
        load(tmp_path, name, reader=reader)
    with pytest.raises(UserError, match=f"is not set.*{needed}"):
        load("", name, reader=reader)
