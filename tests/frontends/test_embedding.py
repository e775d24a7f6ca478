import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from fruda_jax.data.rows import Mapped
from fruda_jax.frontends import embedding, frontend_of, task_for
from fruda_jax.frontends.batching import Batched
from fruda_jax.runtime.errors import UserError

SERIES = np.random.default_rng(0).standard_normal((40, 16, 2), np.float32)
ON_THREE_DEVICES = """
import sys, numpy as np
from fruda_jax import frontends
from fruda_jax.data.settings import DataSettings
settings = DataSettings(text_model=sys.argv[1])
task = frontends.task_for("text", (), settings)
assert "jax" not in sys.modules
embedder = frontends.frontend_of(task).embedder(task, settings)
np.save(sys.argv[2], [output for _, output in sorted(embedder(sys.argv[3:]))])
print(len(embedder._placed))
"""


def texts(count, longest=30):
    rng = np.random.default_rng(0)
    return [" ".join(rng.choice(list("abcdefgh"), n)) for n in rng.integers(longest, size=count)]


class Counter:
    """Counts the samples that are read, and fails beyond a limit."""

    def __init__(self, limit=np.inf):
        self.read, self.limit = 0, limit

    def __call__(self, samples):
        return Mapped(samples, self.count)

    def count(self, batch):
        if self.read + len(batch) > self.limit:
            raise KeyboardInterrupt
        self.read += len(batch)
        return batch


@pytest.mark.parametrize("kind", ["photos", "audio", "text"])
def test_bits_do_not_depend_on_neighbours(kind, settings):
    rng = np.random.default_rng(0)
    raw = {
        "photos": list(rng.integers(256, size=(7, 12, 12, 3), dtype=np.uint8)),
        "audio": [rng.standard_normal(n, np.float32) for n in rng.integers(9000, size=150)],
        "text": texts(150),
    }[kind]
    task = task_for(kind, (), settings)
    embedder = frontend_of(task).embedder(task, settings)
    together, backwards = dict(embedder(raw)), dict(embedder(raw[::-1]))
    for index in range(len(raw)):
        assert np.array_equal(together[index], backwards[len(raw) - 1 - index])
    for index in range(7):
        assert np.array_equal(together[index], dict(embedder([raw[index]]))[0])


@pytest.mark.slow
def test_all_of_a_nodes_devices_work_and_give_the_same_bits(settings, embed, tmp_path):
    raw, file = texts(400, longest=14), tmp_path / "outputs.npy"
    command = [sys.executable, "-c", ON_THREE_DEVICES, settings.text_model, file, *raw]
    environment = {**os.environ, "JAX_NUM_CPU_DEVICES": "3"}
    assert subprocess.check_output(command, env=environment, text=True).strip() == "3"
    assert np.array_equal(np.load(file), embed(task_for("text", (), settings), raw, settings))


def test_a_stopped_job_goes_on_from_its_shards(settings, embed, monkeypatch, tmp_path):
    task, rest, none = task_for("series", (16, 2), settings), Counter(), Counter()
    monkeypatch.setattr(embedding, "SHARD_BYTES", 10 * 4 * task.shape[0])
    with pytest.raises(KeyboardInterrupt):
        embed(task, SERIES, settings, Counter(limit=24))
    assert len(list(Path(settings.cache).rglob("*.shard"))) == 3
    resumed = embed(task, SERIES, settings, rest)
    assert rest.read == 16
    assert np.array_equal(resumed, embed(task, SERIES, replace(settings, cache=str(tmp_path))))
    assert np.array_equal(embed(task, SERIES[[30, 2, 30]], settings, none), resumed[[30, 2, 30]])
    assert none.read == 0


def test_a_damaged_shard_is_computed_again(settings, embed):
    task = task_for("series", (16, 2), settings)
    first = embed(task, SERIES, settings)
    (shard,) = Path(settings.cache).rglob("*.shard")
    shard.write_bytes(shard.read_bytes()[3:])
    shard.with_name("stray.shard").write_text("x")
    assert np.array_equal(embed(task, SERIES, settings), first)


def test_a_few_new_samples_use_the_cache_and_add_nothing(settings, embed):
    task, counter = task_for("series", (16, 2), settings), Counter()
    embed(task, SERIES[:3], settings)
    few = embed(task, SERIES[:5], settings, counter, keep=False)
    assert (counter.read, len(list(Path(settings.cache).rglob("*.shard")))) == (2, 1)
    assert np.array_equal(few, embed(task, SERIES[:5], settings))


def test_faults_in_reading_and_in_writing_reach_the_user(settings, embed, tmp_path):
    def unreadable(_):
        raise UserError("a bad file")

    task = task_for("text", (), settings)
    with pytest.raises(UserError, match="a bad file"):
        embed(task, ["a"], settings, lambda samples: Mapped(samples, unreadable))
    (tmp_path / "file").touch()
    with pytest.raises(UserError, match=r"set data\.cache"):
        embed(task, ["a"], replace(settings, cache=str(tmp_path / "file")))


def test_the_last_groups_of_all_lengths_share_a_batch():
    capacities = []

    def sums(_, groups, capacity):
        capacities.append(capacity)
        assert sum(group.lengths.sum() for group in groups) <= capacity
        return [group.values.sum(axis=1) for group in groups]

    lengths = [5, 20, 20, 30, 60, 100, 200, 200]
    embedder = Batched(sums, (), longest=256, budget=512, shortest=16)
    assert dict(embedder([np.ones(length) for length in lengths])) == dict(enumerate(lengths))
    assert capacities == [512, 512]
