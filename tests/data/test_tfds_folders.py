import json
import struct

import numpy as np
import pytest

from fruda_jax.runtime.errors import UserError

tfds = pytest.importorskip("tensorflow_datasets")
ArrayRecordWriter = pytest.importorskip("array_record.python.array_record_module").ArrayRecordWriter
LABELS = [0, 1] * 5


def prepare(folder, feature, inputs, file_format):
    """Writes the files that download_and_prepare does. A builder would look for a cloud copy."""
    folder.mkdir(parents=True)
    features = tfds.features.FeaturesDict(
        {"sample": feature, "label": tfds.features.ClassLabel(names=["cat", "dog"])}
    )
    features.save_config(str(folder))
    records = [
        features.serialize_example({"sample": sample, "label": label})
        for sample, label in zip(inputs, LABELS, strict=True)
    ]
    splits = {"train": records[:6], "test": records[6:]}
    for split, shard in splits.items():
        path = folder / f"pets-{split}.{file_format}-00000-of-00001"
        if file_format == "tfrecord":
            path.write_bytes(b"".join(struct.pack("<Q4x", len(r)) + r + bytes(4) for r in shard))
            continue
        writer = ArrayRecordWriter(str(path), "group_size:1")
        for record in shard:
            writer.write(record)
        writer.close()
    info = {
        "name": "pets",
        "version": "1.0.0",
        "fileFormat": file_format,
        "splits": [{"name": name, "shardLengths": [len(shard)]} for name, shard in splits.items()],
    }
    (folder / "dataset_info.json").write_text(json.dumps(info))


@pytest.mark.parametrize("file_format", ["array_record", "tfrecord"])
def test_images(tmp_path, write_classes, pixels, load, pairs, file_format):
    files = write_classes(tmp_path / "originals")
    prepare(tmp_path / "a" / "pets" / "1.0.0", tfds.features.Image(), files, file_format)
    got = load(tmp_path)
    assert got.task.classes == ("cat", "dog")
    assert pairs(got.x[:6], got.y[:6]) == pairs(pixels[:6], LABELS[:6])
    assert pairs(got.x[6:], got.y[6:]) == pairs(pixels[6:], LABELS[6:])


def test_features(tmp_path, load, pairs):
    rows = np.arange(30, dtype=np.float32).reshape(10, 3)
    prepare(tmp_path / "a", tfds.features.Tensor(shape=(3,), dtype=np.float32), rows, "tfrecord")
    got = load(tmp_path)
    assert pairs(got.x, got.y) == pairs(rows, LABELS)


def test_audio_is_refused_with_a_cure(tmp_path, load):
    (tmp_path / "a").mkdir()
    (tmp_path / "a" / "dataset_info.json").write_text("{}")
    feature = {"pythonClassName": "tensorflow_datasets.core.features.audio_feature.Audio"}
    (tmp_path / "a" / "features.json").write_text(json.dumps(feature))
    with pytest.raises(UserError, match="Save the clips as WAV"):
        load(tmp_path)
