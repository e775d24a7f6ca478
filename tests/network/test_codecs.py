import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fruda_jax.network import codecs

SIZE = 1000
RELATIVE_ERROR = {"float32": 0, "float16": 2**-11, "int8": 0.5 / 127, "int4": 0.5 / 7}


@pytest.mark.parametrize(
    ("codec", "size"), [("float32", 4000), ("float16", 2000), ("int8", 1040), ("int4", 528)]
)
def test_packed_sizes(codec, size):
    packed = codecs.encode(codec, np.ones(SIZE, np.float32))
    assert (packed.dtype, packed.shape) == (np.uint8, (size,))


@pytest.mark.parametrize("codec", RELATIVE_ERROR)
@settings(max_examples=20, derandomize=True, deadline=None, database=None)
@given(seed=st.integers(0, 1000), scale=st.sampled_from([0, 1e-3, 1, 1e3]))
def test_rounding_is_within_half_a_level(codec, seed, scale):
    vector = np.float32(np.random.default_rng(seed).normal(size=SIZE) * scale)
    _, lost = codecs.pack(codec, vector, np.zeros_like(vector))
    assert np.abs(lost).max() <= 1.001 * RELATIVE_ERROR[codec] * np.abs(vector).max()


def test_error_feedback_delivers_what_one_message_would_round_to_zero():
    vector = np.float32([1] + [0.01] * (SIZE - 1))
    owed, delivered = np.zeros_like(vector), 0
    assert codecs.decode("int4", codecs.encode("int4", vector), SIZE)[1] == 0
    for _ in range(200):
        packed, owed = codecs.pack("int4", vector, owed)
        delivered += codecs.unpack_mean("int4", packed, packed, SIZE)
    np.testing.assert_allclose(delivered, 200 * vector, atol=0.08)
