"""What keeps an accelerator busy: no waiting within a round, and batches that are read ahead."""

import dataclasses
import re
import threading

import jax
import numpy as np
import pytest

from fruda_jax import load_config
from fruda_jax.config.values import from_nested
from fruda_jax.data.readers import ArrayReader
from fruda_jax.network import pair
from fruda_jax.network.link import Channel, Diverged
from fruda_jax.network.local import wire_pair
from fruda_jax.network.turns import take_turns
from fruda_jax.protocol import collaborator, labelled
from fruda_jax.protocol.hop import adversarial
from fruda_jax.protocol.hop.sides import CollaboratorSide, Hop, TargetSide
from fruda_jax.protocol.site import Site
from fruda_jax.protocol.splits import Unlabelled
from fruda_jax.protocol.training import Draw, Trainer, steps_a_run
from fruda_jax.runs.workdir import Workdir
from tests.helpers import CLASSES, SMALL, domain

DRAW = Draw(np.arange(24 * 32).reshape(24, 32) % 600, np.zeros((24, 32, CLASSES), np.float32))


@pytest.fixture
def sites(tmp_path):
    fields = SMALL | {"domains": "a,b", "adapt.batch": 32}
    settings = from_nested(load_config("folders", fields).to_dict())
    reader = ArrayReader({"a": domain(0), "b": domain(0.4)}, settings.data, settings.seed)
    return [Site(name, settings, reader.task("a"), reader, Workdir(tmp_path)) for name in "ab"]


def channels():
    ends = zip("ba", wire_pair("b", "a"), (True, False), strict=True)
    return [Channel(*end, False, []) for end in ends]


def test_whole_rounds_and_their_syncs_never_wait_for_the_host(sites):
    """A traced value cannot go to the host, so rounds that can be traced make no such transfer."""
    (a, b), (calling, answering) = sites, channels()
    start = labelled.first_model(a)
    target, helper = (
        TargetSide(b, 1, None, start, ["a"]),
        CollaboratorSide(a, Hop("b", 1, "a"), start),
    )
    target.trainer.feed(DRAW.in_runs(b.methods.game.period))
    helper.begin_epoch(24)

    def two_rounds(state, replica):
        target.trainer.state, target.replicas["a"], helper.replica = state, replica, replica
        for _ in range(2):
            ours = adversarial.dils_round(b, target, [calling])
            take_turns([ours, collaborator.dils_round(a, helper, answering)])
        return target.trainer.state, target.replicas["a"], helper.replica

    traced = jax.jit(two_rounds).trace(target.trainer.state, helper.replica)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert text.count("call @target_round") == text.count("call @mean_on_one_device") == 2
    assert "callback" not in text


def test_between_gpus_a_sync_lowers_to_one_all_reduce_of_its_codes():
    mesh, rows = jax.sharding.AbstractMesh((2,), ("pair",)), jax.sharding.PartitionSpec("pair")
    codes = jax.ShapeDtypeStruct((2 * 129,), np.uint8, sharding=jax.NamedSharding(mesh, rows))
    sync = jax.jit(jax.shard_map(pair.mean, mesh=mesh, in_specs=rows, out_specs=rows))
    text = sync.trace(codes).lower(lowering_platforms=("cuda",)).as_text()
    assert re.findall(r"stablehlo\.(all_\w+|collective_\w+)", text) == ["all_reduce"]
    assert "(tensor<129xui8>) -> tensor<129xui8>" in text


def test_a_gradient_that_stayed_on_the_device_is_checked_at_the_next_message():
    calling, answering = channels()

    async def sync(channel, value):
        for vector in value, 1.0:
            await channel.mean("discriminator_gradient", jax.numpy.full(3, vector), "int4")

    take_turns([sync(calling, np.nan), sync(answering, 1.0)])
    take_turns([answering.send("checkpoint", np.zeros(1, np.int32))])
    with pytest.raises(Diverged, match="discriminator_gradient of 'b' is NaN"):
        take_turns([calling.send("checkpoint", np.zeros(1, np.int32))])


def test_batches_are_read_one_run_ahead_and_no_further(sites):
    site, reads = sites[1], []
    start, inputs = labelled.first_model(site), site.data.inputs

    class Watched:
        def __getitem__(self, rows):
            reads.append(threading.current_thread())
            return inputs.samples[rows]

    site.data = dataclasses.replace(site.data, inputs=Unlabelled(Watched(), inputs.rows))
    trainer = Trainer(site, "target", start)
    trainer.feed(DRAW.in_runs(8))
    samples, _ = trainer.next_batches()
    trainer._part._reader.shutdown()
    assert len(reads) == 2 and threading.current_thread() not in reads
    np.testing.assert_array_equal(samples[3], inputs.samples[DRAW.rows[3]])


@pytest.mark.parametrize(("steps", "length"), [(6000, 100), (128, 64), (64, 64), (101, 100)])
def test_the_runs_of_a_stage_have_one_length_if_they_can(sites, steps, length):
    assert steps_a_run(sites[0], steps, 32) == length
