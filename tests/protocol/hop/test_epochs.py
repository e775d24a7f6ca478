"""The teacher of a hop that trains an encoder."""

import dataclasses

import numpy as np
import pytest

from fruda_jax.data.readers import ArrayReader
from fruda_jax.protocol import inference
from fruda_jax.protocol.hop import epochs
from fruda_jax.protocol.peers import Peers
from fruda_jax.protocol.site import Site
from fruda_jax.runs.workdir import Workdir
from tests.helpers import domain, run

DATA = {"a": domain(0), "b": domain(0.4)}


@pytest.fixture(scope="module")
def labels(tmp_path_factory):
    """An epoch's pseudo-labels at b, and the source model's own predictions for those samples."""
    folder = tmp_path_factory.mktemp("run")
    run(folder, DATA)
    settings, task = Workdir(folder).stored()
    reader = ArrayReader(DATA, settings.data, settings.seed)
    source = Site("a", settings, task, reader, Workdir(folder))

    def of(index=0, steps=1024, error=0.0):
        longer = dataclasses.replace(settings.adapt, steps=steps)
        site = Site("b", dataclasses.replace(settings, adapt=longer), task, reader, Workdir(folder))
        peers, model = Peers("a", bar_untrusted=False), source.model(0)
        peers.add(dataclasses.replace(source.records[0].post(), error=error, uncertainty=1.0))
        teacher = epochs.Teacher(site, peers, "a", model)
        epoch = teacher.epoch(np.random.default_rng(0), model, 8, index)
        own = inference.probabilities(
            site.network, model, site.data.inputs.samples[epoch.rows.ravel()]
        )
        return np.concatenate(epoch.labels), own

    return of


@pytest.mark.parametrize("index", [2, 6])
def test_a_longer_hop_begins_as_a_short_one_does(labels, index):
    np.testing.assert_array_equal(labels(index)[0], labels(index, steps=10_240)[0])


def test_only_overlapping_classes_are_anchored_to_the_collaborators_predictions(labels):
    np.testing.assert_allclose(*labels(error=0.5), atol=1e-5)
    assert np.abs(np.subtract(*labels(error=0.1))).max() > 0.1
