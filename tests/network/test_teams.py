"""Several processes that share a site, all on loopback."""

import signal

import jax
import numpy as np
import psutil
import pytest
from flax.serialization import msgpack_restore

from fruda_jax.network.job import Job
from fruda_jax.network.placement import Placement
from fruda_jax.runtime.errors import UserError
from tests.helpers import command, finish, flags, results, wait_for, weights, write_tables
from tests.network.test_processes import LONG, nodes

ENCODER = """
import flax.linen as nn

class Net(nn.Module):
    @nn.compact
    def __call__(self, x, train):
        return nn.tanh(nn.BatchNorm(not train, momentum=0.5)(nn.Dense(16, use_bias=False)(x)))
"""


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    root = write_tables(tmp_path_factory.mktemp("data"), {"a": 0, "b": 0.4})
    (root / "net.py").write_text(ENCODER)
    return root


def brief(root, workdir, **fields):
    """SGD, as Adam would blow up the rounding of a gradient that is nearly zero."""
    common = {"source__optimiser": "sgd", "adapt__optimiser": "sgd", "sync__codec": "float32"}
    common |= {"model__encoder": f"{root}/net.py:Net", "trust__fallback": False}
    common |= {"source__steps": 200, "adapt__steps": 128, "refine__enabled": False}
    return flags(root, workdir, "a,b", **common | fields)


def assert_equal_within_rounding(one, many):
    for stage in "nodes/a/0", "nodes/b/1":
        assert one[stage] != many[stage]  # or the batches were not shared
        leaves = (jax.tree.leaves(msgpack_restore(each[stage])["own"]) for each in (one, many))
        for ours, theirs in zip(*leaves, strict=True):
            np.testing.assert_allclose(ours, theirs, atol=1e-4)


def test_processes_are_dealt_to_domains_in_runs():
    dealt = [Placement(index, 5).hosted("ab") for index in range(5)]
    assert dealt == [["a"], ["a"], ["a"], ["b"], ["b"]]


def test_a_process_that_assists_one_domain_may_hold_no_other():
    with pytest.raises(UserError, match="--hosts of process 1 must name that domain and no other"):
        Job().assign("ab", [["a"], ["a", "b"]])


@pytest.mark.slow
@pytest.mark.parametrize("hop", [{"adapt__objective": "cada"}, {"adapt__method": "coral"}])
def test_two_processes_at_each_site_give_one_devices_weights_and_traffic(root, tmp_path, hop):
    """Between them, the two hops run every program. Under CADA the collaborator trains too."""
    one, four = tmp_path / "one", tmp_path / "four"
    command(*brief(root, one, **hop))
    command(*brief(root, four, **hop), "--processes=4")
    assert_equal_within_rounding(weights(one), weights(four))
    assert results(one)["ledger"] == results(four)["ledger"]


@pytest.mark.slow
def test_a_lost_assistant_is_named_and_the_stage_resumes_from_its_middle(root, tmp_path):
    given = *flags(root, tmp_path, "a,b", **LONG), "--checkpoint_seconds=1"
    hosts = "--hosts=a,b", "--hosts=b"
    for is_resumed in False, True:
        saved = set(tmp_path.glob(snapshots := "nodes/b/unfinished/own/*/[0-9]*[0-9]"))
        lead, assistant = nodes(2, lambda index: [*given, hosts[index]])
        try:
            wait_for(lambda saved=saved: set(tmp_path.glob(snapshots)) - saved, lead)
            psutil.Process(assistant.pid).children()[0].send_signal(signal.SIGKILL)
            output = finish(lead, 3)
        finally:
            for node in lead, assistant:
                node.kill()
                node.communicate()
        assert "lost contact with process 1 (domains: b)" in output
        assert ("b from a: resuming at step" in output) == is_resumed


@pytest.mark.slow
def test_an_assistant_without_the_sites_own_data_is_refused(root, tmp_path):
    roots = root, write_tables(tmp_path / "other", {"a": 0.1})
    hosts = "--hosts=a,b", "--hosts=a"
    for node in nodes(2, lambda i: [*flags(roots[i], tmp_path / str(i), "a,b"), hosts[i]]):
        assert "the processes that share 'a' read different data" in finish(node, 2)
    assert not weights(tmp_path / "0")
