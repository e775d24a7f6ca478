"""The guess of the kind, and the raw samples of series, texts and waves."""

import shutil
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import soundfile

from fruda_jax import frontends, inspect
from fruda_jax.data import readers
from fruda_jax.data.domain import Task
from fruda_jax.data.settings import DataSettings
from fruda_jax.runtime.errors import UserError

RANDOM = np.random.default_rng(0)
NAMES = ["a", "b"] * 3


@pytest.fixture(autouse=True)
def raw_samples(monkeypatch):
    """No model is fetched, and samples come as a front end would be given them."""
    real = frontends.task_for

    def task_for(kind, shape, settings):
        if kind in ("table", "series", "pixels"):
            return real(kind, shape, settings)
        return Task("features", (1,), (), {"sample_rate": 16000, "image_size": 8}, frontend=kind)

    monkeypatch.setattr(frontends, "task_for", task_for)
    monkeypatch.setattr(frontends, "prepare", lambda part, *_, **__: part.samples)


@pytest.fixture
def read(everything):
    def read(data, **fields):
        settings = DataSettings(test_fraction=0, **fields)
        reader = readers.ArrayReader({"s": data}, settings, 0)
        task = reader.task("s")
        domain = reader.domain("s", task)
        return SimpleNamespace(
            task=task,
            x=everything(domain.train),
            labels=[task.classes[at] for at in domain.train_labels],
            names=everything(domain.train_names).tolist(),
            new=lambda inputs: everything(readers.samples_from_arrays(inputs, task, settings)),
            files=lambda paths: everything(readers.read_for_prediction(paths, task, settings)[1]),
        )

    return read


def noise(*shape):
    return RANDOM.normal(size=(6, *shape))


@pytest.mark.parametrize(
    ("inputs", "wanted", "kind", "shape"),
    [
        (noise(128, 3), "auto", "series", (128, 3)),
        (np.abs(noise(40, 3)) / 9, "auto", "series", (40, 3)),
        (
            np.abs(noise(30, 1)).repeat(12, axis=2) + np.abs(noise(30, 12)),
            "auto",
            "series",
            (30, 12),
        ),
        (noise(6, 128), "auto", "series", (128, 6)),
        (noise(50, 20), "auto", "series", (50, 20)),
        (noise(16, 16), "auto", "pixels", (16, 16, 1)),
        (noise(24, 16).cumsum(1).cumsum(2), "auto", "pixels", (24, 16, 1)),
        (np.ones((6, 16, 64), np.uint8), "auto", "pixels", (16, 64, 1)),
        (noise(5, 9, 9), "auto", "pixels", (9, 9, 5)),
        (noise(70, 70, 3), "auto", "photos", (8, 8, 3)),
        (noise(16, 16), "series", "series", (16, 16)),
        (noise(30), "series", "series", (30, 1)),
        (noise(40, 3), "pixels", "pixels", (40, 3, 1)),
        (noise(64), "pixels", "pixels", (8, 8, 1)),
        (noise(4, 5), "table", "table", (20,)),
    ],
)
def test_the_kind_of_an_array(read, inputs, wanted, kind, shape):
    got = read((inputs, NAMES), kind=wanted)
    assert (got.task.frontend, got.x.shape[1:]) == (kind, shape)
    assert np.array_equal(got.new(inputs)[list(map(int, got.names))], got.x)


def test_series_of_several_lengths_and_with_gaps(read, tmp_path):
    series = [np.arange(2.0 * length).reshape(length, 2) for length in range(20, 26)]
    gappy = [np.where(one == 6, np.nan, one) for one in series]
    for at, (one, name) in enumerate(zip(gappy, NAMES, strict=True)):
        for form in ("npy", "csv"):
            (tmp_path / form / name).mkdir(parents=True, exist_ok=True)
        np.save(tmp_path / "npy" / name / f"{at}.npy", one)
        table = pd.DataFrame(one + 0.5, columns=["u", "v"])
        (table[["v", "u"]] if at else table).to_csv(tmp_path / "csv" / name / f"{at}.csv")
    listed = shutil.copytree(tmp_path / "csv", tmp_path / "listed" / "recordings").parent
    names = [f"{at}.csv,{name}" for at, name in enumerate(NAMES)]
    (listed / "labels.csv").write_text("\n".join(["file,label", *names]))
    for got, offset in (
        (read(listed, kind="series"), 0.5),
        (read((gappy, NAMES)), 0),
        (read(tmp_path / "npy"), 0),
        (read(tmp_path / "csv", kind="series"), 0.5),
    ):
        assert len(got.x) == 6
        for one, label in zip(got.x, got.labels, strict=True):
            assert (
                np.array_equal(one, series[len(one) - 20] + offset)
                and label == NAMES[len(one) - 20]
            )
    with pytest.raises(UserError, match="same channels"):
        got.new(noise(20, 3))


def test_a_tables_rows_may_be_series(read, tmp_path):
    values = noise(12)
    pd.DataFrame(values).add_prefix("t").assign(label=NAMES).to_csv(tmp_path / "s.csv", index=False)
    assert np.allclose(read(tmp_path / "s.csv", kind="series").files(tmp_path)[..., 0], values)


TEXTS = ['"Good" it was not, at 2 for 1', "fine; really fine", "caf\u00e9, 10 of 10 stars"]
TEXTS += ["never again in my life", "it broke in 3 days", "would buy it again"]


def test_texts_in_every_form(read, tmp_path):
    table = pd.DataFrame({"id": range(6), "review": TEXTS, "sentiment": NAMES})
    table.to_csv(tmp_path / "s.csv", index=False)
    (tmp_path / "s.txt").write_text("".join(map("{}\t{}\n".format, TEXTS, NAMES)))
    for at, (text, name) in enumerate(zip(TEXTS, NAMES, strict=True)):
        (tmp_path / "s" / name).mkdir(parents=True, exist_ok=True)
        (tmp_path / "s" / name / f"{at}.txt").write_text(text + "\n")
    (tmp_path / "s" / "README.txt").write_text("Our reviews.")
    for data in ((TEXTS, NAMES), table, tmp_path / "s.txt", tmp_path / "s", tmp_path / "s.csv"):
        got = read(data)
        assert got.task.frontend == "text"
        assert dict(zip(got.x, got.labels, strict=True)) == dict(zip(TEXTS, NAMES, strict=True))
        assert got.new(TEXTS).tolist() == got.new(table.review).tolist() == TEXTS
        assert got.new(TEXTS[0]).tolist() == got.files(tmp_path / "s/a/0.txt").tolist() == TEXTS[:1]
        assert got.files(tmp_path / "s.csv").tolist() == TEXTS
    table[["review"]].to_csv(tmp_path / "new.csv", index=False)
    assert got.files(tmp_path / "new.csv").tolist() == TEXTS


def test_a_text_may_begin_like_a_comment(read, tmp_path):
    texts = [f"# {text}" for text in TEXTS]
    pd.DataFrame({"text": texts, "label": [0, 1] * 3}).to_csv(tmp_path / "s.csv", index=False)
    assert sorted(read(tmp_path / "s.csv").x) == sorted(texts)


def test_waves_in_files_and_arrays(read, tmp_path):
    def tone(at, rate):
        return np.sin(2 * np.pi * 100 * (at + 1) * np.arange(rate * (at + 1) // 10) / rate) / 2

    for at, name in enumerate(NAMES):
        (tmp_path / name).mkdir(exist_ok=True)
        soundfile.write(tmp_path / name / f"{at}.flac", tone(at, 8000), 8000)
    waves = [tone(at, 48000) for at in range(6)]
    for got in (read(tmp_path), read((waves, NAMES), kind="audio", sample_rate=48000)):
        for wave, label in zip(got.x, got.labels, strict=True):
            at = len(wave) // 1600 - 1
            assert wave.dtype == np.float32 and label == NAMES[at]
            assert np.abs(wave - tone(at, 16000))[50:-50].max() < 0.01
    assert [len(wave) for wave in got.new(np.ones((2, 300)))] == [100, 100]


def test_a_sites_own_path_is_read_as_under_a_root(tmp_path, write_classes, load, everything):
    files = write_classes(tmp_path / "a")
    got = load(tmp_path)
    names = [*everything(got.domain.train_names), *everything(got.domain.test_names)]
    assert sorted(names) == sorted(map(str, files))
    assert np.array_equal(
        everything(readers.read_for_prediction(names, got.task, got.settings)[1]), got.x
    )
    reader = readers.site_reader((tmp_path / "a").rename(tmp_path / "mine"), "a", DataSettings(), 0)
    assert reader.domain("a", reader.task("a")).fingerprint == got.domain.fingerprint


def test_a_site_of_one_sample_is_trained_and_scored_on_it():
    reader = readers.ArrayReader({"s": (noise(3), NAMES), "t": noise(3)[:1]}, DataSettings(), 0)
    domain = reader.domain("t", reader.task("s"))
    assert (len(domain.train), len(domain.test)) == (1, 1)


def test_inspect_says_what_was_understood(tmp_path, capsys):
    table = pd.DataFrame({"id": range(6), "u": noise(), "label": NAMES})
    table.to_csv(tmp_path / "lab.csv", index=False)
    table[["u"]].to_csv(tmp_path / "field.csv", index=False)
    flags = [f"--config.data.root={tmp_path}", "--config.data.test_fraction=0"]
    assert inspect.main(flags) == 0
    lines = capsys.readouterr().out.splitlines()
    assert lines[0] == "domains found: field,lab"
    assert lines[2:] == [
        "source: lab",
        "kind: table, 1 column",
        "label column: label",
        "classes (2): a, b",
        "left out: id (ids or row numbers)",
        "field: 6 rows, of which 6 are also scored, unlabelled",
        "lab: 6 rows, of which 6 are also scored",
        "  a: 3, b: 3",
    ]
    with pytest.raises(UserError, match="no domain 'yard'"):
        inspect.main([*flags, "--config.domains=lab,yard"])
    script = (
        "import sys, fruda_jax.inspect as i; i.main(sys.argv[1:]); sys.exit('jax' in sys.modules)"
    )
    assert (
        subprocess.run([sys.executable, "-c", script, *flags], capture_output=True).returncode == 0
    )
