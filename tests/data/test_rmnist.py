import functools
import gzip
import http.server
import socket
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
from scipy import ndimage

from fruda_jax.data.readers import open_reader, read_for_prediction
from fruda_jax.data.settings import DataSettings
from fruda_jax.runtime.errors import UserError

IMAGES = np.random.default_rng(1).integers(256, size=(20, 9, 9), dtype=np.uint8)
LABELS = np.arange(20) % 4


@pytest.mark.parametrize("suffix", ["", ".gz"])
def test_a_quarter_turn_is_clockwise_and_keeps_labels(tmp_path, write_idx, load, pairs, suffix):
    got = load(write_idx(tmp_path, IMAGES, LABELS, suffix=suffix), "90", reader="rmnist")
    turned = np.rot90(IMAGES, -1, axes=(1, 2))[..., None]
    assert pairs(got.x[:16], got.names[:16]) == pairs(turned[:16], LABELS[:16])
    assert pairs(got.x[16:], got.names[16:]) == pairs(turned[16:], LABELS[16:])


@pytest.mark.parametrize("angle", [30, -17.5, 200, 725])
def test_any_angle_and_shape_match_scipy(tmp_path, write_idx, load, angle):
    images = IMAGES[:, :, :6]
    got = load(write_idx(tmp_path, images, np.arange(20)), str(angle), reader="rmnist")
    expected = ndimage.rotate(
        images[got.y].astype(float), -angle, (1, 2), reshape=False, order=1, mode="grid-constant"
    )
    assert np.abs(got.x[..., 0] - expected).max() <= 0.501


def test_the_draw_follows_the_seed_and_ignores_labels_and_order(tmp_path, write_idx, load):
    draw = functools.partial(load, name="30", reader="rmnist", train_size=6, test_size=2)
    clean = draw(write_idx(tmp_path / "clean", IMAGES, LABELS))
    order = np.r_[15:-1:-1, 16:20]
    scrambled = draw(write_idx(tmp_path / "scrambled", IMAGES[order], LABELS))
    assert (len(clean.domain.train), len(clean.domain.test)) == (6, 2)
    assert np.array_equal(clean.x, scrambled.x)
    assert clean.domain.fingerprint != scrambled.domain.fingerprint
    assert not np.array_equal(clean.x, draw(tmp_path / "clean", seed=1).x)


@pytest.mark.parametrize("suffix", ["", ".gz"])
def test_all_truncated_files_are_named(tmp_path, write_idx, load, suffix):
    write_idx(tmp_path, IMAGES, LABELS, suffix=suffix)
    for name in ("train-images-idx3-ubyte", "t10k-labels-idx1-ubyte"):
        file = tmp_path / (name + suffix)
        file.write_bytes(file.read_bytes()[:-3])
    with pytest.raises(UserError, match=r"(?s)train-images.*truncated.*t10k-labels.*truncated"):
        load(tmp_path, "0", reader="rmnist")


def test_other_mistakes_are_named(tmp_path, write_idx, load):
    write_idx(tmp_path, IMAGES, LABELS[1:])
    with pytest.raises(UserError, match=r"16 images and .* 15 labels"):
        load(tmp_path, "0", reader="rmnist")
    write_idx(tmp_path, IMAGES, LABELS)
    with pytest.raises(UserError, match="'nan' is not an angle"):
        load(tmp_path, "nan", reader="rmnist")
    (tmp_path / "t10k-images-idx3-ubyte").unlink()
    with pytest.raises(UserError, match="lacks t10k-images"):
        load(tmp_path, "0", reader="rmnist")


def test_bundled_test_digits_are_nobodys_training_digits(load):
    upright, turned = (load("", name, reader="rmnist", bundled=True) for name in ("0", "360"))
    assert (len(upright.domain.train), len(upright.domain.test)) == (4000, 1000)
    assert np.bincount(upright.y).tolist() == [500] * 10
    assert not set(map(bytes, upright.x[:4000])) & set(map(bytes, turned.x[4000:]))


def test_real_mnist(shared_data, load, pairs):
    folder = shared_data("mnist")
    got = load(folder, "0", reader="rmnist", train_size=1)
    images = gzip.decompress((folder / "t10k-images-idx3-ubyte.gz").read_bytes())[16:]
    labels = gzip.decompress((folder / "t10k-labels-idx1-ubyte.gz").read_bytes())[8:]
    ink = np.frombuffer(images, np.uint8).reshape(10000, -1).sum(axis=1)
    assert pairs(got.x[1:].sum(axis=(1, 2, 3)), got.y[1:]) == pairs(ink, labels)


def test_prediction_takes_image_files(tmp_path, write_idx, load, save, everything):
    got = load(write_idx(tmp_path, IMAGES, LABELS), "0", reader="rmnist")
    file = save(tmp_path / "new" / "digit.png", np.stack([IMAGES[3]] * 3, axis=-1))
    names, samples = read_for_prediction([file.parent], got.task, got.settings)
    assert names == [str(file)]
    assert np.array_equal(everything(samples), IMAGES[3:4, ..., None])


def test_download_once_from_a_mirror(tmp_path, write_idx, load, pairs, monkeypatch):
    served = write_idx(tmp_path / "served", IMAGES, LABELS, suffix=".gz")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=served)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setenv("FRUDA_MNIST_URL", f"http://127.0.0.1:{server.server_port}")
        try:
            got = load("", "0", reader="rmnist")
        finally:
            server.shutdown()
    assert pairs(got.x[..., 0], got.names) == pairs(IMAGES, LABELS)
    assert np.array_equal(load("", "0", reader="rmnist").x, got.x)


def test_no_network_is_reported_quickly(monkeypatch):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("FRUDA_MNIST_URL", f"http://127.0.0.1:{closed.getsockname()[1]}")
        start = time.monotonic()
        with pytest.raises(UserError, match=r"Cannot download MNIST.*data\.root"):
            open_reader(DataSettings(reader="rmnist"), 0).task("0")
    assert time.monotonic() - start < 10


def test_importing_the_readers_loads_no_heavy_library():
    code = "import sys, fruda_jax.data.readers; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"jax", "scipy", "h5py", "tensorflow_datasets", "soundfile"} & set(modules)
