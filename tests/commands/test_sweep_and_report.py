import csv
import json
import re
import statistics

import pytest

from fruda_jax import ArrayData, UserError, report, sweep
from fruda_jax.config.loading import CONFIGS
from fruda_jax.protocol import source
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
    flags = [f"--config={tmp_path}/mine.py", f"--workdir={out}"]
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
    assert "[12.5]" in (out / "mine.md").read_text()
    assert r"none \& \textless{}b\textgreater{}" in (out / "mine.tex").read_text()
    report.main([f"--workdir={out}"])
    assert "none &amp; &lt;b&gt;" in (out / "report.html").read_text()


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
