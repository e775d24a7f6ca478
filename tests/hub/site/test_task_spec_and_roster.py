import dataclasses
import json

import numpy as np
import pytest

from fruda_jax import UserError
from fruda_jax.config.request import Request
from fruda_jax.data.domain import Task
from fruda_jax.hub.operator import roster
from fruda_jax.hub.operator.roster import Roster
from fruda_jax.hub.site import roster_entry
from fruda_jax.hub.site.task_spec import TaskSpec
from fruda_jax.hub.wire import names
from fruda_jax.privacy.packet import Guarantee, Packet
from fruda_jax.runs.records import Post

CLASSES = ("x", "y")
TABLE = Task("features", (3,), CLASSES, frontend="table")
SECRET = bytes(32)


def spec(fields, task=TABLE):
    settings = Request.of("folders", {"domains": "a,later"} | fields).settings()
    post = Post("a", 0, summary=[0.0], class_prior=[0.5, 0.5])
    return TaskSpec.draw_up(
        settings, Packet(Guarantee("none", "a test"), {}, task, post, None, None)
    )


def settings_at_site(drawn, fields=None):
    return drawn.settings_for("b", Request.of("folders", fields))


def test_a_site_takes_the_sources_config_and_reads_its_own_files_its_own_way():
    drawn = spec({"seed": 7, "data.root": "/secret", "data.label_column": "y"})
    assert b"secret" not in drawn.content.replace(b'"secret"', b"")
    settings = settings_at_site(drawn, {"data.label_column": "outcome", "seed": 7})
    assert (settings.seed, settings.names, settings.data.label_column) == (7, ["a", "b"], "outcome")


@pytest.mark.parametrize(
    ("field", "theirs", "own"),
    [
        ("model.encoder", "/home/them/net.py:Net", "mine.py:Net"),
        ("adapt.objective", "/home/them/loss.py", "mine.py"),
        ("sync.method", "features", "features"),
        ("adapt.batch", 2, 2),
        ("selection.error", "labelled", "labelled"),
        ("selection.method", "pad", "pad"),
        ("selection.distance", "critic", "critic"),
    ],
)
def test_code_and_revealing_messages_need_the_sites_consent(field, theirs, own):
    drawn = spec({"selection.method": "ocs", field: theirs})
    assert b"/home/them" not in drawn.content
    with pytest.raises(UserError, match=f"--config.{field}"):
        settings_at_site(drawn)
    section, name = field.split(".")
    assert getattr(getattr(settings_at_site(drawn, {field: own}), section), name) == own


def test_only_an_unusual_pretrained_model_needs_consent():
    def photos(backbone):
        steps = {"backbone": backbone, "backbone_digest": "0", "image_size": 224}
        return spec({}, Task("features", (384,), CLASSES, steps, False, "photos"))

    auto = {"data.backbone": "auto"}
    assert settings_at_site(photos("facebook/dinov2-small"), auto)
    with pytest.raises(UserError, match=r"someone/else.*--config.data.backbone"):
        settings_at_site(photos("someone/else"), auto)
    assert settings_at_site(photos("someone/else"), {"data.backbone": "someone/else"})


def test_a_task_spec_cannot_set_a_local_field_or_an_unknown_one():
    drawn = spec({})
    sly = dataclasses.replace(drawn, values=drawn.values | {"data.cache": "/etc"})
    assert settings_at_site(sly).data.cache == ""
    with pytest.raises(UserError, match="Install the source's version"):
        settings_at_site(dataclasses.replace(drawn, values={"new.field": 1}))


def test_a_retired_field_of_an_earlier_source_is_ignored():
    drawn = spec({})
    earlier = dataclasses.replace(drawn, values=drawn.values | {"adapt.match_classes": True})
    assert settings_at_site(earlier) == settings_at_site(drawn)


@pytest.mark.parametrize(
    "change",
    [
        {"kind": "video"},
        {"shape": [-3]},
        {"shape": ["3"]},
        {"shape": [10**6, 10**6]},
        {"classes": ["x", 2]},
        {"classes": ["x", "y", "z"]},
        {"preprocessing": {"fills": [float("nan")]}},
        {"preprocessing": []},
        {"more": 1},
    ],
)
def test_a_task_spec_with_an_impossible_task_is_refused(change):
    stored = json.loads(spec({}).content)
    stored["task"] |= change
    for content in b"", b"[]", json.dumps(stored).encode():
        with pytest.raises(UserError, match="cannot be read"):
            TaskSpec.read(content)


def test_a_roster_entry_opens_with_the_secret_alone_and_holds_no_absurd_number():
    posts = [Post("b", 0, summary=[1.5, 2.0]), Post("b", 1, trust=0.5)]
    assert roster_entry.unseal(SECRET, roster_entry.seal(SECRET, posts)) == posts
    for secret, bad in (b"1" * 32, posts), (SECRET, [Post("b", 1, error=1e300)]):
        with pytest.raises(ValueError):
            roster_entry.unseal(SECRET, roster_entry.seal(secret, bad))


@pytest.mark.parametrize(
    "figure",
    [
        {"expected_accuracy": 101.0},
        {"trust": 2**60},
        {"chance_corrected": -1.0},
        {"error": -3.0},
        {"class_prior": [0.0, 0.0]},
        {"class_prior": [2.0, -1.0]},
    ],
)
def test_a_roster_entry_with_an_impossible_figure_is_refused(figure):
    with pytest.raises(ValueError, match="no model could have"):
        roster_entry.unseal(SECRET, roster_entry.seal(SECRET, [Post("b", 1, **figure)]))


def test_the_roster_answers_with_few_sites_and_the_nearest_among_them(tmp_path, monkeypatch):
    rng, listed = np.random.default_rng(0), Roster(tmp_path)
    summaries = rng.normal(size=(100, 4)) @ rng.normal(size=(4, 256))
    positions = [roster_entry.position(SECRET, summary, summaries[0]) for summary in summaries]
    for number, position in enumerate(positions[:80]):
        greeting = {
            "name": str(number),
            "key": "00" * 32,
            "run": f"{number:016x}",
            "role": "target",
        }
        listed.enter(site := names.site_id(str(number)), greeting, 0)
        listed.post(site, {"federation": "f", "card": "", "helps": True, "position": position})

    def near(asked, position, without=()):
        request = {"federation": "f", "position": position, "without": without, "cards": True}
        request["named"] = [names.site_id("40")]
        return [int(entry["name"]) for entry in asked.near("", request)["sites"]]

    for summary, position in zip(summaries[80:], positions[80:], strict=True):
        answer = near(listed, position)
        assert len(answer) <= roster.NEAREST + 3 and answer == sorted(answer)
        nearest = np.argsort(np.linalg.norm(summaries[:80] - summary, axis=1))[:3]
        assert {0, 40, 79, *nearest} <= set(answer)
    assert near(Roster(tmp_path), position) == answer
    assert near(listed, None, [f"{0:016x}"])[0] == 1
    monkeypatch.setattr(roster, "AWAY_SECONDS", 0)
    assert near(listed, None) == []
