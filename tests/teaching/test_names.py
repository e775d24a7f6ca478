"""Teaching by the classes' names. A tiny SigLIP sees the images, and its captions are stand-ins."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy.special import softmax
from sklearn.metrics import cohen_kappa_score

import fruda_jax
from fruda_jax import UserError, main, teach
from fruda_jax.frontends import siglip
from fruda_jax.runs import advice
from fruda_jax.teaching import captions, zero_shot
from tests.frontends import tiny
from tests.helpers import cloud, results, weights

COLOURS = {"red": (200, 60, 60), "green": (60, 200, 60), "blue": (60, 60, 200)}
FOLDERS = {"red": "red", "green": "green", "blue": "c3"}
SITE = "--workdir=run", "--domain=field"


def picture(colour, rng):
    return np.uint8((COLOURS[colour] + rng.normal(0, 15, (tiny.SIDE, tiny.SIDE, 3))).clip(0, 255))


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    root, rng = tmp_path_factory.mktemp("names"), np.random.default_rng(0)
    for site in "lab", "field":
        for colour, name in FOLDERS.items():
            (folder := root / "data" / site / name).mkdir(parents=True)
            for index in range(30):
                Image.fromarray(picture(colour, rng)).save(folder / f"{index}.png")
    tiny.write(root / "dinov2", "dinov2"), tiny.write_siglip(root / "siglip")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(root)
        main.main(command())
    return root


def command(*more):
    fields = "data.root=data domains=lab,field data.kind=photos data.test_fraction=0"
    fields += f" data.backbone=./dinov2 data.image_size={tiny.SIDE}"
    return ["--config=folders", "--workdir=run", *(f"--config.{f}" for f in fields.split()), *more]


@pytest.fixture
def here(reference, tmp_path, monkeypatch):
    """A caption is embedded as a picture of the colour that it names, and else as a constant."""

    def embed_captions(checkpoint, texts):
        rng = np.random.default_rng(0)
        found = dict(siglip.embedder(checkpoint, tiny.SIDE)([picture(c, rng) for c in COLOURS]))
        named = [[found[at] for at, c in enumerate(COLOURS) if c in text] for text in texts]
        return np.array([own[0] if own else np.ones(tiny.WIDTH) for own in named])

    monkeypatch.setattr(siglip, "embed_captions", embed_captions)
    monkeypatch.chdir(shutil.copytree(reference, tmp_path / "here"))
    Path("names.csv").write_text("Class,Description\nc3,blue\nred,\n")


def by_names(*more):
    named = any(flag.startswith("--names_model") for flag in more)
    teach.main([*SITE, *["--names_model=./siglip"] * (not named), *more])
    return results(Path("run"))["targets"][0]


@pytest.mark.slow
def test_names_make_a_stage_that_narrows_nothing_and_people_overrule(here, caplog):
    before, models = results(Path("run"))["targets"][0], weights(Path("run"))
    after = by_names("--names=names.csv")
    assert (after["taught"]["labels"], after["taught"]["model_labelled"]) == (0, 90)
    assert after["accuracy"] == 100 and after["scored_samples"] == 90
    assert (after["expected_accuracy"], after["trust"]) == (
        before["expected_accuracy"],
        before["trust"],
    )
    assert np.ptp(after["expected_range"]) >= np.ptp(before["expected_range"])
    stored = json.loads(Path("run/nodes/field/taught/1.json").read_text())
    assert stored["guesses"]["descriptions"] == [["blue"], ["green"], ["red"]]
    assert models.items() <= weights(Path("run")).items()
    assert by_names("--names=names.csv") == after and "already" in caplog.text

    shutil.rmtree("siglip")  # later stages need no labeller
    odd, model = "data/field/red/0.png", fruda_jax.load_model("run", "field")
    pixels = np.asarray(Image.open(odd))[None]
    risk = model.probabilities(pixels)[0, 1]
    assert model.teach({odd: "green"}).probabilities(pixels)[0, 1] > 2 * risk
    assert results(Path("run"))["targets"][0]["taught"]["model_labelled"] == 90

    next(Path("data/field/green").iterdir()).unlink()
    main.main(command("--update"))
    assert "Run `teach --names` again" in caplog.text


@pytest.mark.parametrize(
    "names", [{"red": "green", "green": "blue", "c3": "red"}, dict.fromkeys(FOLDERS.values(), 7)]
)
def test_shuffled_names_and_numbers_leave_the_model_as_it_is(here, names, caplog):
    fruda_jax.load_model("run", "field").teach(names=names, names_model="./siglip")
    assert "were not used" in caplog.text and not Path("run/nodes/field/taught").exists()


@pytest.mark.parametrize(
    ("sheet", "more", "message"),
    [
        ("class,description\nc4,blue", (), "names.csv names the class 'c4'"),
        ("class,description\nc3,", (), "no description is filled in"),
        ("name,text\nc3,blue", (), "'class' and one named 'description'"),
        ("class,description\nc3,blue", ("--names_model=./absent",), "Set --names_model"),
        ("class,description\nc3,blue", ("--names_model=./dinov2",), "does not hold a SigLIP"),
    ],
)
def test_a_bad_sheet_or_missing_weights_are_named(here, sheet, more, message):
    Path("names.csv").write_text(sheet)
    with pytest.raises(UserError, match=message):
        by_names("--names=names.csv", *more)
    assert not Path("run/nodes/field/taught").exists()


def test_a_table_is_refused_before_any_weights_are_looked_for(tmp_path):
    fruda_jax.run(tmp_path, data={"a": cloud(0), "b": cloud(0.4)})
    assert "photographs" not in results(tmp_path)
    with pytest.raises(UserError, match=r"needs photographs.*has rows"):
        fruda_jax.load_model(tmp_path, "b").teach(names=True, names_model="./absent")


def test_only_a_flagged_site_with_photographs_is_told_of_it(reference):
    found = results(reference / "run")
    assert "--names" not in "".join(advice.warnings(found))
    found["targets"][0] |= {"trusted": False, "verdict": "doubted"}
    assert "--names" in "".join(advice.warnings(found))
    assert "--names" not in "".join(advice.warnings(found | {"photographs": False}))


def test_a_packet_of_siglips_features_is_adapted_from(here):
    own = {"data.backbone": "./siglip", "data.kind": "photos"}
    fruda_jax.share_model(
        "lab", "lab.json", data="data/lab", overrides=own | {"privacy.epsilon": "none"}
    )
    found = fruda_jax.adapt_model(
        "field", "lab.json", data="data/field", overrides={"data.backbone": "./siglip"}
    )
    assert found["mean_accuracy"] > 90


def test_a_name_becomes_words():
    names = "laptop_computer", "LaptopComputer", "x-ray/chest", "MRI"
    assert [*map(captions.in_words, names)] == [
        "laptop computer",
        "Laptop Computer",
        "x ray chest",
        "MRI",
    ]


def site(seed, count=240, classes=4):
    """The truth; a model and a labeller that each get about 70% right; and clustered images."""
    rng = np.random.default_rng(seed)
    truth = rng.integers(classes, size=count)
    ours, named, images = 1.5 * np.eye(classes)[truth] + rng.normal(size=(3, count, classes))
    return truth, softmax(1.5 * ours, axis=1), 3 * named, images


@pytest.mark.parametrize("seed", range(3))
def test_guesses_beat_both_labellers_and_two_swapped_names_do_no_harm(seed):
    truth, ours, named, images = site(seed)

    def accuracy(scores):
        return np.mean(scores.argmax(axis=1) == truth)

    biased = named + np.array([9, 0, 0, 0])
    assert (
        accuracy(zero_shot.guesses(ours, biased, images)) > max(map(accuracy, (ours, named))) + 0.1
    )
    swapped = zero_shot.guesses(ours, named[:, [1, 0, 2, 3]], images)
    assert swapped is None or accuracy(swapped) >= accuracy(ours)
    assert zero_shot.guesses(ours, named[:, [1, 2, 3, 0]], images) is None
    assert zero_shot.guesses(ours, named[::-1], images) is None


def test_kappa_is_cohens_and_a_few_samples_prove_none():
    first, second = (scores.argmax(axis=1) for scores in site(0, 4000)[1:3])
    assert 0 < cohen_kappa_score(first, second) - zero_shot.least_kappa(first, second) < 0.025
    assert zero_shot.least_kappa(np.array([0, 1]), np.array([0, 1])) < zero_shot.LEAST_KAPPA
    assert zero_shot.least_kappa(np.zeros(50), np.zeros(50)) < 0


def test_the_slopes_are_those_that_made_the_labels():
    rng, true = np.random.default_rng(0), np.array([0.4, 0.2, 0.3, -0.3])
    scores = 2 * rng.normal(size=(20000, 4))
    labels = (true * scores + rng.gumbel(size=scores.shape)).argmax(axis=1)
    np.testing.assert_allclose(zero_shot.slopes(scores, labels), true.clip(0), atol=0.03)


def test_labels_refute_the_names_only_beyond_luck():
    labels = np.zeros(20, int)
    wrong_at = [np.isin(np.arange(20), rows) for rows in ([], [0], [0, 1], [2], [0, 1, 3, 4])]
    found = [
        zero_shot.are_refuted(wrong_at[a], wrong_at[b], labels)
        for a, b in [(0, 1), (0, 2), (3, 2), (3, 4), (4, 0)]
    ]
    assert found == [False, True, False, True, False]
