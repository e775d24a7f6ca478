"""A codebook's file, how tables are read by it, its draft, and the ways in that it serves."""

import copy
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fruda_jax
from benchmarks.accuracy.serving import feed
from fruda_jax import SiteAdapter, SiteRegressor, UserError, inspect, share
from fruda_jax.data.readers import SiteReader
from fruda_jax.data.settings import DataSettings
from tests.data.comparison.wards import inputs, named, opened, ward
from tests.frontends import tiny

FIELDS = [
    {"name": "glucose", "type": "number", "constraints": {"minimum": 20, "maximum": 600}},
    {"name": "temp", "type": "number", "missingValues": ["", "-1"]},
    {"name": "weight", "type": "number"},
    {"name": "age", "type": "integer"},
    {"name": "pulse", "type": "integer", "role": "ignore"},
    {"name": "smoker", "type": "boolean"},
    {"name": "sex", "type": "string", "constraints": {"enum": ["Female", "Male", "NA"]}},
    {"name": "label", "type": "string", "constraints": {"enum": ["well", "ill", "kuru"]}},
]
HEADER = "glucose,temp,weight,age,pulse,smoker,sex,label"
BOOK = {"data.codebook": "codebook.json"}
pytestmark = pytest.mark.usefixtures("seeded_noise")


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(FIELDS)


def write(fields, **more):
    Path("codebook.json").write_text(
        json.dumps({"fields": fields, "missingValues": ["", "-9"]} | more)
    )


def changed(name, /, **parts):
    return [field | parts if field["name"] == name else field for field in copy.deepcopy(FIELDS)]


def rows_of(path):
    """As age, glucose, the three sexes, smoker, temp and weight. Gaps stay."""
    task = opened(ward(1), codebook="codebook.json")[0]
    cohort = SiteReader(Path(path), DataSettings(), 0).cohort("field", task)
    return cohort.samples[np.arange(len(cohort.labels))], cohort.labels.tolist()


def test_each_cell_is_read_by_itself_and_the_site_is_told_of_misfits(caplog):
    rows = ["99,37.5,70,50,,yes,male,ILL", "700,-1,-9,pending,,N,NA,", '<30,-9,"70,5",-1,,2,x,cold']
    Path("field.csv").write_text("\n".join(["An export", HEADER, *rows]))
    found, labels = rows_of("field.csv")
    nan = np.nan
    expected = [[50, 99, 0, 1, 0, 1, 37.5, 70], [nan, nan, 0, 0, 1, 0, nan, nan]]
    np.testing.assert_array_equal(found, [*expected, [-1, 30, 0, 0, 0, nan, -9, 70.5]])
    assert labels == ["ill", "", "cold"] and "glucose (1 of 3)" in caplog.text
    assert (
        "age (1, such as 'pending'), sex (1, such as 'x'), smoker (1, such as '2')" in caplog.text
    )


@pytest.mark.parametrize(
    "save",
    [
        lambda t: t.to_csv("f.csv", index=False, sep=";", decimal=",", encoding="utf-16"),
        lambda t: t.to_csv("f.csv", index=False, header=False),
        lambda t: t.to_csv("f.tsv", sep="\t", quoting=1),
        lambda t: t.assign(note='two\nlines, "quoted"').to_csv("f.csv.gz", index=False),
        lambda t: t[t.columns[::-1]].rename(columns=str.upper).to_csv("f.csv", index=False),
        lambda t: t.to_parquet("f.parquet"),
        lambda t: t.to_json("f.jsonl", orient="records", lines=True),
        lambda t: t.to_excel("f.xlsx", index=False, startrow=2),
    ],
)
def test_every_format_gives_the_same_rows(save):
    ward(1, 40).to_csv("plain.csv", index=False)
    save(ward(1, 40))
    (found, labels), (expected, truth) = rows_of(next(Path().glob("f.*"))), rows_of("plain.csv")
    np.testing.assert_array_equal(found, expected)
    assert labels == truth and len(labels) == 40


def test_a_broken_row_swallows_no_other_and_keeps_its_number():
    fruda_jax.run("run", data={"lab": ward(0), "field": ward(1)}, overrides=BOOK)
    header, *rows = ward(2, 20).to_csv(index=False).splitlines()
    Path("whole.csv").write_text("\n".join([header, *rows]))
    rows[3], rows[9] = '1,2,"3', rows[9] + ",,stray"
    Path("broken.csv").write_text("\n".join([header, *rows]))
    model = fruda_jax.load_model("run", "field")
    whole, broken = (model.predict_files(f"{name}.csv") for name in ("whole", "broken"))
    assert [row for row in range(20) if whole[row][1:] != broken[row][1:]] == [3, 9]


def test_nothing_is_mended_unless_the_user_says_so():
    field = ward(1).assign(temp=ward(1).temp * 1.8 + 32, glucose=ward(1).glucose / 18)
    domain = opened(field, codebook="codebook.json")[1]
    assert "mends" not in domain.own and named(domain)["temp"]
    given = "field:temp:-32,*0.55556;field:glucose:*18"
    mended, clean = (
        opened(own, codebook="codebook.json", mends=rules)[1]
        for own, rules in ((field, given), (ward(1), ""))
    )
    np.testing.assert_allclose(inputs(mended), inputs(clean), rtol=1e-4)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        (changed("temp", type="float"), "field 'temp': its `type`"),
        (changed("temp", role="outcome"), "field 'temp': its `role`"),
        (changed("temp", constraints={"minimum": 45, "maximum": 30}), "'temp': its `minimum`"),
        (changed("temp", constraints={"maximum": "hot"}), "'temp': its `maximum`"),
        (changed("temp", constraints={"maximum": 10**400}), "'temp': its `maximum`"),
        (changed("temp", minimum=30), "'temp': its `minimum` belongs inside"),
        (changed("temp", constraints=[]), "'temp': its `constraints`"),
        (changed("temp", missingValues="-1"), "'temp': `missingValues` must be a list"),
        (changed("temp", name="Glucose"), "two fields named 'glucose'"),
        (changed("temp", name="\x1b[2J"), "holds a control character"),
        (changed("temp", name=None), "field 2 has no `name`"),
        (changed("sex", constraints={"enum": []}), "'sex': its list of values is empty"),
        (changed("sex", constraints={"enum": ["m", "M"]}), "'sex': list up to"),
        (changed("sex", constraints={"enum": ["m", "-9"]}), "'sex': '-9' is both"),
        (changed("sex", constraints={"enum": ["m", ["f"]]}), "'sex': `enum` must be"),
        (changed("label", constraints={}), "'label': list two classes"),
        (changed("label", name="result"), "which field is the label"),
        (changed("sex", role="person")[:6] + [{"name": "id", "role": "person"}] * 2, "two fields"),
        (FIELDS[-1:], "no field that a model can use"),
        ("fields", "no list of `fields`"),
    ],
)
def test_a_faulty_codebook_is_refused_with_the_fields_name(fields, message):
    write(fields)
    with pytest.raises(UserError, match=f"codebook.json.*{message}"):
        fruda_jax.run("run", data={"lab": ward(0), "field": ward(1)}, overrides=BOOK)


def test_a_data_package_of_version_2_with_a_key_and_boolean_labels():
    fields = [
        {"name": "no", "type": "integer"},
        {"name": "ill", "type": "boolean", "role": "label"},
    ]
    fields += [{"name": "smoker", "type": "integer", "categories": [{"value": 0}, {"value": 1}]}]
    package = {"resources": [{"schema": {"fields": fields, "primaryKey": ["no"]}}]}
    Path("codebook.json").write_text(json.dumps(package), encoding="utf-8-sig")
    lab = ward(0).assign(no=range(300), ill=(ward(0).label == "ill").astype(int))
    task, domain = opened(lab, lab, codebook="codebook.json")
    assert (task.preprocessing["columns"], task.classes) == (
        ["smoker=0", "smoker=1"],
        ("false", "true"),
    )
    assert domain.train_labels.sum() == lab.ill.sum()


def test_the_draft_holds_nothing_rare_and_no_extreme_and_reads_as_the_guess_does(capsys, caplog):
    lab = ward(0).assign(patient_id=range(7001, 7301), unit="north", hiv_load=None)
    lab.loc[:2, ["sex", "label", "hiv_load"]] = "Intersex", "kuru", 48123
    lab.assign(temp=lab.temp.mask(lab.index % 9 == 0, -999)).to_csv("lab.csv", index=False)
    with pytest.raises(UserError, match="Name a new file"):
        inspect.main(["--data=lab.csv", "--write_codebook"])
    caplog.clear()
    inspect.main(["--data=lab.csv", "--write_codebook=draft.json"])
    assert caplog.text.count("missing values are filled") == 1
    text = Path("draft.json").read_text()
    assert re.findall(r"-?[\d.]*\d|kuru|Intersex", text) == ["-999"] and "north" in text
    roles = {field["name"]: field.get("role") for field in json.loads(text)["fields"]}
    assert [roles[n] for n in ("patient_id", "hiv_load", "label")] == ["person", "ignore", "label"]
    guessed, declared = (
        opened(ward(1), Path("lab.csv"), **own)[0] for own in ({}, {"codebook": "draft.json"})
    )
    assert [*guessed.preprocessing["columns"], "unit=north"] == sorted(
        declared.preprocessing["columns"], key=lambda name: name == "unit=north"
    )


def test_what_it_declares_is_never_too_rare_and_travels_in_the_packet():
    fields = BOOK | {"privacy.epsilon": 1}
    fruda_jax.share_model("a", "a.json", data=ward(0, 200), overrides=fields)
    text, task = Path("a.json").read_text(), json.loads(Path("a.json").read_text())["task"]
    assert task["classes"] == ["ill", "kuru", "well"] and len(task["preprocessing"]["columns"]) == 8
    assert "pulse" not in text and "codebook.json" not in text
    assert "nothing was guessed" in " ".join(fruda_jax.describe_packet("a.json").split())
    Path("codebook.json").unlink()
    field = ward(1).astype({"temp": object})
    field.loc[0, "temp"] = "pending"
    (site,) = fruda_jax.adapt_model("b", "a.json", data=field)["targets"]
    assert site["accuracy"] > 80
    write(changed("temp", constraints={"maximum": 45}))
    with pytest.raises(UserError, match="another codebook"):
        fruda_jax.adapt_model("c", "a.json", data=field, overrides=BOOK)


def test_a_codebook_comes_into_a_workdir_by_an_update_and_the_budget_carries_over():
    ward(0, 600).to_csv("lab.csv", index=False)
    flags = ["--data=lab.csv", "--workdir=a", "--out=a.json", "--config.privacy.epsilon=3"]
    share.main(flags)
    with pytest.raises(UserError, match="add --update"):
        share.main([*flags, "--config.data.codebook=codebook.json"])
    share.main([*flags, "--config.data.codebook=codebook.json", "--update"])
    found = json.loads(text := Path("a.json").read_text())["privacy"]
    assert (found["schema"], found["packets"]) == ("codebook", 2) and found["total_epsilon"] > 4
    share.main(flags)
    assert Path("a.json").read_text() == text


@pytest.mark.slow
def test_the_estimators_and_the_export_read_by_it():
    onnxruntime = pytest.importorskip("onnxruntime")
    lab, new = ward(0), ward(2, 6)
    adapter = SiteAdapter(overrides=BOOK).fit(lab.iloc[:, :-1], lab.label, ward(1).iloc[:, :-1])
    assert adapter.score(ward(1).iloc[:, :-1], ward(1).label) > 0.95
    assert adapter.predict_proba(new.iloc[:, :-1]).shape == (6, len(adapter.classes_))
    with pytest.raises(UserError, match="'label' lacks the class 'cold'"):
        SiteAdapter(overrides=BOOK).fit(lab.iloc[:, :-1], lab.label.replace("ill", "cold"))
    new.loc[:2, ["glucose", "temp", "sex"]] = [[900, -1, "NA"], [-9, 37, "-9"], [20, -9, "other"]]
    (model := adapter.models_["target"]).export(".")
    session = onnxruntime.InferenceSession("model.onnx")
    served = session.run(["probabilities"], feed(session, new))[0]
    np.testing.assert_allclose(served, model.probabilities(new), atol=1e-4)

    write([*FIELDS[:-1], {"name": "label", "type": "integer", "constraints": {"maximum": 900}}])
    amounts = pd.Series((lab.weight // 10).mask(lab.index % 9 == 0, 999))
    regressor = SiteRegressor(overrides=BOOK).fit(lab.iloc[:, :-1], amounts)
    assert np.abs(regressor.predict(lab.iloc[:, :-1]) - lab.weight // 10).mean() < 0.5


@pytest.mark.parametrize(
    "more",
    [
        {"privacy.epsilon": "none"},
        {"data.kind": "series"},
        pytest.param({"adapt.moves": "dils", "source.steps": 20}, marks=pytest.mark.slow),
    ],
)
def test_other_kinds_of_packet_carry_it_too(more):
    lab = ward(0, 400).assign(temp=ward(0, 400).temp.mask(lambda own: own.index == 0, -1))
    fruda_jax.share_model("a", "a.json", data=lab, overrides=BOOK | more)
    assert "kuru" in fruda_jax.describe_packet("a.json")


@pytest.mark.slow
def test_a_field_of_prose_goes_through_the_text_model(tmp_path):
    write([{"name": "note", "role": "text"}, FIELDS[0], FIELDS[-1]])
    lab = ward(0, 60).assign(note=lambda own: np.where(own.label == "ill", "a b c", "f g"))
    fields = BOOK | {"data.text_model": tiny.write(tmp_path / "bert", "bert")}
    assert fruda_jax.run("run", data={"a": lab, "b": lab}, overrides=fields)["mean_accuracy"] == 100


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('"Male","NA"]', '"Male"]'),
        ('"role":"label"', '"role":"label","by":"x"'),
        (":600.0", ":1.0"),
    ],
)
def test_a_packet_whose_codebook_was_edited_is_refused(old, new):
    fruda_jax.share_model("a", "a.json", data=ward(0), overrides=BOOK)
    start, found, rest = Path("a.json").read_text().partition('"codebook": {')
    assert old in rest
    Path("a.json").write_text(start + found + rest.replace(old, new, 1))
    with pytest.raises(UserError, match=r"malformed packet: its codebook"):
        fruda_jax.describe_packet("a.json")
