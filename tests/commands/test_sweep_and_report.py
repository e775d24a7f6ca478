import csv
import json
import re
import statistics

import pytest

from fruda_jax import ArrayData, UserError, report, sweep
from fruda_jax.config.loading import CONFIGS
from fruda_jax.data.domain import Task
from fruda_jax.frontends.choice import PHOTO_MODEL
from fruda_jax.protocol import source
from fruda_jax.sweeps import runner, tables
from fruda_jax.sweeps.plan import Ablation, Column, runs_of
from fruda_jax.sweeps.tables import latex_text
from tests.helpers import SMALL, cloud, domain, run, write_tables

ABLATION = """
from fruda_jax.sweeps.plan import Ablation, Column

def get_config():
    rows = {{
        "broken": {{"adapt.encoder_rate": 1e38}},
        "none & <b>": {{"selection.method": "none"}},
        "ours": {{}},
    }}
    columns = {{"ring": Column("folders", {fields!r})}}
    metrics = ["mean_accuracy", "sync_megabytes"]
    return Ablation("A test", rows, columns, metrics, {{("ours", "ring"): 12.5}}, seeds=[0, 1])
"""


@pytest.mark.parametrize("name", [path.stem for path in (CONFIGS / "ablations").glob("*.py")])
def test_every_ablation_lists_its_runs_without_starting_them(name, tmp_path, capsys):
    assert sweep.main([f"--config={name}:small", f"--workdir={tmp_path}", "--list"]) == 0
    assert capsys.readouterr().out.startswith("0\tto do\t")
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_sweep_shares_sources_survives_failures_and_resumes(tmp_path, monkeypatch):
    root = write_tables(tmp_path / "data", {"a": 0, "b": 0.55})
    fields = SMALL | {"data.root": str(root), "domains": "a,b"}
    (tmp_path / "mine.py").write_text(ABLATION.format(fields=fields))
    train, trained, out = source._train, [], tmp_path / "out"
    monkeypatch.setattr(source, "_train", lambda *a: trained.append(1) or train(*a))
    flags = [f"--config={tmp_path}/mine.py", f"--workdir={out}", "--pick"]
    stamps = []
    for _ in range(2):
        with pytest.raises(UserError, match="2 of the runs failed"):
            sweep.main(flags)
        stamps.append({path: path.stat().st_mtime_ns for path in out.glob("runs/*/results.json")})
    assert len(trained) == 2
    assert len(stamps[0]) == 4 and stamps[0] == stamps[1]

    done = [json.loads(path.read_text()) for path in stamps[0]]
    ours = [results["mean_accuracy"] for results in done if results["traffic_bytes"]["sync"]]
    rows = csv.DictReader((out / "mine.csv").read_text().splitlines())
    cell = next(row for row in rows if row["row"] == "ours")
    assert float(cell["mean"]) == pytest.approx(statistics.mean(ours))
    assert float(cell["deviation"]) == pytest.approx(statistics.stdev(ours))
    assert "| broken | not run |" in (out / "mine.md").read_text()
    assert "ring, picked with target labels: ours (2)." in (out / "mine.md").read_text()
    assert "[12.5]" in (out / "mine.md").read_text()
    assert r"none \& \textless{}b\textgreater{}" in (out / "mine.tex").read_text()
    report.main([f"--workdir={out}"])
    assert "none &amp; &lt;b&gt;" in (out / "report.html").read_text()


def test_other_weights_of_a_pretrained_model_make_another_run(tmp_path):
    for name, content in ("first", b"1"), ("copy", b"1"), ("other", b"2"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "model.safetensors").write_bytes(content)
    rows = {name: {"data.backbone": str(tmp_path / name)} for name in ("first", "copy", "other")}
    ablation = Ablation("", rows, {"c": Column("folders", {"domains": "a,b"})})
    first, copy, other = runs_of(ablation, [0], ["c"], {})
    workdir = runner.workdir_of(tmp_path, first)
    steps = PHOTO_MODEL.record(PHOTO_MODEL.for_source(first.settings.data))
    workdir.begin(first.settings, Task("features", (4,), ("x", "y"), steps, frontend="photos"))
    (workdir.node("a") / "0").mkdir(parents=True)
    assert runner.workdir_of(tmp_path, copy) == workdir != runner.workdir_of(tmp_path, other)


def made_up_sweep(figures, **options):
    """`figures` holds each row's results for seeds 0 and 1."""
    columns = {"ring": Column("folders", {"domains": "a,b"})}
    ablation = Ablation("", {row: {} for row in figures}, columns, **options)
    runs = runs_of(ablation, [0, 1], ["ring"], {})
    return ablation, [(run, figures[run.row][run.settings.seed]) for run in runs]


def outcome(accuracy, expected, kept=False, collaborator="a"):
    targets = [{"kept_unadapted": kept, "collaborator": collaborator}]
    return {"mean_accuracy": accuracy, "mean_expected_accuracy": expected, "targets": targets}


def test_a_pick_without_labels_follows_the_estimate_and_shows_its_cost():
    figures = {"x": [outcome(70, 95), outcome(80, 60)], "y": [outcome(90, 85), outcome(84, 70)]}
    blind, seeing, cost = tables.picked_cells(*made_up_sweep(figures | {"failed": [None] * 2}))
    assert (blind.mean, seeing.mean, cost.mean) == (77, 87, 10)
    assert (blind.picked, seeing.picked) == ("x (1), y (1)", "y (2)")
    unlabelled = {"x": [outcome(None, 95)] * 2, "y": [outcome(None, 85)] * 2}
    blind, seeing, cost = tables.picked_cells(*made_up_sweep(unlabelled))
    assert (blind.picked, seeing.picked, cost.mean) == ("x (2)", "", None)


def test_a_pick_among_regressions_takes_the_least_error():
    x, y = ({"mean_rmse": a, "mean_expected_rmse": b, "targets": []} for a, b in [(5, 1), (2, 3)])
    sweep = made_up_sweep({"x": [x, x], "y": [y, y]}, metrics=["mean_rmse"])
    assert [cell.mean for cell in tables.picked_cells(*sweep)] == [5, 2, 3]


def test_a_table_marks_a_run_that_fell_back_and_not_one_that_never_tried():
    figures = {
        "fell": [outcome(70, 70, kept=True), outcome(90, 90)],
        "none": [outcome(70, 70, kept=True, collaborator=None)] * 2,
    }
    cells = tables.cells(*made_up_sweep(figures))
    assert [cell.fell_back for cell in cells] == [1, 0]
    assert "| fell | 80.00 ± 14.14 † |" in (text := tables.markdown("", cells))
    assert text.count("†") == 2 and tables.latex(cells).count(r"$\dagger$") == 1


@pytest.mark.slow
def test_the_report_needs_no_labels_and_keeps_names_as_text(tmp_path):
    names = "<script>alert(1)</script>", r"$\bad{$", "_b"
    data = {
        names[0]: domain(0),
        names[1]: ArrayData(cloud(0.4)[0]),
        names[2]: ArrayData(cloud(0.8)[0]),
    }
    run(tmp_path, data, selection__shortlist=0)
    report.main([f"--workdir={tmp_path}"])
    page = (tmp_path / "report.html").read_text()
    assert "<script" not in page and "&lt;script&gt;" in page
    assert "No target has labels" in page
    assert {source[:10] for source in re.findall(r'(?:src|href)="([^"]*)', page)} == {"data:image"}
    drawn = {path.name for path in (tmp_path / "figures").iterdir()}
    assert len(curves := {name for name in drawn if name.startswith("validation_")}) == 4
    assert drawn - curves == {
        f"{n}.{k}" for n in ("lineage", "scores", "curves", "bytes") for k in ("png", "pdf")
    }


def test_tensorboard_events_hold_the_losses(tmp_path):
    from tensorboardX.proto.event_pb2 import Event

    results = run(tmp_path, {"a": domain(0), "b": domain(0.4)})
    (path,) = (tmp_path / "tensorboard/b/1").iterdir()
    content, logged = path.read_bytes(), []
    while content:  # a length, its checksum, an event, its checksum
        end = 12 + int.from_bytes(content[:8], "little")
        values = Event.FromString(content[12:end]).summary.value
        logged += [value.simple_value for value in values if value.tag == "loss/mapping"]
        content = content[end + 4 :]
    assert logged == pytest.approx(results["targets"][0]["hops"][0]["curves"]["mapping"])


def test_latex_commands_stay_text():
    assert latex_text(r"\input{x} 5%") == r"\textbackslash{}input\{x\} 5\%"
