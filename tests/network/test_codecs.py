import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fruda_jax.network import codecs, pair

SIZE = 1000
# Of normal values: a step is 0.8 of a block's largest (3.1) over 3 levels, rounding leaves
# 1/sqrt(12) of it, and error feedback doubles that variance. That is 0.34; the average adds more.
INT4_ERROR = 0.42


def synced(name, halves):
    """What both ends make of `halves`, which is (messages, 2, size)."""
    codec, states, means = codecs.CODECS[name], [codecs.init(halves.shape[2])] * 2, []
    for both in np.float32(halves):
        states, messages = zip(*map(codec.encode, states, both), strict=True)
        mean = pair.mean_on_one_device(*messages)
        states, (ours, theirs) = zip(*(codec.decode(s, mean) for s in states), strict=True)
        np.testing.assert_array_equal(ours, theirs)
        means.append(ours)
    return np.array(means)


def relative_error(found, exact):
    return np.linalg.norm(found - exact) / np.linalg.norm(exact)


@pytest.mark.parametrize(
    ("name", "size"), [("float32", 4000), ("float16", 2000), ("int8", 1028), ("int4", 516)]
)
def test_a_messages_size(name, size):
    assert codecs.CODECS[name].encode(codecs.init(SIZE), np.ones(SIZE, "f4"))[1].nbytes == size


@pytest.mark.parametrize(
    ("name", "most"), [("float16", 2e-3), ("int8", 0.05), ("int4", INT4_ERROR)]
)
@settings(max_examples=8, derandomize=True, deadline=None, database=None)
@given(seed=st.integers(0, 1000), scale=st.sampled_from([1e-4, 1e-2, 1, 1e2]))
def test_the_votes_find_any_scale(name, most, seed, scale):
    halves = np.random.default_rng(seed).normal(size=(40, 2, SIZE)) * scale
    assert relative_error(synced(name, halves)[20:], halves.mean(axis=1)[20:]) < most


@pytest.mark.parametrize("name", ["int8", "int4"])
@pytest.mark.parametrize("signs", [(1, 1), (-1, -1), (1, -1)])
def test_the_largest_codes_neither_overflow_nor_carry_into_their_neighbours(name, signs):
    pattern = np.random.default_rng(0).choice([-1, 0, 1], SIZE)
    (mean,) = synced(name, 1e6 * np.multiply.outer(signs, pattern)[None])
    np.testing.assert_allclose(mean, codecs.FIRST_RANGE * np.mean(signs) * pattern, atol=1e-8)


def test_the_largest_float16_values_do_not_overflow():
    assert np.isfinite(synced("float16", np.full((3, 2, 4), 1e9))).all()


def test_halves_that_nearly_cancel_do_not_drown_their_mean():
    rng = np.random.default_rng(0)
    halves = rng.normal(size=(60, 2, SIZE)) + np.multiply.outer([30, -30], rng.normal(size=SIZE))
    assert relative_error(synced("int4", halves)[40:], halves.mean(axis=1)[40:]) < INT4_ERROR


def test_error_feedback_delivers_what_one_message_would_round_to_zero():
    halves = np.full((300, 2, SIZE), 0.01)
    halves[:, :, :: codecs.BLOCK] = np.random.default_rng(0).choice([-1, 1], (300, 2, 4))
    means = synced("int4", halves)
    np.testing.assert_allclose(means.sum(axis=0)[1:256], 3, atol=0.3)


def test_a_block_that_one_node_never_uses_and_one_that_wakes_late_are_delivered():
    halves = np.random.default_rng(0).normal(size=(100, 2, 768))
    halves[:, 0, :256] = halves[:50, :, 256:512] = 0
    means = synced("int4", halves)
    assert not means[:50, 256:512].any()
    assert relative_error(means[70:, :512], halves.mean(axis=1)[70:, :512]) < 0.45


def test_a_peer_that_votes_for_ever_larger_scales_cannot_make_them_infinite():
    state = codecs.init(SIZE)
    for _ in range(100):
        state, _ = codecs.CODECS["int4"].decode(state, np.full(516, 127.5, np.float32))
    assert all(np.isfinite(part).all() for part in jax.tree.leaves(state))
