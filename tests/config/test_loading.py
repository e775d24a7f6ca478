import subprocess
import sys

import pytest

from fruda_jax import UserError, load_config
from fruda_jax.config.loading import CONFIGS
from fruda_jax.config.values import from_nested
from fruda_jax.main import main
from tests.helpers import ROOT, command


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--config=rmnist:quik", "Did you mean 'quick'"),
        ("--config=rmnst", "Did you mean 'rmnist'"),
        ("--config=rmnist --config.adapt.step=3", "Did you mean 'adapt.steps'"),
        ("--config=rmnist --config.adapt.steps=many", "must be a whole number"),
        ("--config=rmnist --config.source.rate=nan", "must be a number"),
        ("--config=rmnist --config.domains=0,30,30", "names '30' twice"),
        ("--config=rmnist --config.domains=0", "at least one target"),
        ("--config=rmnist --config.sync.period=0", "sync.period .* at least 1"),
        ("--config=rmnist --config.sync.codec=int2", "Choose from: float32"),
        ("--config=rmnist --config.adapt.objective=dann", "Choose from adda"),
        ("--config=rmnist:quick --processes=2 --process_id=1", "needs all of"),
    ],
)
def test_mistakes_name_their_cause(flags, message):
    with pytest.raises(UserError, match=message):
        main(flags.split())


def test_a_mistake_exits_with_status_2_before_jax_is_imported():
    assert "error: there is no preset" in command("--config=rmnist:quik", status=2)
    check = "import sys, fruda_jax.main, fruda_jax.sweep, fruda_jax.predict, fruda_jax.report;"
    check += "fruda_jax.load_config('rmnist'); sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check], cwd=ROOT, check=False).returncode == 0


@pytest.mark.parametrize("name", [path.stem for path in CONFIGS.glob("*.py")])
def test_every_config_has_the_presets_and_they_combine_in_any_order(name):
    presets = ["paper", "quick"] + ["order2"] * (name != "folders")
    configs = [
        load_config(f"{name}:{','.join(p)}", {"seed": "3"}) for p in (presets, presets[::-1])
    ]
    assert configs[0] == configs[1]
    settings = from_nested(configs[0].to_dict() | {"domains": "a,b"})
    assert (settings.seed, settings.revisit, settings.refine.enabled) == (3, False, False)
    assert (settings.sync.period, settings.sync.codec) == (4, "float32")
