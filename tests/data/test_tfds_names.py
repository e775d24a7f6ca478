"""data.root=tfds:NAME, on builders that are defined here. Nothing is downloaded."""

import importlib
import shutil
import socket
import sys
import zipfile

import jax
import numpy as np
import pytest
import scipy.io

import fruda_jax
from fruda_jax import UserError, inspect

tfds = pytest.importorskip("tensorflow_datasets")
lazy = pytest.importorskip("tensorflow_datasets.core.utils.lazy_imports_utils")
LABELS = [0, 1] * 20


def drawn(tint, split):
    """A cat is bright on its left, and a dog on its right."""
    images = np.random.default_rng([tint, len(split)]).integers(60, size=(40, 12, 12, 3)) + tint
    images[::2, :, :6] += 120
    images[1::2, :, 6:] += 120
    return images.astype(np.uint8)


class PlainPets(tfds.core.GeneratorBasedBuilder):
    VERSION = tfds.core.Version("1.0.0")

    def _info(self):
        label = tfds.features.ClassLabel(names=["cat", "dog"])
        features = tfds.features.FeaturesDict({"image": tfds.features.Image(), "label": label})
        return tfds.core.DatasetInfo(builder=self, features=features)

    def _split_generators(self, dl_manager):
        return {split: self._generate_examples(split) for split in ("train", "test")}

    def _generate_examples(self, split):
        tint = 50 * (getattr(self.builder_config, "name", "") == "pale")
        for key, (image, label) in enumerate(zip(drawn(tint, split), LABELS, strict=True)):
            yield key, {"image": image, "label": label}


class TintedPets(PlainPets):
    BUILDER_CONFIGS = tuple(tfds.core.BuilderConfig(name=name) for name in ("dark", "pale"))


class DecodedPets(PlainPets):
    def _generate_examples(self, split):
        yield 0, {"image": lazy.tensorflow.image.decode_image(b""), "label": 0}


class ManualPets(PlainPets):
    MANUAL_DOWNLOAD_INSTRUCTIONS = "Put pets.zip there."

    def _split_generators(self, dl_manager):
        folder = dl_manager.extract(dl_manager.manual_dir / "pets.zip")
        return {"train": self._generate_examples(folder)}

    def _generate_examples(self, folder):
        for file in folder.glob("*/*.png"):
            yield file.name, {"image": file, "label": file.parent.name}


class Words(PlainPets):
    def _info(self):
        features = tfds.features.FeaturesDict({"text": tfds.features.Text()})
        return tfds.core.DatasetInfo(builder=self, features=features)


@pytest.fixture(autouse=True)
def data_dir(tmp_path, monkeypatch):
    monkeypatch.setenv("TFDS_DATA_DIR", str(tmp_path / "tfds"))
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: pytest.fail("it went online"))
    (manual := tmp_path / "tfds/downloads/manual").mkdir(parents=True)
    yield manual
    assert "tensorflow" not in sys.modules and "_module" not in vars(lazy.tensorflow)


def test_configs_are_domains_and_are_prepared_once(load, pairs, monkeypatch):
    got = load("tfds:tinted_pets", "pale", source="dark")
    assert got.task.classes == ("cat", "dog")
    assert pairs(got.x[:40], got.y[:40]) == pairs(drawn(50, "train"), LABELS)
    assert pairs(got.x[40:], got.y[40:]) == pairs(drawn(50, "test"), LABELS)
    monkeypatch.setattr(PlainPets, "_split_generators", None)
    np.testing.assert_array_equal(load("tfds:tinted_pets", "pale", source="dark").x, got.x)


@pytest.mark.parametrize(("name", "tint"), [("plain_pets", 0), ("tinted_pets/pale:1.0.0", 50)])
def test_without_a_choice_of_configs_the_splits_are_domains(name, tint, load, pairs):
    got = load(f"tfds:{name}", "test", source="train")
    assert pairs(got.x, got.y) == pairs(drawn(tint, "test"), LABELS)


def test_without_a_name_each_domain_is_a_set(load, pairs):
    got = load("tfds:", "tinted_pets/pale", source="plain_pets")
    assert pairs(got.x[40:], got.y[40:]) == pairs(drawn(50, "test"), LABELS)


def test_a_set_whose_builder_is_not_here_opens_from_its_files(load, monkeypatch):
    before = load("tfds:tinted_pets", "pale", source="dark")
    monkeypatch.delitem(tfds.core.registered._DATASET_REGISTRY, "tinted_pets")
    np.testing.assert_array_equal(load("tfds:tinted_pets", "pale", source="dark").x, before.x)


def test_a_builder_may_unpack_an_archive(data_dir, tmp_path, write_classes, pixels, load, pairs):
    with pytest.raises(UserError, match=r"Put pets\.zip there"):
        load("tfds:manual_pets", "train")
    with zipfile.ZipFile(data_dir / "pets.zip", "w") as archive:
        for file in write_classes(tmp_path / "files"):
            archive.write(file, f"{file.parent.name}/{file.name}")
    got = load("tfds:manual_pets", "train")
    assert pairs(got.x, got.y) == pairs(pixels, LABELS[:10])


def test_rotated_mnist_turns_any_set(load, pairs):
    got = load("tfds:plain_pets", "180", reader="rmnist")
    assert pairs(got.x[40:], got.y[40:]) == pairs(drawn(0, "test")[:, ::-1, ::-1], LABELS)


@pytest.mark.parametrize(
    ("root", "name", "fields", "message"),
    [
        ("tfds:tinted_pet", "dark", {}, "has no set 'tinted_pet'. Did you mean tinted_pets"),
        ("tfds:tinted_pets", "grey", {}, "whose configs are: dark, pale"),
        ("tfds:decoded_pets", "train", {}, r"needs TensorFlow \(tf.image.decode_image.*tfds build"),
        ("tfds:words", "train", {}, "holds no images"),
        ("tfds:huggingface:mnist", "train", {}, "is not a valid name"),
        ("tfds:plain_pets", "mnist", {"reader": "digits"}, "is for the configs folders"),
    ],
)
def test_what_cannot_be_opened_gets_a_cure(root, name, fields, message, load):
    with pytest.raises(UserError, match=message):
        load(root, name, **fields)


def test_inspect_lists_the_domains(capsys):
    inspect.main(["--config.data.root=tfds:tinted_pets"])
    assert capsys.readouterr().out.startswith("domains found: dark,pale\n")


@pytest.mark.slow
def test_a_run_keeps_the_name_and_finds_its_samples_again(tmp_path):
    fields = {"domains": "dark,pale", "source.steps": 100, "adapt.steps": 16}
    found = fruda_jax.run(tmp_path / "w", overrides=fields | {"data.root": "tfds:tinted_pets"})
    assert found["mean_accuracy"] > 95
    assert fruda_jax.run(tmp_path / "w", overrides=fields) == found
    assert len(fruda_jax.load_model(tmp_path / "w", "pale").ask(3)) == 3


@pytest.fixture
def downloads(monkeypatch):
    """Takes a function of a download's file name, which gives the local file in its place."""

    def serve(place):
        def download(_, urls):
            return jax.tree.map(lambda url: place(url.rpartition("/")[2]), urls)

        manager = tfds.download.DownloadManager
        monkeypatch.setattr(manager, "download", download)
        monkeypatch.setattr(
            manager, "download_and_extract", lambda own, urls: own.extract(download(own, urls))
        )

    return serve


@pytest.mark.parametrize("name", ["mnist", "fashion_mnist", "kmnist"])
def test_the_librarys_idx_sets(name, downloads, write_idx, tmp_path, load, monkeypatch):
    images = np.random.default_rng(0).integers(256, size=(24, 28, 28))
    folder = write_idx(tmp_path / "idx", images, np.arange(24) % 10, suffix=".gz")
    downloads(folder.joinpath)
    for split, count in ("TRAIN", 20), ("TEST", 4):
        module = "tensorflow_datasets.image_classification.mnist"
        monkeypatch.setattr(importlib.import_module(module), f"_{split}_EXAMPLES", count)
    ours, theirs = (load(root, "0", reader="rmnist") for root in (folder, f"tfds:{name}"))
    np.testing.assert_array_equal(theirs.x, ours.x)


def test_the_librarys_svhn(downloads, tmp_path, load, pairs):
    images = np.random.default_rng(0).integers(256, size=(20, 32, 32, 3), dtype=np.uint8)
    labels = np.arange(20)[:, None] % 10 + 1
    scipy.io.savemat(tmp_path / "any.mat", {"X": images.transpose(1, 2, 3, 0), "y": labels})
    downloads(lambda _: tmp_path / "any.mat")
    got = load("tfds:svhn_cropped", "extra", source="train")
    assert pairs(got.x, got.names) == pairs(images, labels[:, 0] % 10)


def test_the_librarys_cifar(downloads, tmp_path, load, pairs):
    images = np.random.default_rng(0).integers(256, size=(10, 3, 32, 32), dtype=np.uint8)
    (folder := tmp_path / "files/cifar-10-batches-bin").mkdir(parents=True)
    (folder / "batches.meta.txt").write_text("\n".join("abcdefghij"))
    for name in "test_batch", *(f"data_batch_{n}" for n in range(1, 6)):
        np.column_stack([np.uint8(range(10)), images.reshape(10, -1)]).tofile(
            folder / f"{name}.bin"
        )
    downloads(lambda _: shutil.make_archive(tmp_path / "cifar", "gztar", folder.parent))
    got = load("tfds:cifar10", "test", source="train")
    assert pairs(got.x, got.names) == pairs(images.transpose(0, 2, 3, 1), "abcdefghij")


def test_the_librarys_domainnet(downloads, tmp_path, write_classes, pixels, load, pairs):
    files = write_classes(tmp_path / "files")
    lines = (f"{file.parent.name}/{file.name} {at % 2}" for at, file in enumerate(files))
    (listed := tmp_path / "list.txt").write_text("\n".join(lines))
    archive = shutil.make_archive(tmp_path / "sketch", "zip", tmp_path / "files")
    downloads(lambda name: archive if name.endswith(".zip") else listed)
    got = load("tfds:domainnet", "sketch", reader="domainnet", image_input="pixels")
    assert pairs(got.x[:10], got.names[:10]) == pairs(pixels, ["aircraft_carrier", "airplane"] * 5)
