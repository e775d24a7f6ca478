"""The commands that a newcomer types first, taken from the pages themselves."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
import pytest

from fruda_jax.__main__ import main
from tests.helpers import ROOT, results


@pytest.fixture
def follow(shared_data, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("FRUDA_HEART_URL", shared_data("untidy/heart").as_uri())
    monkeypatch.chdir(tmp_path)

    def run(text):
        lines = re.findall(r"^    ((?:fruda|python) .*)", text.replace("\\\n", ""), re.MULTILINE)
        for command, _, output in (line.partition(" > ") for line in lines):
            program, *arguments = shlex.split(command)
            capsys.readouterr()
            if program == "python":
                monkeypatch.setattr(sys, "argv", arguments)
                runpy.run_path(str(ROOT / arguments[0]), run_name="__main__")
            else:
                assert not main(arguments)
            if output:
                Path(output).write_text(capsys.readouterr().out)
        return len(lines)

    return run


def test_the_readme_leads_to_its_result_in_two_commands(follow):
    first_screen = (ROOT / "README.md").read_text().split("\n## ")[0]
    assert follow(first_screen.split("**Adapt your own files")[1]) == 2
    for target in results(Path("run"))["targets"]:
        row = re.search(rf"^    {target['name']} .*", first_screen, re.MULTILINE)[0]
        assert float(row.split()[4]) == pytest.approx(target["accuracy"], abs=1)


@pytest.mark.slow
def test_the_tutorial_ends_in_a_model_that_serves(follow, seeded_noise):
    follow((ROOT / "docs/tutorial.md").read_text())
    (site,) = results(Path("budapest"))["targets"]
    assert site["trusted"] and site["expected_range"][0] < site["accuracy"]
    assert site["accuracy"] > site["accuracy_commonest"] + 10
    assert "External validation" in Path("budapest/report.html").read_text()

    table, said = pd.read_csv("heart/hungarian.csv", na_values="?"), pd.read_csv("labels.csv").label
    assert np.mean(said[table.label == "ill"] == "ill") > 0.75
    session = onnxruntime.InferenceSession("model/model.onnx")
    columns = {each.name: np.float32(table[[each.name]]) for each in session.get_inputs()}
    assert session.run(["label"], columns)[0].ravel().tolist() == said.tolist()

    (member,) = results(Path("together"))["targets"]
    assert len(member["pool"]) == 3 and member["joined"]["helped"] is not False
    assert member["trusted"] and member["auc"] > 85


@pytest.mark.slow
def test_the_researchers_tutorial_ends_in_a_table(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text = (ROOT / "docs/research_tutorial.md").read_text()
    for name, code in re.findall(r"```python\n# (\w+\.py)\n(.*?)```", text, re.DOTALL):
        Path(name).write_text(code)
    quick, listing = map(shlex.split, re.findall(r"^    fruda (sweep .*)", text, re.MULTILINE))
    assert not main(quick)
    rows = dict(re.findall(r"\| (\w+) \| ([\d.]+)", Path("sweep/rivals.md").read_text()))
    assert float(rows["mine"]) > float(rows["unadapted"])
    capsys.readouterr()
    assert not main(listing)
    last = re.findall(r"^(\d+)\t", capsys.readouterr().out, re.MULTILINE)[-1]
    assert f"--array=0-{last} " in text
