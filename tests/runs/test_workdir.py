import errno
import json
import shutil
from pathlib import Path

import filelock
import pytest

import fruda_jax
from fruda_jax import UserError
from fruda_jax.runs import checkpoints, files
from fruda_jax.runs.workdir import FORMAT, folder_name
from tests.helpers import domain, results, run, weights

DATA = {"a": domain(0), "b": domain(0.4), "c": domain(0.8)}


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    workdir = tmp_path_factory.mktemp("reference")
    run(workdir, DATA)
    return workdir


@pytest.fixture
def workdir(reference, tmp_path):
    return Path(shutil.copytree(reference, tmp_path / "copy"))


@pytest.mark.parametrize(
    ("data", "overrides", "message"),
    [
        (DATA, {"sync__period": 2}, "sync.period was 8, is 2"),
        ({name: DATA[name] for name in "acb"}, {}, "domains was 'a,b,c', is 'a,c,b'"),
        ({name: DATA[name] for name in "ab"}, {}, "domains was 'a,b,c', is 'a,b'"),
        (DATA | {"b": domain(0.41)}, {}, "data of domain 'b' has changed"),
    ],
)
def test_another_run_is_refused_and_nothing_is_touched(workdir, data, overrides, message):
    before = weights(workdir), results(workdir), (workdir / "config.json").read_text()
    with pytest.raises(UserError, match=message):
        run(workdir, data, **overrides)
    assert before == (weights(workdir), results(workdir), (workdir / "config.json").read_text())


def test_a_second_job_is_refused(workdir):
    with filelock.FileLock(workdir / "locks" / "a"), pytest.raises(UserError, match="another job"):
        run(workdir, DATA)


def test_a_folder_with_other_content_is_refused(tmp_path):
    (tmp_path / "results.json").write_text("mine")
    with pytest.raises(UserError, match="but no run"):
        run(tmp_path, DATA)
    assert (tmp_path / "results.json").read_text() == "mine"


def test_a_newer_format_is_refused(workdir):
    (workdir / "run.json").write_text(json.dumps({"format": FORMAT + 1}))
    with pytest.raises(UserError, match="Upgrade fruda_jax"):
        fruda_jax.load_model(workdir, "b")


@pytest.mark.parametrize("torn", ["a/0/models.msgpack", "b/1/record.json", "c/0/sha256"])
def test_a_torn_checkpoint_is_computed_again(workdir, reference, torn, caplog):
    path = workdir / "nodes" / torn
    path.write_bytes(path.read_bytes()[:20])
    with pytest.raises(UserError, match="no finished model"):
        fruda_jax.load_model(workdir, torn[0])
    run(workdir, DATA)
    assert "is damaged" in caplog.text
    assert (weights(workdir), results(workdir)) == (weights(reference), results(reference))


@pytest.mark.parametrize("room", [0, 4, 13])
def test_a_full_disk_stops_cleanly_and_the_run_resumes(tmp_path, reference, monkeypatch, room):
    writes = iter(range(room))

    def write(path, content):
        if next(writes, None) is None:
            path.write_bytes(content[:5])
            raise OSError(errno.ENOSPC, "No space left on device")
        path.write_bytes(content)

    with monkeypatch.context() as patch:
        patch.setattr(files, "write_durably", write)
        patch.setattr(checkpoints, "write_durably", write)
        with pytest.raises(UserError, match="No space left"):
            run(tmp_path, DATA)
    run(tmp_path, DATA)
    assert (weights(tmp_path), results(tmp_path)) == (weights(reference), results(reference))


def test_awkward_names_get_distinct_folders_inside_the_workdir():
    names = ["..", "../x", "a/b", "a_b", "A_b", "-30", "é", "e", "x" * 300, "x" * 301]
    folders = [folder_name(name) for name in names]
    assert len({folder.lower() for folder in folders}) == len(names)
    assert all(len(folder) < 80 and not set(folder) & set("./") for folder in folders)
