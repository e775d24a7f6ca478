"""Each baseline against its paper's formula, written out again in NumPy and SciPy."""

import ast

import jax
import numpy as np
import pytest
from flax.traverse_util import flatten_dict
from scipy.spatial.distance import cdist
from scipy.special import expit, softmax
from scipy.stats import entropy

from fruda_jax import ArrayData, UserError, load_model
from fruda_jax.algorithms.alignment.profile import profile_of
from fruda_jax.baselines import cdan, coral, mcc, shot, tent
from fruda_jax.config.schema import BASELINES
from fruda_jax.extend import Batch
from tests.helpers import ROOT, domain, run

SEEDS = pytest.mark.parametrize("seed", range(3))
NORMALISED = """import flax.linen as nn
class Net(nn.Module):
    @nn.compact
    def __call__(self, x, train):
        return nn.relu(nn.BatchNorm(not train)(nn.Dense(32)(x)))
"""


def batch_of(seed, count=40, width=5, classes=4):
    rng = np.random.default_rng(seed)
    features, logits = (np.float32(2 * rng.normal(size=(count, n))) for n in (width, classes))
    return Batch(features, logits, np.eye(classes)[rng.integers(classes, size=count)], None, None)


@pytest.mark.parametrize("name", [*BASELINES, "cdan"])
def test_it_is_short_cites_its_paper_and_uses_the_public_interface_alone(name):
    text = (ROOT / f"fruda_jax/baselines/{name}.py").read_text()
    nodes = list(ast.walk(tree := ast.parse(text)))
    imported = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    imported |= {own.name for node in nodes if isinstance(node, ast.Import) for own in node.names}
    assert {name for name in imported if "fruda" in name} == {"fruda_jax.extend"}
    assert "arXiv" in ast.get_docstring(tree) and len(text.splitlines()) < 40


@SEEDS
def test_tent_is_the_mean_entropy(seed):
    batch = batch_of(seed)
    assert tent.loss(batch) == pytest.approx(entropy(softmax(batch.logits, 1), axis=1).mean(), 1e-5)


@SEEDS
def test_shot_is_information_maximisation_with_pseudo_labels(seed):
    batch = batch_of(seed)
    p = softmax(batch.logits, 1)
    cross = -np.log(p[np.arange(len(p)), batch.pseudo_labels.argmax(1)]).mean()
    wanted = entropy(p, axis=1).mean() - entropy(p.mean(0)) + 0.3 * cross
    assert shot.loss(batch) == pytest.approx(wanted, abs=1e-5)


@SEEDS
def test_shots_pseudo_labels_are_those_of_the_nearest_centroids(seed):
    batch = batch_of(seed, count=200)
    x, p = batch.features, softmax(batch.logits + batch.features[:, :4], 1)
    first = cdist(x, [np.average(x, 0, p[:, k]) for k in range(4)], "cosine").argmin(1)
    second = cdist(x, [x[first == k].mean(0) for k in range(4)], "cosine").argmin(1)
    assert (first != second).any()
    np.testing.assert_array_equal(shot.nearest_centroids(x, p), np.eye(4)[second])


@SEEDS
def test_mcc_is_the_normalised_confusion_between_classes(seed):
    batch = batch_of(seed)
    y = softmax(batch.logits / 2.5, 1)
    certainty = 1 + np.exp(-entropy(y, axis=1))
    weights = np.diag(len(y) * certainty / certainty.sum())
    c = np.array([[y[:, j] @ weights @ y[:, k] for k in range(4)] for j in range(4)])
    wanted = sum(c[j, k] / c[j].sum() for j in range(4) for k in range(4) if j != k) / 4
    assert mcc.loss(batch) == pytest.approx(wanted, 1e-5)


@SEEDS
def test_coral_is_the_distance_to_the_covariance_of_the_collaborators_samples(seed):
    rng, ours = np.random.default_rng(seed), batch_of(seed).features
    labels = rng.choice(3, 4000, p=[0.6, 0.3, 0.1])
    theirs = np.float32(rng.normal(size=(4000, 5)) @ rng.normal(size=(5, 5)) + labels[:, None])
    batch = Batch(ours, None, None, None, profile_of(theirs, labels, 3))
    wanted = np.linalg.norm(np.cov(ours.T) - np.cov(theirs.T)) ** 2 / (4 * 5**2)
    assert coral.loss(batch) == pytest.approx(wanted, 0.01)  # a profile keeps 16 bits


@SEEDS
def test_cdan_plays_the_minimax_game_on_the_outer_product(seed):
    batch, objective = batch_of(seed), cdan.OBJECTIVE
    p = softmax(batch.logits, 1)
    joint = np.array([np.kron(f, g) for f, g in zip(batch.features, p, strict=True)])
    np.testing.assert_allclose(objective.conditioning(batch.features, p), joint, rtol=1e-5)
    d = expit(joint[:, 0])
    halves = objective.collaborator_half, objective.target_half
    found = [half(lambda x: x[:, 0], None, joint) for half in halves]
    found.append(objective.mapping_loss(joint[:, 0]))
    assert found == pytest.approx(
        [-np.log(d).mean(), -np.log(1 - d).mean(), np.log(1 - d).mean()], 1e-5
    )


def test_cdans_random_map_keeps_the_inner_products_of_the_outer_product():
    rng = np.random.default_rng(0)
    f, p = np.float32(rng.uniform(size=(6, 500))), np.float32(rng.dirichlet(np.ones(10), 6))
    mapped = np.asarray(cdan.multilinear_map(f, p))
    assert mapped.shape == (6, 1024)
    exact = (f @ f.T) * (p @ p.T)
    # A random projection's error scales with the two norms, and not with their inner product.
    norms = np.sqrt(np.outer(np.diag(exact), np.diag(exact)))
    np.testing.assert_allclose(mapped @ mapped.T / norms, exact / norms, atol=0.25)


@pytest.fixture(scope="module")
def adapted(tmp_path_factory):
    """A method's results, with the source's and the target's weights, on a shifted, scaled ring."""
    folder, ring = tmp_path_factory.mktemp("baselines"), domain(0.2, count=512)
    (folder / "net.py").write_text(NORMALISED)
    encoder, inputs = f"{folder}/net.py:Net", 1.5 * ring.inputs + 0.8
    data = {"a": domain(0), "b": ArrayData(inputs, ring.labels)}

    def adapt(name):
        fields = {"adapt__method": name, "model__encoder": encoder, "data__test_fraction": 0}
        found = run(folder / name, data, adapt__encoder_rate=1e-3, **fields)
        models = (load_model(folder / name, site, encoder=encoder)._model for site in "ab")
        return found, inputs, *(flatten_dict(jax.device_get(m._asdict()), sep="/") for m in models)

    return adapt


NORMS = {"BatchNorm_0/scale", "BatchNorm_0/bias"}


@pytest.mark.parametrize(
    ("name", "trained"),
    [("adabn", set()), ("tent", NORMS), *((n, None) for n in ("shot", "mcc", "coral"))],
)
@pytest.mark.slow
def test_it_gains_and_trains_what_its_paper_does(adapted, name, trained):
    found, inputs, before, after = adapted(name)
    assert found["mean_accuracy"] > 90 > 70 > found["mean_accuracy_unadapted"]
    sent = {entry["kind"] for entry in found["ledger"]} - {"request", "model"}
    assert sent == ({"profile"} if name == "coral" else set())
    moved = {key for key in before if not np.array_equal(before[key], after[key])}
    assert not any(key.startswith("classifier") for key in moved)
    moved = {key.removeprefix("encoder/params/") for key in moved if "/params/" in key}
    assert moved >= NORMS | {"Dense_0/kernel"} if trained is None else moved == trained
    # AdaBN's formula, with which every method ends.
    hidden = inputs @ after["encoder/params/Dense_0/kernel"] + after["encoder/params/Dense_0/bias"]
    for statistic, wanted in ("mean", hidden.mean(0)), ("var", hidden.var(0)):
        stored = after[f"encoder/batch_stats/BatchNorm_0/{statistic}"]
        np.testing.assert_allclose(stored, wanted, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("name", ["adabn", "tent"])
def test_without_normalisation_it_says_what_to_set(name, tmp_path):
    images = ArrayData(np.random.default_rng(0).integers(255, size=(40, 12, 12)), [0, 1] * 20)
    with pytest.raises(UserError, match=r"model\.batch_norm=true"):
        run(tmp_path, {"a": images, "b": images}, adapt__method=name)
