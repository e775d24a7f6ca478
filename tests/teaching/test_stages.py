import csv
import io
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fruda_jax
from fruda_jax import ArrayData, SiteAdapter, UserError, ask, main, predict, report, teach
from fruda_jax.reporting import page
from fruda_jax.teaching import sheet
from fruda_jax.teaching.sample_names import SampleNames
from tests.helpers import SMALL, cloud, flags, results, run, weights

CLASSES = np.array(["NA", "=b", "é", "d, e", "7", "f"])
SITE = ["--workdir=run", "--domain=field"]
# The field looks like the lab, but names its classes otherwise: only labels can tell.
INPUTS, TRUTH = cloud(0.1)[0], (cloud(0.1)[1] + 3) % 6


def command(domains="lab,field"):
    return flags("data", "run", domains, data__test_fraction=0)


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    folder = tmp_path_factory.mktemp("teach")
    (folder / "data").mkdir()
    for name, (inputs, labels) in dict(
        lab=cloud(0), field=(INPUTS, TRUTH), late=cloud(0.2)
    ).items():
        frame = pd.DataFrame(inputs, columns=list("uvw")).assign(label=CLASSES[labels])
        frame.replace("NA", "n").to_csv(folder / "data" / f"{name}.csv", index=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        main.main(command())
    return folder


@pytest.fixture
def here(reference, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(reference, tmp_path / "here"))


def truth_of(path):
    return str(CLASSES[TRUTH[int(path.rpartition(":")[2]) - 1]]).replace("NA", "n")


def printed(module, capsys, *arguments):
    capsys.readouterr()
    module.main([*SITE, *arguments])
    return list(csv.reader(io.StringIO(capsys.readouterr().out)))


def teach_paths(paths, open_paths=()):
    rows = [("path", "label"), *((p, truth_of(p)) for p in paths), *((p, "") for p in open_paths)]
    with open("labels.csv", "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(rows)
    teach.main([*SITE, "--labels=labels.csv"])
    return results(Path("run"))["targets"][0]


def test_trust_follows_the_taught_estimate(tmp_path):
    rng = np.random.default_rng(0)
    labels = rng.integers(3, size=400)
    inputs = np.float32(6 * np.eye(3)[labels] + rng.normal(size=(400, 3)))
    data = {"lab": (inputs, labels), "field": inputs + 0.1}  # where labels mean something else
    fruda_jax.run(tmp_path, data=data)
    model = fruda_jax.load_model(tmp_path, "field")
    assert model.trusted
    model.teach({row: rng.integers(3) for row in model.ask(40, data=data)}, data=data)
    assert model.expected_accuracy < 60 and not model.trusted
    assert not results(tmp_path)["targets"][0]["trusted"]


def test_labels_add_up_and_every_reader_gets_the_new_model(here, capsys, monkeypatch):
    before, models = results(Path("run"))["targets"][0], weights(Path("run"))
    old = printed(predict, capsys, "data/field.csv")
    Path("data/lab.csv").rename("away.csv")  # no other site is needed
    shutil.move("run/nodes/lab", "away")

    header, *rows = printed(ask, capsys, "--count=24")
    first = [path for path, _ in rows]
    assert header == ["path", "label"] and len(set(first)) == 24 and not any(r[1] for r in rows)
    assert teach_paths(first[:18], first[18:])["taught"]["labels"] == 18
    second = [path for path, _ in printed(ask, capsys)[1:]]
    assert len(second) == 20 and not set(second) & set(first[:18])
    target = teach_paths(second)
    assert (target["taught"]["labels"], target["taught"]["rounds"]) == (38, 2)
    assert teach_paths(second) == target  # nothing new, so no new stage

    new = printed(predict, capsys, "data/field.csv")[1:]
    untaught = [row for row in new if row[0] not in {*first[:18], *second}]
    right = [label.removeprefix("'") == truth_of(path) for path, label, _ in untaught]
    assert target["accuracy"] == pytest.approx(100 * np.mean(right))
    assert before["accuracy"] < 20 and target["accuracy"] > 85
    assert results(Path("run"))["mean_accuracy"] == target["accuracy"]
    assert printed(predict, capsys, "data/field.csv", "--stage=0") == old
    model = fruda_jax.load_model("run", "field")
    assert [model.expected_accuracy, *model.expected_range] == [
        target["expected_accuracy"],
        *target["expected_range"],
    ]

    Path("away.csv").rename("data/lab.csv")
    shutil.move("away", "run/nodes/lab")
    main.main(command("lab,field,late"))
    assert models.items() < weights(Path("run")).items()
    kept = results(Path("run"))["targets"][0]
    assert (kept["accuracy"], kept["taught"]) == (target["accuracy"], target["taught"])
    monkeypatch.setattr(page.Figure, "savefig", lambda *_, **__: None)
    report.main(["--workdir=run"])
    assert f"{target['accuracy']:.1f}"[:-1] in Path("run/report.html").read_text()


def test_all_mistakes_are_named_and_nothing_is_stored(here):
    lines = ["path,label", "data/field.csv:1,ff", "data/lab.csv:2,f", "data/field.csv:601,f"]
    lines += ["data/field.csv:3,f", "./data/field.csv:3,n", "data/field.csv:4,f"]
    Path("labels.csv").write_text("\n".join(lines))
    with pytest.raises(UserError) as caught:
        teach.main([*SITE, "--labels=labels.csv"])
    causes = [
        "Did you mean 'f'",
        "lab.csv:2' is not a sample",
        ":601' is not a sample",
        "both 'f' and",
    ]
    for cause, line in zip(causes, str(caught.value).splitlines(), strict=True):
        assert cause in line
    with pytest.raises(UserError, match="no label is filled in"):
        teach_paths([], ["data/field.csv:1"])
    with pytest.raises(UserError, match="is the source"):
        fruda_jax.load_model("run", "lab").ask()
    with pytest.raises(UserError, match="at least one"):
        fruda_jax.load_model("run", "field").ask(0)
    assert not Path("run/nodes/field/taught").exists()


def test_moved_data_is_found_and_changed_data_is_refused(here):
    model = fruda_jax.load_model("run", "field")
    asked = model.ask(3)
    Path("data").rename("moved")
    with pytest.raises(UserError, match="--data"):
        model.ask(3)
    for place in "moved", "moved/field.csv":
        assert model.ask(3, data=place) == [name.replace("data", "moved") for name in asked]
    pd.read_csv("moved/field.csv")[1:].to_csv("moved/field.csv", index=False)
    with pytest.raises(UserError, match="has changed"):
        model.teach({asked[0]: "f"}, data="moved")


def test_a_torn_stage_is_taught_again(here):
    paths = fruda_jax.load_model("run", "field").ask()
    accuracy = teach_paths(paths)["accuracy"]
    Path("run/nodes/field/taught/1/models.msgpack").write_bytes(b"")
    with pytest.raises(UserError, match="Run teach again"):
        fruda_jax.load_model("run", "field")
    assert teach_paths(paths)["accuracy"] == accuracy
    assert fruda_jax.load_model("run", "field").predict_files("data/field.csv")


def test_arrays_are_taught_by_row_and_taught_test_rows_are_not_scored(tmp_path):
    data = {"a": cloud(0), "b": ArrayData(INPUTS[:500], None, INPUTS[500:], TRUTH[500:])}
    run(tmp_path, data)
    model = fruda_jax.load_model(tmp_path, "b")
    rows = [*model.ask(data=data), *range(500, 540)]
    assert max(rows[:20]) < 500
    model.teach({row: TRUTH[row] for row in rows}, data=data["b"])
    right = np.array(model.predict(INPUTS[540:]), int) == TRUTH[540:]
    assert results(tmp_path)["mean_accuracy"] == pytest.approx(100 * right.mean())
    assert right.mean() > 0.85


def test_the_estimator_asks_and_learns():
    adapter = SiteAdapter(overrides=SMALL).fit(*cloud(0), targets={"field": INPUTS})
    first = adapter.ask(INPUTS, 12)
    adapter.teach(INPUTS, dict(zip(first, TRUTH[first], strict=True)) | {5: None})
    second = adapter.ask(INPUTS[::-1], 12)
    assert not set(599 - second) & set(first)
    adapter.teach(INPUTS[::-1], dict(zip(second, TRUTH[::-1][second], strict=True)))
    accuracy, (low, high) = 100 * adapter.score(INPUTS, TRUTH), adapter.expected_range_["field"]
    assert accuracy > 85 and low <= adapter.expected_accuracy_["field"] <= high
    for labels, cause in ({600: 1}, "no row 600"), ({1: 9}, "9, the label of row 1"):
        with pytest.raises(ValueError, match=cause):
            adapter.teach(INPUTS, labels)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("path,label\nd/é.csv:1,NA\nd/é.csv:2,'=b\nd/é.csv:3,?\nd/é.csv:4,É\n", "utf-8-sig"),
        (
            "Path;Label;note\r\nd/é.csv:1;na;\r\nd/é.csv:2;=b;odd\r\n;;\r\nd/é.csv:4;é;\r\n",
            "cp1252",
        ),
        ("Our labels\n\nlabel\tpath\nNA\td\\é.csv:1\n=b\td/Ã©.csv:2\né \té.csv:4\n", "utf-16"),
    ],
)
def test_a_sheet_is_read_however_it_was_saved(text, encoding, tmp_path):
    (tmp_path / "labels.csv").write_bytes(text.encode(encoding))
    names = SampleNames([f"d/é.csv:{row}" for row in range(1, 5)], "site")
    pairs = sheet.read_sheet(tmp_path / "labels.csv", "")
    assert sheet.labelled_rows(pairs, names, CLASSES.tolist(), "") == {0: 0, 1: 1, 3: 2}


def test_a_workbook_is_read(tmp_path):
    frame = pd.DataFrame({"path": [0, 1, 2], "label": [7.0, None, "f"]})
    frame.to_excel(tmp_path / "labels.xlsx", index=False)
    for pairs in sheet.read_sheet(tmp_path / "labels.xlsx", ""), sheet.pairs_of(frame):
        found = sheet.labelled_rows(pairs, SampleNames(list("012"), "site"), CLASSES.tolist(), "")
        assert found == {0: 4, 2: 5}


def test_a_path_names_one_sample_or_is_refused():
    names = SampleNames(["/data/field/cat/1.png", "/data/field/dog/1.png"], "field")
    assert names.row("dog/1.png") == names.row("/elsewhere/field/dog/1.png") == 1
    with pytest.raises(UserError, match="could be"):
        names.row("1.png")
    with pytest.raises(UserError, match="is not a sample"):
        names.row("/data/lab/dog/1.png")


def test_labels_find_their_samples_in_a_file_that_was_sorted_after_ask(here, capsys):
    asked = [path for path, _ in printed(ask, capsys, "--count=24")[1:]]
    shutil.copytree("run", "unsorted")
    expected = teach_paths(asked)
    shutil.rmtree("run")
    shutil.move("unsorted", "run")
    header, *rows = Path("data/field.csv").read_text().splitlines()
    Path("data/field.csv").write_text("\n".join([header, *sorted(rows)]))
    other = next(f"data/field.csv:{n}" for n in range(1, 99) if f"data/field.csv:{n}" not in asked)
    with pytest.raises(UserError, match="in another order than when `ask`"):
        teach_paths([*asked, other])
    assert teach_paths(asked)["accuracy"] == expected["accuracy"] > 80
