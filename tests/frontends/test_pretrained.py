import contextlib
import dataclasses
import json
import socket
from dataclasses import replace
from types import SimpleNamespace

import huggingface_hub
import numpy as np
import pytest

from fruda_jax.data.domain import Task
from fruda_jax.data.part import Part
from fruda_jax.data.settings import DataSettings
from fruda_jax.frontends import describe, frontend_of, model_needing_consent, siglip, task_for
from fruda_jax.models import pretrained, whisper
from fruda_jax.runtime.errors import UserError
from tests.frontends import tiny

FAMILIES = {"photos": "dinov2", "audio": "whisper", "text": "bert"}
FIELDS = {"photos": "backbone", "audio": "audio_model", "text": "text_model"}
REAL_INPUTS = {
    "photos": (np.arange(56 * 56 * 3).reshape(56, 56, 3) ** 2 // 970 % 256).astype(np.uint8),
    "audio": np.float32(np.sin(np.arange(6400) ** 1.3 / 40)),
    "text": "Héllo there, unadaptable World!",
}
# What `transformers` gives for them: eight evenly spaced features.
TORCH_OUTPUTS = {
    "photos": [0.3493, -0.9101, -0.9049, 0.9125, 1.5835, -2.0116, 0.3476, 1.5194],
    "audio": [0.7191, 0.8231, 0.6714, 1.3264, 0.223, 0.2343, 0.9165, 0.6873],
    "text": [-0.1224, -0.0486, 0.4155, -0.2591, -0.1483, 0.3831, 0.2727, -0.0208],
}


def test_photographs_equal_the_reference(settings, embed):
    photos = np.random.default_rng(0).integers(256, size=(3, 12, 12, 3), dtype=np.uint8)
    expected = list(map(tiny.Reference(settings.backbone, "dinov2").photo, photos))
    found = embed(task_for("photos", (), settings), photos, settings)
    np.testing.assert_allclose(found, expected, atol=2e-5)


def test_sound_of_any_length_and_gain_equals_the_reference(settings, embed):
    rng, reference = np.random.default_rng(0), tiny.Reference(settings.audio_model, "whisper")

    def expected(*pieces):
        mels = [whisper.log_mel(piece, tiny.BANDS) for piece in pieces]
        return np.mean([reference.sound(mel[: len(mel) // 2 * 2]) for mel in mels], axis=0)

    waves = [rng.standard_normal(length) for length in (500, 3050, 7680, 18000)]
    *short, long = waves = [(wave - wave.mean()) / np.ptp(wave) for wave in waves]
    raw = [*waves, 0.01 * long + 0.2, np.zeros(0), np.ones(1)]
    wanted = [*map(expected, short), *[expected(*np.split(long, 3))] * 2]
    found = embed(task_for("audio", (), settings), list(map(np.float32, raw)), settings)
    np.testing.assert_allclose(found, wanted + [expected(np.zeros(400))] * 2, atol=1e-4)


def test_text_of_any_length_equals_the_reference(settings, embed):
    reference, long = tiny.Reference(settings.text_model, "bert").text, list("abcdefgh" * 3 + "ha")
    texts = ["b a d", " ".join(long[:22]), " ".join(long), "", "a \ud800"]
    halves = (reference(long[:13]) + reference(long[13:])) / 2
    wanted = [*map(reference, ("bad", long[:22])), halves, *map(reference, ("", ["a", "[UNK]"]))]
    found = embed(task_for("text", (), settings), texts, settings)
    np.testing.assert_allclose(found, wanted, atol=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", FAMILIES)
def test_the_usual_models_equal_pytorchs(kind, embed, tmp_path):
    settings = DataSettings(cache=str(tmp_path), image_size=56, audio_input="embedding")
    try:
        task = task_for(kind, (), settings)
    except pretrained.Unreachable as error:
        pytest.skip(str(error))
    assert describe(task).removeprefix("through ") in pretrained.REVISIONS
    found = embed(task, [REAL_INPUTS[kind]], settings)[0]
    np.testing.assert_allclose(found[:: len(found) // 8], TORCH_OUTPUTS[kind], atol=1e-3)


@pytest.mark.slow
def test_siglip_equals_pytorchs_for_an_image_of_another_size_and_for_a_text(embed, tmp_path):
    settings = DataSettings(cache=str(tmp_path), image_size=64, backbone=pretrained.SIGLIP)
    try:
        task = task_for("photos", (), settings)
    except pretrained.Unreachable as error:
        pytest.skip(str(error))
    image = (np.arange(64 * 64 * 3).reshape(64, 64, 3) ** 2 // 970 % 256).astype(np.uint8)
    wanted = [-0.2017, -1.0596, -0.5802, -1.0229, -0.0828, 0.7649, -0.539, 0.1884]
    np.testing.assert_allclose(embed(task, [image], settings)[0, ::96], wanted, atol=1e-3)
    checkpoint = pretrained.Checkpoint(pretrained.SIGLIP, "")
    found = siglip.embed_captions(checkpoint, [REAL_INPUTS["text"], "too long " * 99])
    wanted = [0.3049, -0.4579, 0.4692, 0.4007, 0.1688, 0.4737, -0.186, 0.3407]
    np.testing.assert_allclose(found[0, ::96], wanted, atol=1e-3)
    assert model_needing_consent(task, DataSettings()) == ("data.backbone", pretrained.SIGLIP)


@pytest.mark.parametrize("kind", FAMILIES)
def test_nodes_need_the_same_weights_but_not_the_same_path(kind, settings, tmp_path):
    task = task_for(kind, (), settings)
    assert "/" not in json.dumps(dataclasses.asdict(task))
    same, other = (
        replace(settings, **{FIELDS[kind]: tiny.write(tmp_path / str(seed), FAMILIES[kind], seed)})
        for seed in (0, 1)
    )
    assert task_for(kind, (), same) == task
    with pytest.raises(UserError, match=rf"differ from the source's.*data\.{FIELDS[kind]}"):
        frontend_of(task).embedder(task, other)


@pytest.mark.parametrize("kind", FAMILIES)
@pytest.mark.parametrize("damaged", ["config.json", "model.safetensors", "family", "folder"])
def test_a_wrong_folder_is_named_with_the_cure(kind, damaged, settings, tmp_path):
    family = FAMILIES[kind] if damaged != "family" else "whisper" if kind == "text" else "bert"
    folder = tiny.write(tmp_path / "model", family) + "s" * (damaged == "folder")
    (tmp_path / "model" / damaged).write_text("[")
    settings = replace(settings, **{FIELDS[kind]: folder})
    with pytest.raises(UserError, match=rf"model.*Set data\.{FIELDS[kind]}"):
        task = task_for(kind, (), settings)
        frontend_of(task).embedder(task, settings)


@pytest.fixture
def hub(monkeypatch):
    """A hub with nothing cached. `answer` stands in for its reply to a question about a file."""

    def hub(answer, download=None):
        monkeypatch.setattr(huggingface_hub, "try_to_load_from_cache", lambda *_, **__: None)
        monkeypatch.setattr(huggingface_hub, "get_hf_file_metadata", answer)
        monkeypatch.setattr(huggingface_hub, "hf_hub_download", download)

    return hub


def test_offline_sound_falls_back_at_once_and_the_others_name_the_cure(hub, caplog):
    asked = []

    def no_network(url, **_):
        asked.append(url)
        raise socket.gaierror

    hub(no_network)
    task = task_for("audio", (), DataSettings())
    assert (task.kind, task.frontend, frontend_of(task).encoder) == ("audio", "audio", "lenet")
    assert "spectrograms in place of Whisper" in caplog.text
    assert len(asked) == 1
    for kind, field in FIELDS.items():
        with pytest.raises(UserError, match=rf"Cannot get.*data\.{field}.*folder"):
            task_for(kind, (), DataSettings(audio_input="embedding"))


@pytest.mark.parametrize(
    ("status", "has_main", "used"),
    [
        (200, False, "pinned"),
        (200, True, "pinned"),
        (404, False, "main"),
        (503, True, "main"),
        (503, False, None),
    ],
)
def test_only_a_lack_of_the_pinned_revision_fetches_main(
    hub, monkeypatch, caplog, status, has_main, used
):
    def answer(url, **_):
        if status != 200 and "/main/" not in url:
            error = OSError()
            error.response = SimpleNamespace(status_code=status)
            raise error

    def cached(*_, revision):
        return "main" if has_main and revision == "main" else None

    hub(answer, lambda _, __, revision: revision if revision == "main" else "pinned")
    monkeypatch.setattr(huggingface_hub, "try_to_load_from_cache", cached)
    pretrained._warn_once.cache_clear()
    with contextlib.nullcontext() if used else pytest.raises(UserError, match="Cannot get"):
        assert str(pretrained.Checkpoint("facebook/dinov2-small", "").file("config.json")) == used
    assert ("so `main` is used" in caplog.text) == (used == "main")


def test_only_an_unusual_model_that_the_site_did_not_name_needs_consent():
    def asked(name, **fields):
        task = Task("features", (1,), (), {"model": name}, frontend="text")
        return model_needing_consent(task, DataSettings(**fields))

    assert asked("some/model") == ("data.text_model", "some/model")
    assert asked("some/model", text_model="some/model") is None
    assert asked("sentence-transformers/all-MiniLM-L6-v2") is None
    with pytest.raises(UserError, match="no kind of data"):
        model_needing_consent(Task("features", (1,), (), frontend="shards"), DataSettings())


@pytest.mark.parametrize(("text", "count"), [("a b \u00e9 d e f g h", 0), ("\u0e14\u0e35 a", 1)])
def test_text_in_a_script_that_the_model_cannot_read_is_named(settings, text, count):
    task = task_for("text", (), settings)
    part = Part(np.array([text] * 3, object), np.arange(3, dtype="u8"), np.full(3, ""))
    found = frontend_of(task).findings("field", part, task, settings)
    assert ["data.text_model" in finding.message for finding in found] == [True] * count
