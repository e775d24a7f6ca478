"""What a site's packets add up to, when a new one is made, and what is said of them."""

import hashlib
import html
import json
import re
from pathlib import Path

import numpy as np
import pytest

import fruda_jax
from fruda_jax import UserError, adapt, inspect, share
from fruda_jax.privacy import budget, labelled
from tests.data.comparison.wards import ward
from tests.instruments import sensors
from tests.privacy.test_guarantee import wide

pytestmark = pytest.mark.usefixtures("seeded_noise")


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    caplog.set_level("INFO", "fruda_jax")
    ward(0, 600).to_csv("lab.csv", index=False)


def shared(*flags, out="lab.json"):
    share.main(["--data=lab.csv", "--workdir=a", f"--out={out}", *flags])
    return json.loads(Path(out).read_text())


def described(path="lab.json"):
    return " ".join(fruda_jax.describe_packet(path).split())


def test_auto_is_never_above_8_and_a_large_number_is_called_meaningless():
    fruda_jax.share_model("w", "wide.json", data=wide(0, 400))
    assert json.loads(Path("wide.json").read_text())["privacy"]["epsilon"] == 8
    assert "no meaningful" not in described("wide.json") and "rebuilt" not in described("wide.json")
    shared("--config.privacy.epsilon=11")
    assert "gives no meaningful guarantee" in described()


@pytest.mark.parametrize("fault", [labelled.TooFew("none"), KeyboardInterrupt()])
def test_a_draw_that_gives_no_packet_counts(monkeypatch, fault):
    def failing(*_):
        raise fault

    with monkeypatch.context() as patch:
        patch.setattr(labelled, "inputs_of", failing)
        for _ in range(2):
            with pytest.raises((UserError, KeyboardInterrupt)):
                shared("--config.privacy.epsilon=1")
    found = shared("--config.privacy.epsilon=1")["privacy"]
    assert (found["packets"], found["draws"]) == (1, 2) and "after 2 draws" in described()
    assert found["total_epsilon"] == pytest.approx(budget.epsilon_of(3 * found["rho"], 5e-6), 0.01)


def test_a_failed_draw_of_a_run_counts_too():
    data = {"lab": ward(0, 40), "field": ward(1)}
    with pytest.raises(UserError, match="This draw counts"):
        fruda_jax.run("run", data=data, overrides={"privacy.epsilon": 0.05})
    results = fruda_jax.run("run", data=data, overrides={"privacy.epsilon": 100})
    assert results["source"]["privacy"]["draws"] == 1


@pytest.mark.parametrize("fraction", [0, 0.2])
def test_a_column_of_persons_makes_a_new_packet_whose_budget_is_not_added(fraction):
    flags = "--config.privacy.epsilon=3", f"--config.data.test_fraction={fraction}"
    first = shared(*flags)["privacy"]
    ward(0, 600).assign(patient_id=np.arange(600) // 2).to_csv("lab.csv", index=False)
    second = shared(*flags, "--update")["privacy"]
    assert (first["unit"], second["unit"], second["packets"]) == ("row", "person", 2)
    assert second["total_epsilon"] is None and second["by_unit"] == {"person": 3, "row": 3}
    assert "no single total" in described() and shared(*flags, "--update")["privacy"] == second
    assert [first["samples"], second["samples"]] == pytest.approx([600, 300], abs=50)
    ward(0, 600).assign(patient_id=np.arange(600) // 3).to_csv("lab.csv", index=False)
    assert shared(*flags, "--update")["privacy"]["packets"] == 3


def test_share_inspect_and_adapt_give_one_figure_and_share_names_the_flag(caplog):
    packet = shared("--config.privacy.epsilon=1")
    (figure,) = re.findall(r"accuracy of \d+% \(\d+ to \d+, allowing for the noise\)", caplog.text)
    assert "What the noise costs" in caplog.text and "--config.privacy.epsilon=" in caplog.text
    caplog.clear()
    ward(1).to_csv("field.csv", index=False)
    adapt.main(["--packet=lab.json", "--data=field.csv", "--workdir=b"])
    assert figure in caplog.text and figure in described()
    low, high = packet["privacy"]["expected_range"]
    assert low < packet["post"]["expected_accuracy"] < high


def test_a_tables_packet_holds_no_setting_of_images_or_sound():
    assert not re.search("augment|sample_rate|image|audio|width", json.dumps(shared()["config"]))


@pytest.mark.parametrize("table", [ward(0, 600), sensors(0, 600)])
def test_the_sheet_names_the_file_and_every_word_in_it_as_text(table):
    table.rename(columns={"temp": "<script>", "hum": "<script>"}).to_csv("lab.csv", index=False)
    packet = shared()
    inspect.main(["--packet=lab.json", "--sheet", "--recipient=St <b>Anne's", "--purpose=a study"])
    page = Path("lab.html").read_text()
    assert "<script>" not in page and "St <b>" not in page
    text = html.unescape(page)
    facts = hashlib.sha256(Path("lab.json").read_bytes()).hexdigest(), packet["privacy"]["made"]
    assert all(
        fact in text for fact in (*facts, "St <b>Anne's", "a study", "guessed from its rows")
    )
    assert f"About {packet['privacy']['samples']} rows" in text
    for word in re.findall(r'"([^"]+)"', Path("lab.json").read_text().replace('""', "")):
        assert all(part in text for part in word.split("=")), word


def test_the_sheet_warns_of_no_noise_and_replaces_no_other_file():
    shared("--config.privacy.epsilon=none")
    for _ in range(2):
        inspect.main(["--packet=lab.json", "--sheet=page.html"])
    assert "no meaningful privacy guarantee" in Path("page.html").read_text()
    with pytest.raises(UserError, match="is not a page that --sheet wrote"):
        inspect.main(["--packet=lab.json", "--sheet=lab.csv"])
