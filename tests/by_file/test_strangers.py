"""A packet is a stranger's input."""

import contextlib
import copy
import json

import pytest

import fruda_jax
from fruda_jax import UserError
from fruda_jax.privacy import packet
from tests import helpers
from tests.data.comparison.wards import ward
from tests.privacy.test_guarantee import waves, with_gaps

ODD = [None, True, -1, 0, 10**30, 1e300, "x", [], {}, [[]], [0], ["x"]]


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("packets")
    for name, data in {"table": with_gaps(0, 2000), "series": waves(0, 300)}.items():
        fruda_jax.share_model(folder / name, folder / f"{name}.json", data=data)
    return folder


def changed(stored, path, value):
    whole = part = copy.deepcopy(stored)
    for key in path[:-1]:
        part = part[key]
    part[path[-1]] = value
    return json.dumps(whole)


def paths(value, path=()):
    """Of every part, but of a list's first item alone."""
    keys = (
        value
        if isinstance(value, dict)
        else range(min(len(value), 1))
        if isinstance(value, list)
        else ()
    )
    return [own for key in keys for own in [(*path, key), *paths(value[key], (*path, key))]]


def test_a_packet_is_read_as_it_was_written(made):
    assert packet.Packet.read(made / "table.json").text() == (made / "table.json").read_text()


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda text: text[: len(text) // 2], "is cut off"),
        (lambda text: "", "is not a packet"),
        (lambda text: "age,label\n3,ill\n", "is not a packet"),
        (lambda text: "[" * 10**5, "is not a packet"),
        (lambda text: text.replace('"format": 4,', '"format": 5,', 1), "newer format, 5"),
        (
            lambda text: text.replace('"format": 4,', '"format": 4, "rows": [],', 1),
            "unknown part 'rows'",
        ),
        (
            lambda text: text.replace('"format": 4,', '"format": 4, "format": 4,', 1),
            "names a part twice",
        ),
        (lambda text: text.replace('"bias": [', '"bias": [NaN,'), "holds NaN"),
        (lambda text: text.replace('"seed": 0', f'"seed": {"9" * 400}'), "absurd number"),
        (lambda text: text.replace('"is_noisy": true', '"is_noisy": 1e999'), "absurd number"),
        (lambda text: text.replace('"bias": [', '"bias": [0.0,'), "do not have the shapes"),
        (
            lambda text: text.replace('"fills": [', '"mends": {}, "fills": ['),
            "unknown part 'mends'",
        ),
        (lambda text: text.replace('"seed": 0', '"seed": 0, "data.cache": "/etc"'), "'data.cache'"),
        (lambda text: text.replace("Female", "\\u001b[2J"), "control character"),
        (lambda text: text + " " * 10**5, "too large"),
    ],
)
def test_a_spoilt_packet_is_refused_with_its_cause(made, tmp_path, monkeypatch, spoil, cause):
    monkeypatch.setattr(packet, "LARGEST_BYTES", 10**5)
    (path := tmp_path / "spoilt.json").write_text(spoil((made / "table.json").read_text()))
    with pytest.raises(UserError, match=f"spoilt.json.*{cause}"):
        fruda_jax.describe_packet(path)
    with pytest.raises(UserError, match=cause):
        fruda_jax.adapt_model(tmp_path / "run", path, data=ward(1))
    assert not (tmp_path / "run").exists()


def test_the_command_ends_with_status_2(made, tmp_path):
    (tmp_path / "cut.json").write_bytes((made / "table.json").read_bytes()[:999])
    assert "is cut off" in helpers.command(
        f"--packet={tmp_path / 'cut.json'}", module="inspect", status=2
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["table", "series"])
def test_no_odd_value_in_any_part_gets_a_traceback(made, tmp_path, kind):
    stored, path = json.loads((made / f"{kind}.json").read_text()), tmp_path / "odd.json"
    accepted = []
    for part in paths(stored):
        for value in ODD:
            path.write_text(text := changed(stored, part, value))
            with contextlib.suppress(UserError):
                fruda_jax.describe_packet(path)
                accepted += [text] * (part[0] == "task")
    assert 0 < len(accepted) < len(paths(stored["task"])) * len(ODD) / 4
    data = with_gaps(1, 100) if kind == "table" else waves(1, 40)
    for number, text in enumerate(accepted[::3]):
        path.write_text(text)
        with contextlib.suppress(UserError):
            fruda_jax.adapt_model(tmp_path / str(number), path, data=data)


def test_a_packet_runs_no_code_and_fetches_no_model(made, tmp_path):
    stored, path = json.loads((made / "table.json").read_text()), tmp_path / "sly.json"
    (tmp_path / "net.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    path.write_text(changed(stored, ["config", "model.encoder"], f"{tmp_path / 'net.py'}:Net"))
    assert "net.py:Net" in fruda_jax.describe_packet(path)
    with pytest.raises(UserError, match="runs no code that a peer names"):
        fruda_jax.adapt_model(tmp_path / "run", path, data=ward(1))
    assert not (tmp_path / "ran").exists()

    text = {"frontend": "text", "preprocessing": {"model": "someone/else", "model_digest": "0"}}
    path.write_text(changed(stored, ["task"], stored["task"] | text))
    with pytest.raises(UserError, match="fetches no model that a peer names"):
        fruda_jax.adapt_model(tmp_path / "run", path, data=["some text"] * 20)


def test_a_name_cannot_forge_a_line_of_the_description(made, tmp_path):
    forged = (made / "table.json").read_text().replace("Female", "F\\nWhat is guaranteed")
    (tmp_path / "forged.json").write_text(forged)
    assert fruda_jax.describe_packet(tmp_path / "forged.json").count("\nWhat is guaranteed") == 1


def test_packets_of_different_tasks_are_refused(made, tmp_path):
    with pytest.raises(UserError, match="are for different tasks"):
        fruda_jax.adapt_model(tmp_path, [made / "table.json", made / "series.json"], data=ward(1))
