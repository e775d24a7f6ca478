"""Which values a stored run keeps, and which folder a command finds, once the defaults change."""

import copy
import dataclasses
import json
import pickle
import subprocess
import sys
from types import SimpleNamespace

import pytest
from ml_collections import ConfigDict

from fruda_jax import UserError, load_config
from fruda_jax.config import first_release, presets, values
from fruda_jax.config.loading import CONFIGS
from fruda_jax.config.request import Past, Request
from fruda_jax.config.values import as_stored, flat_values, rules
from fruda_jax.data.domain import Task
from fruda_jax.runs.resumption import default_workdir, resolve_settings
from fruda_jax.sweeps import runner
from fruda_jax.sweeps.plan import Ablation, Column, runs_of
from tests.helpers import ROOT

TWO = {"domains": "a,b"}
OWN_FILE = """
from fruda_jax.config.loading import with_presets
from fruda_jax.config.presets import QUICK

def get_config(presets=""):
    return with_presets({"domains": "a,b", "sync.period": 8}, {"fast": QUICK}, presets)
"""


def store(path, request):
    settings, workdir = resolve_settings(request, path)
    workdir.begin(settings, Task("features", (1,), ("x", "y")))
    (workdir.node("a") / "0").mkdir(parents=True)
    return settings


def resume(path, request):
    settings, workdir = resolve_settings(request, path)
    with workdir.claimed(settings, []):
        return settings


def edited(copier=lambda config: config):
    config = load_config("folders", TWO)
    config.sync.period = config.sync.period
    return Request.of(copier(config))


def test_a_changed_preset_moves_neither_the_folder_nor_the_values(tmp_path, monkeypatch):
    (tmp_path / "own.py").write_text(OWN_FILE)
    monkeypatch.chdir(tmp_path)
    for number, config in enumerate(["folders:quick", "own.py:fast"]):
        folder = default_workdir(config, Request.of(config, TWO))
        made = store(folder, Request.of(config, TWO))
        monkeypatch.setitem(presets.QUICK, "source.steps", 7 + number)
        monkeypatch.setitem(presets.QUICK, "source.batch", 7 + number)
        request = Request.of(config, TWO)
        assert request.settings().source.steps == 7 + number
        assert default_workdir(config, request) == folder
        assert resume(folder, request) == made


def test_a_changed_preset_does_not_move_a_sweeps_runs(tmp_path, monkeypatch):
    def plan():
        rows = {"ours": {}, "the same": {"selection.method": "expected"}}
        ablation = Ablation("", rows, {"c": Column("folders:quick", TWO)})
        return runs_of(ablation, [0], ["c"], {})

    (folder,) = {runner.workdir_of(tmp_path, run).path for run in plan()}
    folder.mkdir(parents=True)
    (folder / "results.json").write_text('{"format": 2}')
    assert runner.run_all(tmp_path, plan()) == []
    monkeypatch.setitem(presets.QUICK, "source.steps", 7)
    assert {runner.workdir_of(tmp_path, run).path for run in plan()} == {folder}


def test_other_commands_get_other_folders():
    commands = [("folders", {}), ("folders:quick", {}), ("folders", {"seed": 1})]
    assert len({default_workdir(c, Request.of(c, TWO | more)) for c, more in commands}) == 3


@pytest.mark.parametrize(
    "ask",
    [
        lambda _: Request.of("folders", TWO | {"sync.period": "8"}),
        lambda _: Request.of(load_config("folders", TWO | {"sync.period": 8})),
        lambda _: edited(),
        lambda _: edited(copy.deepcopy),
        lambda _: edited(lambda config: pickle.loads(pickle.dumps(config))),
        lambda _: Request.of(ConfigDict({"domains": "a,b", "sync": {"period": 8}})),
        lambda folder: Request.of(f"{folder}/own.py"),
        lambda _: Request.of("folders:paper", TWO),
    ],
)
def test_a_value_that_the_user_sets_conflicts_even_if_it_is_the_default(ask, tmp_path):
    (tmp_path / "own.py").write_text(OWN_FILE)
    store(tmp_path / "run", Request.of("folders", TWO | {"sync.period": 3}))
    assert resume(tmp_path / "run", Request.of("folders", TWO)).sync.period == 3
    with pytest.raises(UserError, match=r"sync.period was 3, is \d"):
        resume(tmp_path / "run", ask(tmp_path))


def test_a_dropped_preset_conflicts(tmp_path):
    store(tmp_path, Request.of("folders:paper", TWO))
    with pytest.raises(UserError, match="revisit was False, is True"):
        resume(tmp_path, Request.of("folders", TWO))


def test_in_a_plain_copy_of_a_config_only_the_changes_are_the_users():
    config = ConfigDict(load_config("rmnist").to_dict())
    config.seed = 4
    assert Request.of(config).given == {"seed": 4}


@pytest.mark.parametrize("field", ["model.encoder", "adapt.objective"])
def test_a_stored_run_cannot_name_code_to_run(field, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text("raise SystemExit")
    store(
        tmp_path / "run",
        Request.of("folders", TWO | {field: "mine.py" + ":Mine" * ("model" in field)}),
    )
    with pytest.raises(UserError, match=f"{field} was 'mine.py"):
        resume(tmp_path / "run", Request.of("folders", TWO))


@pytest.mark.parametrize("name", [path.stem for path in CONFIGS.glob("*.py")])
@pytest.mark.parametrize("chosen", ["", "paper", "quick", "paper,quick"])
def test_every_command_of_the_first_release_keeps_its_values(name, chosen):
    request = Request.of(f"{name}:{chosen}", TWO)
    stored = as_stored(request.first_meaning())
    kept = flat_values(request.settings(Past(stored, None)))
    assert kept == {field: stored[field] for field in rules()}


def test_a_field_that_a_stored_run_lacks_takes_its_value_from_before(monkeypatch):
    monkeypatch.setitem(rules(), "seed", dataclasses.replace(rules()["seed"], before=5))
    assert (as_stored({})["seed"], as_stored({"seed": 1})["seed"]) == (5, 1)


def test_a_node_with_no_stored_run_follows_one_that_has_it(tmp_path):
    made = store(tmp_path / "1", Request.of("folders", TWO | {"seed": 3, "data.root": tmp_path}))
    notices = {"stored/0": "null"}

    def node(index):
        job = SimpleNamespace(
            placement=SimpleNamespace(index=index, count=2, speaks=False),
            announce=lambda _, topic, value: notices.update({topic: json.dumps(value)}),
            hear=lambda _, topic: json.loads(notices[topic]),
        )
        return resolve_settings(Request.of("folders", TWO), tmp_path / str(index), job)[0]

    assert node(1) == made
    assert values.shared_values(node(0)) == values.shared_values(made)
    assert str(tmp_path) not in notices["stored/1"]


def test_a_retired_field_is_accepted_everywhere_with_one_notice():
    """In a process of its own, where 0.1.0 had one more field than the schema has."""
    program = """
from fruda_jax.config import first_release
first_release.DEFAULTS["trust.gone"] = True
from fruda_jax import load_config, main
from fruda_jax.runtime import launcher
from fruda_jax.config.request import Request
from fruda_jax.config.values import as_stored, from_flat
config = load_config("rmnist", {"trust.gone": "no"})
config.trust.gone = not config.trust.gone
assert Request.of(config).settings() == Request.of("rmnist").settings()
from_flat(as_stored({"domains": "a,b", "trust": {"gone": False}}))
launcher.launch = lambda *_: 0
main.main(["--config=rmnist", "--noconfig.trust.gone"])
"""
    done = subprocess.run([sys.executable, "-c", program], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("have no effect: trust.gone") == 1


def test_every_field_of_the_first_release_is_still_taken():
    request = Request.of("folders", first_release.DEFAULTS | TWO)
    assert request.settings().names == ["a", "b"]
