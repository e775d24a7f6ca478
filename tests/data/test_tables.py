import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import io, sparse

from fruda_jax.data.classes import class_names
from fruda_jax.data.columns.numbers import parse_number
from fruda_jax.data.readers import read_for_prediction, samples_from_arrays
from fruda_jax.runtime.errors import UserError

X = np.array([[1.5, -2], [0.25, 1234.5], [3, 0], [8.125, 7], [-4, 0.5]])
NAMES = ["cat", "dog", "cat", "dog", "cat"]
ROWS = [(f"{u:g}", f"{v:g}", name) for (u, v), name in zip(X, NAMES, strict=True)]


def text(head, line):
    return head + "".join(line.format(u=u, v=v, name=name) for u, v, name in ROWS)


CLEAN = text("u,v,label\n", "{u},{v},{name}\n")


@pytest.mark.parametrize(
    "data",
    [
        CLEAN.encode(),
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r\n\r\n").encode(),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234").encode(),
        CLEAN.replace(",", "\t").encode(),
        CLEAN.replace(",", "  ").encode(),
        CLEAN.replace("\n", ",,\n,,,,\n").encode(),
        ("Survey of 2024,,\nBy us, in May\n\n" + CLEAN).encode(),
        ("sep=;\n" + CLEAN.replace(",", ";")).encode(),
        text("Class, V ,U\n", "{name}, {v} ,{u}\n").encode(),
        text(",u,v,note,label\n", '3,"{u}","{v}","well, fine",{name}\n').encode(),
        text("file,id,u,v,label\n", "photo.jpg,4,{u},{v},{name}\n").encode(),
        text("u,v,species\n", "{u},{v},{name}\n").encode(),
        text("0,1,2\n", "{u},{v},{name}\n").encode(),
        text("", "{name},{u},{v}\n").encode(),
    ],
)
def test_text_as_people_save_it(tmp_path, load, pairs, data):
    (tmp_path / "a.csv").write_bytes(data)
    got = load(tmp_path)
    assert got.x.dtype == np.float32
    assert pairs(got.x, got.names) == pairs(X, NAMES)


def test_targets_and_new_rows_are_matched_to_the_sources_columns(tmp_path, load, everything):
    (tmp_path / "a.csv").write_text(text("v,label,u\n", "{v},{name},{u}\n"))
    (tmp_path / "b.csv").write_text(text("U,extra,V\n", "{u},9,{v}\n"))
    np.save(tmp_path / "c.npy", X[:, ::-1])
    got = load(tmp_path, "b", source="a")
    assert sorted(got.x.tolist()) == sorted(X.tolist()) and got.names == [None] * 5
    files = [tmp_path / "b.csv", tmp_path / "c.npy"]
    names, samples = read_for_prediction(files, got.task, got.settings)
    assert names == [f"{file}:{row}" for file in files for row in range(1, 6)]
    assert np.array_equal(everything(samples), np.vstack([X, X]))
    assert np.array_equal(everything(samples_from_arrays(X[:, ::-1], got.task, got.settings)), X)
    (tmp_path / "b.csv").write_text(text("t,w\n", "{u},{v}\n"))
    with pytest.raises(UserError, match="lacks the source's columns u, v"):
        load(tmp_path, "b", source="a")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (
            CLEAN.replace("1.5", "x").replace("8.125", "inf"),
            r"(?s)row 1, column u.*1 more: 'inf' in row 4",
        ),
        (CLEAN.replace("1.5,-2", "one,two"), "row 1, column u: 'one'"),
        (CLEAN.replace("8.125", "8,125"), "line 5 has 4 cells"),
        (CLEAN.replace("u,", "v,"), "two columns named 'v'"),
        (CLEAN.replace("u,", "class,"), "any of class, label"),
        ("u\tlabel\n1,234\tcat\n2\tdog\n", "decimals or thousands"),
        ("1,2,0\n3,4,1\n", r"data\.label_column"),
        ("u,v,label\n", "no rows"),
        ("", "no rows"),
    ],
)
def test_bad_text_names_the_cause(tmp_path, load, data, message):
    (tmp_path / "a.csv").write_text(data)
    with pytest.raises(UserError, match=message):
        load(tmp_path)


def test_options_settle_what_a_file_leaves_open(tmp_path, load, pairs):
    (tmp_path / "a.csv").write_bytes(CLEAN.replace("cat", "b\u00eate").encode("cp1252"))
    with pytest.raises(UserError, match=r"line 2 is not UTF-8.*data\.encoding"):
        load(tmp_path)
    assert load(tmp_path, encoding="cp1252").task.classes == ("b\u00eate", "dog")
    with pytest.raises(UserError, match="has no column 'kind'"):
        load(tmp_path, encoding="cp1252", label_column="kind")
    (tmp_path / "a.csv").write_text("0,2,1\n1,3,4\n0,5,6\n")
    got = load(tmp_path, label_column="1")
    assert pairs(got.x, got.names) == pairs([[2, 1], [3, 4], [5, 6]], "010")


@settings(max_examples=100, derandomize=True, database=None)
@given(st.integers(-(10**11), 10**11), st.sampled_from([",.", ".,", " ,", "'."]))
def test_grouped_numbers_round_trip(cents, marks):
    cell = f"{cents / 100:,.2f}".translate(str.maketrans(",.", marks))
    assert parse_number(cell, marks[1]) == cents / 100


def write_hdf5(path, **arrays):
    with pytest.importorskip("h5py").File(path, "w") as file:
        file.update(arrays)


Y = np.array([1, 2, 1, 2, 1])


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.npz", lambda path: np.savez(path, X, Y)),
        ("a.npz", lambda path: np.savez_compressed(path, emb=np.asfortranarray(X), y=Y * 1.0)),
        ("a.npz", lambda path: np.savez(path, x=X.astype(">f4"), labels=np.eye(3)[Y])),
        ("a.mat", lambda path: io.savemat(path, {"fts": X, "labels": Y[:, None]})),
        ("a.mat", lambda path: io.savemat(path, {"feas": X.T, "label": Y[None]})),
        (
            "a.mat",
            lambda path: io.savemat(
                path, {"X": sparse.csc_array(X), "Y": Y.astype(str).astype(object)}
            ),
        ),
        ("a.mat", lambda path: write_hdf5(path, X=X.T, y=Y[None])),
        ("a.h5", lambda path: write_hdf5(path, data=X, target=Y.astype("S"))),
    ],
)
def test_array_files(tmp_path, load, pairs, name, write):
    write(tmp_path / name)
    got = load(tmp_path)
    assert pairs(got.x, got.names) == pairs(X, Y)


def test_splits_by_array_name_file_name_and_column(tmp_path, load, pairs):
    np.savez(tmp_path / "a.npz", x_train=X[:3], y_train=NAMES[:3], x_test=X[3:], y_test=NAMES[3:])
    header, *lines = CLEAN.splitlines()
    (tmp_path / "b").mkdir()
    (tmp_path / "b" / "train.csv").write_text("\n".join([header, *lines[:3]]))
    (tmp_path / "b" / "test.csv").write_text("\n".join([header, *lines[3:]]))
    marks = ["split", "train", "train", "train", "test", "test"]
    (tmp_path / "c.csv").write_text(
        "\n".join(map(",".join, zip(marks, [header, *lines], strict=True)))
    )
    for name in "abc":
        got = load(tmp_path, name)
        assert pairs(got.x[3:], got.names[3:]) == pairs(X[3:], NAMES[3:])
        assert len(got.domain.test) == 2


def test_images_in_arrays_beside_images_in_files(tmp_path, write_classes, pixels, load, pairs):
    write_classes(tmp_path / "a")
    np.savez(tmp_path / "b.npz", images=pixels / 255, labels=["Cat", "Dog"] * 5)
    got = load(tmp_path, "b", source="a")
    assert pairs(got.x, got.names) == pairs(pixels, ["cat", "dog"] * 5)


def test_pickles_and_ambiguous_arrays_are_refused(tmp_path, load):
    np.savez(tmp_path / "a.npz", x=X, y=np.array(NAMES, object))
    with pytest.raises(UserError, match="pickled"):
        load(tmp_path)
    np.savez(tmp_path / "a.npz", first=X, second=X)
    with pytest.raises(UserError, match=r"cannot tell .*first, second"):
        load(tmp_path)


@pytest.mark.parametrize(
    ("source", "target", "rows"),
    [
        ("400.5,410,label\n1,2,0\n3,4,1\n", "410,400.5\n6,5\n8,7\n", [[5, 6], [7, 8]]),
        ("u;label\n1,5;0\n2;1\n", "u\n5,5\n6,25\n", [[5.5], [6.25]]),
        ("1,2,cat\n3,4,target\n", "5,6,target\n7,8,target\n", [[5, 6], [7, 8]]),
    ],
)
def test_headers_and_samples_are_not_confused(tmp_path, load, source, target, rows):
    (tmp_path / "a.csv").write_text(source)
    (tmp_path / "b.csv").write_text(target)
    assert sorted(load(tmp_path, "b", source="a").x.tolist()) == rows


def test_a_class_with_a_stray_mark_is_kept_and_reported(caplog):
    assert class_names("a", ["c", "c++", "dog"], []) == ("c", "c++", "dog")
    assert not caplog.text
    assert class_names("a", ["cat", "cat.", "dog"], []) == ("cat", "cat.", "dog")
    assert "misspellings of other classes: 'cat.'." in caplog.text
