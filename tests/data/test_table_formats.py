"""Every format and frame gives the samples that a tidy CSV file does."""

import bz2
import gzip
import lzma
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import io, sparse

from fruda_jax.data import problems, readers
from fruda_jax.data.formats import archives, delimited, text
from fruda_jax.data.readers import ArrayData, ArrayReader
from fruda_jax.data.settings import DataSettings
from fruda_jax.runtime.errors import UserError

RANDOM = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "width": np.where(np.arange(40) % 9 == 0, np.nan, RANDOM.normal(0, 900, 40).round(2)),
        "rings": RANDOM.integers(9, size=40),
        "bark": ["rough", "very smooth", "rough", None] * 10,
        "evergreen": RANDOM.random(40) < 0.5,
        "label": ["ash", "elm"] * 20,
    }
)
TEXT = FRAME.to_csv(index=False)


@pytest.fixture(scope="module")
def tidy():
    reader = ArrayReader({"a": FRAME}, DataSettings(), 0)
    task = reader.task("a")
    assert task.preprocessing["columns"] == [
        "bark=rough",
        "bark=very smooth",
        "evergreen",
        "rings",
        "width",
    ]
    return task, reader.domain("a", task)


def write_workbook(path):
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"About": ["Trees"]}).to_excel(book, sheet_name="cover", index=False)
        typed = FRAME.assign(width=[f"{w}".replace(".", ",") if w > 0 else w for w in FRAME.width])
        typed.to_excel(book, sheet_name="trees", index=False, startrow=3, startcol=1)
        book.sheets["trees"]["B1"] = "Survey of 2024"


def write_zstd(path):
    with pa.output_stream(path) as file:
        file.write(TEXT.encode())


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.csv", lambda path: FRAME.to_csv(path)),
        ("a.csv", lambda path: FRAME.to_csv(path, index_label=False)),  # as R writes row names
        ("a.txt", lambda path: FRAME.to_csv(path, sep=" ", na_rep="NA", index_label=False)),
        ("a.tsv.gz", lambda path: FRAME.to_csv(path, sep="\t", index=False)),
        ("a.csv.bz2", lambda path: FRAME.to_csv(path, sep=";", decimal=",", index=False)),
        ("a.csv.xz", lambda path: FRAME.to_csv(path, index=False)),
        ("a.csv.zip", lambda path: FRAME.to_csv(path, index=False)),
        ("a.csv.zst", write_zstd),
        (
            "a-1.7.csv",
            lambda path: path.write_text(TEXT.replace("label\n", "label\nmm,count,,,\n")),
        ),
        ("a.xlsx", write_workbook),
        (
            "a.parquet",
            lambda path: FRAME.astype({"bark": "category"}).iloc[::-1].to_parquet(path, index=True),
        ),
        (
            "a.parquet",
            lambda path: FRAME.assign(p=1).to_parquet(path, partition_cols="p"),
        ),
        ("a", lambda path: FRAME.to_parquet(path, partition_cols="label")),
        ("a.csv", lambda path: [path.write_text(TEXT), write_workbook(path.with_suffix(".xlsx"))]),
        ("a.csv", lambda path: path.write_text(f"```csv\n{TEXT}```\n")),
        ("a.csv", lambda path: FRAME.assign(file=[f"{n}.png" for n in range(40)]).to_csv(path)),
        ("a.jsonl", lambda path: FRAME.to_json(path, orient="records", lines=True)),
        (
            "a.jsonl",
            lambda path: path.write_text(FRAME.to_json(orient="records").replace("},", "},\n")),
        ),
    ],
)
def test_files(tmp_path, tidy, load, name, write):
    write(tmp_path / name)
    got = load(tmp_path)
    assert got.task.preprocessing["columns"] == tidy[0].preprocessing["columns"]
    assert got.domain.fingerprint == tidy[1].fingerprint


@pytest.mark.parametrize(
    "written",
    [
        TEXT,
        TEXT.replace("\n,", "\n n/a,").replace(",", ", "),
        "Trees\n\n" + TEXT.replace(",", ";").replace(".", ",").replace("\n", ";\r\n"),
        TEXT + ",,,,\n" + TEXT.splitlines()[0] + "\nTotal,5,,,\nSource: our survey\n",
    ],
)
def test_large_files_are_read_as_small_ones(tmp_path, tidy, load, monkeypatch, written):
    monkeypatch.setattr(delimited, "LARGE_BYTES", 0)
    monkeypatch.setattr(delimited, "_BLOCK_BYTES", 300)
    monkeypatch.setattr(delimited, "_BLOCK_BYTES_A_COLUMN", 1)
    (tmp_path / "a.csv").write_bytes(written.encode())
    assert load(tmp_path).domain.fingerprint == tidy[1].fingerprint


def test_a_skipped_line_is_reported_also_from_the_cache(tmp_path, load, caplog):
    (tmp_path / "a.csv").write_text(TEXT + "Total,5,,,\n")
    for _ in range(2):
        problems._warn_once.cache_clear()
        caplog.clear()
        load(tmp_path)
        assert caplog.text.count("line 42 ('Total 5') is not a sample") == 1


def test_files_with_no_header_match_by_position(tmp_path, load, pairs):
    rows = FRAME[["width", "rings", "bark"]].assign(label=[0, 1] * 20)
    options = {"header": False, "index": False, "na_rep": "?"}
    rows.drop(columns="bark").to_csv(tmp_path / "processed.a.data", **options)
    rows[["width", "rings"]].to_csv(tmp_path / "processed.b.data", **options)
    source, target = load(tmp_path), load(tmp_path, "b", source="a")
    assert pairs(source.x[:, 1], source.names) == pairs(rows.rings, rows.label)
    assert sorted(target.x.tolist()) == sorted(source.x.tolist()) and (target.y == -1).all()


@pytest.mark.parametrize("cell", ["NaN", "n/a", "?"])
def test_a_first_row_with_a_gap_is_no_header(tmp_path, load, cell):
    rows = [f"{cell},900,80,0", *(f"{n % 7}.5,{n * n % 11},{n + 20}.25,{n % 2}" for n in range(39))]
    (tmp_path / "a.csv").write_text("\n".join(rows))
    assert len(load(tmp_path).x) == 40
    (tmp_path / "a.csv").write_text("\n".join(rows).replace(cell, "about 3"))
    with pytest.raises(UserError, match="row 1, column 1: 'about 3'"):
        load(tmp_path)


def test_a_table_of_words_alone(tmp_path, load):
    words = FRAME[["bark", "label"]]
    words.to_csv(tmp_path / "a.csv", index=False)
    words.to_csv(tmp_path / "b.csv", index=False, header=False)
    assert load(tmp_path, "b", source="a").x.shape == (40, 2)
    assert load(tmp_path, "b", label_column="2").x.shape == (40, 2)


INPUTS = FRAME.drop(columns="label")


@pytest.mark.parametrize(
    "data",
    [
        FRAME[FRAME.columns[::-1]],
        FRAME.convert_dtypes(),
        FRAME.astype({"bark": "category", "label": "category"}),
        pl.from_pandas(FRAME).with_columns(pl.col("bark").cast(pl.Categorical)),
        pa.Table.from_pandas(FRAME),
        (INPUTS, FRAME.label),
        (FRAME, FRAME.label),
        ArrayData(INPUTS, FRAME[["label"]]),
        ArrayData(pl.from_pandas(INPUTS), pl.Series(FRAME.label.tolist())),
        (INPUTS.to_numpy(), FRAME.label.tolist()),
    ],
)
def test_frames(tidy, everything, data):
    task, expected = tidy
    domain = ArrayReader({"a": data}, DataSettings(), 0).domain("a", task)
    assert domain.fingerprint == expected.fingerprint
    inputs = data[0] if isinstance(data, tuple) else getattr(data, "inputs", data)
    new = readers.samples_from_arrays(inputs, task, DataSettings())
    rows = domain.train_names[np.arange(32)].astype(int)
    assert np.array_equal(new[rows], everything(expected.train))


def test_missing_labels_numbered_sites_and_a_column_of_sites():
    whole = FRAME.assign(site=[7, 7, 8, 8] * 10, label=pd.array([0, 1] * 19 + [None] * 2, "Int64"))
    settings = DataSettings(domain_column="site", test_fraction=0)
    assert readers.domains_in(whole, settings) == ["7", "8"]
    reader = ArrayReader({7: whole, 8: (whole, whole.label)}, settings, 0)
    task = reader.task("7")
    assert "site" not in task.preprocessing["columns"]
    assert sorted(reader.domain("8", task).train_labels) == [-1] * 2 + [0] * 9 + [1] * 9


X, Y = RANDOM.poisson(0.5, (20, 6)).astype(float), np.arange(20) % 2


def test_sparse_matrices(everything):
    reader = ArrayReader({"a": (sparse.coo_matrix(X), Y)}, DataSettings(), 0)
    task = reader.task("a")
    dense = ArrayReader({"a": (X, Y)}, DataSettings(), 0).domain("a", task)
    assert reader.domain("a", task).fingerprint == dense.fingerprint
    new = readers.samples_from_arrays(sparse.csc_array(X), task, DataSettings())
    assert np.array_equal(everything(new), X)


def read_in_order(data):
    reader = ArrayReader({"a": data}, DataSettings(), 0)
    task = reader.task("a")
    inputs = data[0] if isinstance(data, tuple | list) else data
    return task, readers.samples_from_arrays(inputs, task, DataSettings())[np.arange(20)]


@pytest.mark.parametrize(
    "data",
    [
        [X, Y],
        (pd.DataFrame(X)[[5, 4, 3, 2, 1, 0]], Y),
        pd.DataFrame({"embedding": list(X), "label": Y}),
        pl.DataFrame({"embedding": X.tolist(), "label": Y}),
        (pd.DataFrame(X).add_prefix("x").assign(label=Y), Y),
        (pd.DataFrame(X).add_prefix("x").assign(kind=Y), pd.DataFrame({"kind": Y})),
    ],
)
def test_rows_in_other_forms_and_with_a_copy_of_their_labels(data):
    assert np.array_equal(read_in_order(data)[1], X)


def test_a_masked_value_is_a_gap_and_a_categorys_numbers_are_codes():
    masked = np.ma.masked_equal(np.arange(20.0)[:, None], 19)
    assert read_in_order((masked, Y))[1][-1] == 9
    task, _ = read_in_order((pd.DataFrame({"ward": pd.Categorical([7, 30] * 10)}), Y))
    assert task.preprocessing["columns"] == ["ward=30", "ward=7"]
    with pytest.raises(UserError, match="holds records"):
        read_in_order(([{"x": 1}] * 20, Y))


def test_a_file_of_labels_is_matched_by_a_shared_column(tmp_path, load, pairs):
    table = pd.DataFrame(X).add_prefix("x").assign(id=range(20))
    table.to_csv(tmp_path / "a_features.csv", index=False)
    table[["id"]].assign(label=Y)[::-1].to_csv(tmp_path / "a_labels.csv", index=False)
    got = load(tmp_path)
    assert pairs(got.x, got.names) == pairs(X, Y)


@pytest.mark.parametrize(
    ("inputs", "labels"),
    [
        ("a/embeddings.npy", "a/labels.npy"),
        ("a/Xtrain.npy", "a/ytrain.npy"),
        ("a/x_data.npy", "a/y_data.npy"),
        ("X_a.npy", "y_a.npy"),
        ("a/X.npy", "a/y.npy"),
        ("a/train_features.npy", "a/train_labels.csv"),
        ("a_X.npy", "a_y.npy"),
        ("a/X.npz", "a/y.npy"),
        ("a/X_train.txt", "a/y_train.txt"),
    ],
)
def test_labels_in_a_file_of_their_own(tmp_path, load, pairs, everything, inputs, labels):
    (tmp_path / inputs).parent.mkdir(exist_ok=True)
    save = {"npy": np.save, "npz": lambda path, x: sparse.save_npz(path, sparse.csr_array(x))}
    for name, array in ((inputs, X), (labels, Y)):
        save.get(name[-3:], np.savetxt)(tmp_path / name, array)
    got = load(tmp_path)
    assert pairs(got.x, got.names) == pairs(X, Y)
    assert np.array_equal(
        everything(readers.read_for_prediction(tmp_path, got.task, got.settings)[1]), X
    )


def test_without_h5py_its_files_say_what_to_install(tmp_path, load, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    (tmp_path / "a.h5").write_bytes(b"\x89HDF\r\n\x1a\n")
    with pytest.raises(UserError, match=r"a\.h5: reading it needs h5py"):
        load(tmp_path)


def test_matlab_cell_labels(tmp_path, load, pairs):
    h5py = pytest.importorskip("h5py")
    names = ["ash", "\u00e9rable"] * 10
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        file["X"] = X.T
        cells = file.create_dataset("labels", (1, 20), h5py.ref_dtype)
        for at, name in enumerate(names):
            text = file.create_dataset(
                f"#refs#/{at}", data=np.array([[ord(c)] for c in name], "u2")
            )
            text.attrs["MATLAB_class"] = np.bytes_("char")
            cells[0, at] = text.ref
    got = load(tmp_path)
    assert pairs(got.x, got.names) == pairs(X, names)


def test_an_unsupported_file_is_named(tmp_path, load):
    (tmp_path / "a.sav").write_bytes(b"\0")
    with pytest.raises(UserError, match=r"a\.sav: is of an unsupported type"):
        load(tmp_path)
    (tmp_path / "b").mkdir()
    (tmp_path / "b" / "scan.nii.gz").write_bytes(b"\0")
    with pytest.raises(UserError, match=r"unsupported types: \.nii\.gz"):
        load(tmp_path, "b")


def test_an_empty_file_is_named(tmp_path, load):
    for name in ("a.csv", "b.jsonl", "c.xlsx", "d.parquet"):
        (tmp_path / name).touch()
        with pytest.raises(UserError, match=name):
            load(tmp_path, name[0])


def test_an_unclosed_quotation_mark_swallows_no_rows(tmp_path, load):
    (tmp_path / "a.csv").write_text(TEXT.replace(",ash", ',"ash', 1))
    with pytest.raises(UserError, match="quotation mark on line 2 is never closed"):
        load(tmp_path)


def test_files_that_unpack_too_far_are_refused(tmp_path, load, monkeypatch):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1000000"] = 1
    book.save(tmp_path / "far.xlsx")
    with pytest.raises(UserError, match="spans more than 50,000,000 cells"):
        load(tmp_path, "far")
    with zipfile.ZipFile(tmp_path / "wide.ods", "w") as packed:
        packed.writestr(
            "content.xml",
            '<table:table><table:table-row table:number-rows-repeated="1000000"><table:table-cell '
            'table:number-columns-repeated="99" office:value-type="float"/></table:table-row>'
            "</table:table>",
        )
    with pytest.raises(UserError, match="spans more than 50,000,000 cells"):
        load(tmp_path, "wide")
    monkeypatch.setattr(text, "MAX_LINE_BYTES", 10**6)
    (tmp_path / "long.csv.gz").write_bytes(gzip.compress(b"0," * 10**6))
    with pytest.raises(UserError, match=r"long\.csv\.gz: line 1 is over 1,000,000 bytes"):
        load(tmp_path, "long")
    monkeypatch.setattr(archives, "FREE_BYTES", 10**5)
    (tmp_path / "d.jsonl.xz").write_bytes(lzma.compress(b"{}\n" * 10**6, preset=0))
    (tmp_path / "e.csv.bz2").write_bytes(bz2.compress(bytes(10**6)))
    with pa.output_stream(tmp_path / "f.csv.zst") as file:
        file.write(bytes(10**6))
    io.savemat(tmp_path / "g.mat", {"x": np.zeros((999, 999), "u1")}, do_compression=True)
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(b"0," * 10**6))
    pd.DataFrame({"x": np.zeros(10**6, bool)}).to_parquet(
        tmp_path / "b.parquet", compression="gzip"
    )
    with zipfile.ZipFile(tmp_path / "c.xlsx", "w", zipfile.ZIP_DEFLATED) as packed:
        packed.writestr("xl/sharedStrings.xml", bytes(10**6))
    for name in "abcdefg":
        with pytest.raises(UserError, match="unpacks to more than"):
            load(tmp_path, name)


def test_a_partitioned_folder_keeps_its_partition_columns(tmp_path, load):
    table = FRAME.assign(ward=["a/b", "St. Ann"] * 19 + [None] * 2, floor=[1, 1, 2, 3] * 10)
    (tmp_path / "whole").mkdir()
    table.to_parquet(tmp_path / "whole" / "a.parquet")
    table.to_parquet(tmp_path / "a", partition_cols=["ward", "floor", "label"])
    parted, whole = load(tmp_path), load(tmp_path / "whole")
    assert {"ward=a/b", "floor"} <= {*parted.task.preprocessing["columns"]}
    assert parted.domain.fingerprint == whole.domain.fingerprint
