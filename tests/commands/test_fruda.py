import importlib
import subprocess
import sys
import tomllib

import pytest

from fruda_jax import UserError
from fruda_jax.__main__ import _available, main
from tests.helpers import ROOT


@pytest.mark.parametrize("command", _available())
def test_usage_shows_the_form_that_was_typed(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert capsys.readouterr().out.startswith(f"usage: fruda {command} ")


def test_the_module_form_keeps_its_own_usage(capsys):
    with pytest.raises(SystemExit):
        importlib.import_module("fruda_jax.report").main(["--help"])
    assert capsys.readouterr().out.startswith("usage: python -m fruda_jax.report ")


def test_a_mistyped_command_is_named():
    with pytest.raises(UserError, match="Did you mean 'predict'"):
        main(["perdict"])


def test_the_declared_entry_point_lists_the_commands_without_importing_them():
    entry = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["scripts"]["fruda"]
    module, function = entry.split(":")
    program = f"import sys, {module} as m\ntry: m.{function}()\nfinally: print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", program], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0 and "\n  predict  label new files" in done.stdout
    assert not {"jax", "numpy", "fruda_jax.predict"} & set(done.stdout.split())


@pytest.mark.parametrize(
    "words",
    [
        ["report", "--workdir=a", "--workdir=b"],
        ["predict", "--workdir=a", "--domain", "x", "--domain", "y"],
        ["run", "--config=folders", "--config.seed=1", "--config.seed=2"],
    ],
)
def test_a_flag_that_takes_one_value_refuses_a_second(words, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(words)
    assert "takes one value" in capsys.readouterr().err
