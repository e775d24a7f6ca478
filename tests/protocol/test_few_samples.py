"""No message, and no difference of two, may come down to fewer than ten samples."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest

from fruda_jax.algorithms import distances
from fruda_jax.algorithms.profile import in_tens, profile_of
from fruda_jax.data.readers import ArrayReader
from fruda_jax.privacy import FEWEST_SHARED
from fruda_jax.protocol import closed_form, inference
from fruda_jax.protocol.sides import CollaboratorSide
from fruda_jax.protocol.site import Site
from fruda_jax.runs.workdir import Workdir
from tests.helpers import domain, run


@pytest.mark.parametrize("seed", range(20))
def test_samples_change_class_ten_at_a_time(seed):
    rng = np.random.default_rng(seed)
    labellings = [rng.integers(4, size=200)]
    for share in rng.choice([0.01, 0.1, 0.7], 3):
        changed = rng.random(200) < share
        labellings.append(np.where(changed, rng.integers(4, size=200), labellings[-1]))
    told = [in_tens(labellings[: count + 1], 4) for count in range(4)]
    assert (told[0] == labellings[0]).all()
    assert np.unique(told, axis=1, return_counts=True)[1].min() >= FEWEST_SHARED


def test_a_large_change_of_class_is_told():
    before = np.arange(200) % 4
    after = np.where(np.arange(200) < 100, 0, before)
    assert (in_tens([before, after], 4) == after).all()


def test_a_revisit_that_renames_a_few_samples_leaves_the_profile_as_it_was(tmp_path):
    data = {"a": domain(0), "b": domain(0.4)}
    run(tmp_path, data, adapt__moves="auto")
    settings, task = (workdir := Workdir(tmp_path)).stored()
    site = Site("b", settings, task, ArrayReader(data, settings.data, settings.seed), workdir)
    first = site.model(1)
    before = inference.probabilities(site.network, first, site.data.inputs).argmax(axis=1)
    for push in itertools.count(0.5, 0.5):
        bias = first.classifier["bias"] + np.float32([push, 0, 0, 0, 0, 0])
        second = first._replace(classifier=first.classifier | {"bias": bias})
        after = inference.probabilities(site.network, second, site.data.inputs).argmax(axis=1)
        if changed := (before != after).sum():
            break
    assert changed < FEWEST_SHARED
    stored = site.checkpoints.profile(1)
    np.testing.assert_array_equal(closed_form.own_profile(site, second).means, stored["means"])


def test_a_summary_less_a_profile_does_not_give_the_sample_that_one_lacks():
    features = np.random.default_rng(0).normal(size=(500, 64)).astype(np.float32)
    profile = profile_of(features[1:], np.arange(499) % 2, 2)
    rest = 499 * profile.mix @ profile.means

    def miss(mean):
        return np.std(500 * mean - rest - features[0])

    assert miss(features.mean(axis=0)) < 0.01  # the positive control
    assert miss(distances.summary(features)[:64]) > 2  # spreads


def test_no_class_mix_draws_a_batch_from_a_few_samples():
    side = CollaboratorSide.__new__(CollaboratorSide)
    side._inputs = side._features = np.arange(100)
    side._predictions = np.eye(4)[np.repeat([0, 1, 2], [1, 39, 60])]
    side._rng = np.random.default_rng(0)
    side._site = SimpleNamespace(
        settings=SimpleNamespace(adapt=SimpleNamespace(batch=32)),
        methods=SimpleNamespace(game=SimpleNamespace(period=8)),
    )
    for wanted, lowest in (0, 0), (2, 40):
        side.begin_lesson(8, np.eye(4)[wanted])
        (drawn,) = side.next_batches()[1]
        assert drawn.min() == lowest and np.bincount(drawn.ravel()).max() < 256 / FEWEST_SHARED
