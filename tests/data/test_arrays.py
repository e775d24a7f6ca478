import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fruda_jax.data.readers import ArrayData, ArrayReader, samples_from_arrays
from fruda_jax.data.settings import DataSettings
from fruda_jax.runtime.errors import UserError

FEATURES = np.arange(30.0).reshape(10, 3)
LABELS = np.arange(10) % 2


def open_target(source, target, seed=0, **fields):
    reader = ArrayReader({"a": source, "b": target}, DataSettings(**fields), seed)
    task = reader.task("a")
    return task, reader.domain("b", task)


@pytest.mark.parametrize(
    "variant",
    [
        lambda x: x / 255,
        lambda x: (x / 255).astype(np.float16),
        lambda x: x.astype(float),
        lambda x: x.astype(np.uint16) * 257,
        lambda x: x.transpose(0, 3, 1, 2),
        lambda x: np.concatenate([x, np.full_like(x[..., :1], 255)], axis=-1),
        lambda x: x.tolist(),
    ],
)
def test_images_in_any_range_and_layout(pixels, everything, pairs, variant):
    target = ArrayData(variant(pixels), LABELS)
    task, domain = open_target(ArrayData(pixels, LABELS), target, test_fraction=0)
    assert (task.kind, task.shape) == ("image", (8, 6, 3))
    assert pairs(everything(domain.train), domain.train_labels) == pairs(pixels, LABELS)
    assert np.array_equal(
        everything(samples_from_arrays(target.inputs, task, DataSettings())), pixels
    )


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(
    st.permutations(range(10)),
    st.lists(st.integers(0, 3), min_size=10, max_size=10),
    st.integers(0, 99),
)
def test_order_and_split_ignore_row_order_and_labels(order, labels, seed):
    source = ArrayData(FEATURES, LABELS)
    _, plain = open_target(source, ArrayData(FEATURES), seed)
    _, mixed = open_target(source, ArrayData(FEATURES[order], labels), seed)
    train, test = plain.train[np.arange(8)], plain.test[np.arange(2)]
    assert np.array_equal(train, mixed.train[np.arange(8)])
    assert np.array_equal(test, mixed.test[np.arange(2)])
    assert sorted([*train.tolist(), *test.tolist()]) == FEATURES.tolist()


def test_classes_match_by_name_and_unknown_ones_are_reported(caplog, everything):
    source = ArrayData(FEATURES[:4], ["10", "Caf\u00e9", "9", "dog"])
    target = ArrayData(FEATURES, None, FEATURES[:5], ["CAFE\u0301", "fox", "09", None, "10.0"])
    task, domain = open_target(source, target)
    assert task.classes == ("9", "10", "Caf\u00e9", "dog")
    in_order = np.argsort(everything(domain.test)[:, 0])
    assert domain.test_labels[in_order].tolist() == [2, -1, 0, -1, 1]
    assert "lacks: fox." in caplog.text


@pytest.mark.parametrize(
    ("target", "message"),
    [
        (ArrayData(FEATURES[:, :2]), r"shape \(2,\), but the source's have \(3,\)"),
        (ArrayData(FEATURES, LABELS[:3]), "one label a sample, 10 in all"),
        (ArrayData(np.where(FEATURES == 13, np.inf, FEATURES)), "row 4 holds infinity"),
        (ArrayData(FEATURES[:0]), "no samples"),
        (ArrayData([[1, 2, 3], [4]]), "differ in shape"),
        (ArrayData(FEATURES.astype(str)), "Convert them to numbers"),
        (ArrayData(FEATURES, test_labels=LABELS), "no test_inputs"),
    ],
)
def test_bad_targets(target, message):
    with pytest.raises(UserError, match=message):
        open_target(ArrayData(FEATURES, LABELS), target)


def test_bad_sources(pixels):
    for source, message in [
        (ArrayData(FEATURES), "no label for 10"),
        (ArrayData(FEATURES, [1] * 10), "at least two classes"),
        (ArrayData(np.where(pixels, pixels, np.nan), LABELS), "holds NaN"),
    ]:
        with pytest.raises(UserError, match=message):
            open_target(source, source)
