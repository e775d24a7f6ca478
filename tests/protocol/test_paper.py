"""The `paper` preset on real digits, cut short: the adversarial loss alone, OCS and its limit."""

import pytest

from tests.helpers import command, results, weights

pytestmark = pytest.mark.slow

BRIEF = {
    "data.bundled": True,
    "domains": "0,25,50",
    "source.steps": 1500,
    "adapt.steps": 768,
    "adapt.encoder_rate": 1e-3,
    "selection.critic_steps": 60,
}


def paper(workdir, *more, **changes):
    flags = [f"--config.{field}={value}" for field, value in (BRIEF | changes).items()]
    command("--config=rmnist:paper", f"--workdir={workdir}", *flags, *more)
    return results(workdir)


def test_a_chain_holds_and_its_constants_lie_at_the_limit(tmp_path):
    near, far = paper(tmp_path)["targets"]
    assert far["collaborator"] == "25" and near["accuracy"] > 88
    assert far["accuracy"] > 80 > 50 > far["accuracy_unadapted"]
    assert far["expected_range"][0] <= far["accuracy"] <= far["expected_range"][1]
    constants = [score["lipschitz"] for score in far["hops"][0]["scores"]]
    assert constants == pytest.approx([2.3**7] * 2, rel=0.2)


def test_three_processes_equal_one_with_batch_statistics(tmp_path):
    tiny = {"source.steps": 20, "adapt.steps": 112, "model.width": 2, "data.train_size": 200}
    tiny |= {"selection.critic_steps": 4, "adapt.discriminator_width": 8, "data.test_size": 50}
    one, three = tmp_path / "one", tmp_path / "three"
    assert paper(one, **tiny) == paper(three, "--processes=3", **tiny)
    assert weights(one) == weights(three) and b"batch_stats" in weights(one)["nodes/50/1"]
