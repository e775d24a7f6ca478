"""The distributed distances, run over the link as selection runs them."""

from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import sqrtm
from scipy.stats import wasserstein_distance

from fruda_jax.algorithms.alignment import summaries
from fruda_jax.config.values import from_flat
from fruda_jax.data.domain import Task
from fruda_jax.protocol.selection import critics
from fruda_jax.protocol.site import Site
from fruda_jax.runs.workdir import Workdir
from tests.network.nets import InOneProcess


def measure(distance, theirs, ours):
    settings = from_flat({"domains": "b,a", "sync.codec": "float32"})

    def party(features):
        def end(channel):
            task = Task("features", (1,), ("0", "1"))
            site = Site(channel.site, settings, task, None, Workdir(Path("unused")))
            return distance(site, channel, np.float32(features))

        return end

    at_target, at_candidate = InOneProcess().talk(party(ours), party(theirs))
    np.testing.assert_array_equal(at_target.weights, at_candidate.weights)
    return float(at_target.distance())


@pytest.mark.slow
@pytest.mark.parametrize("shift", [2.0, 10.0])
def test_the_critic_recovers_a_known_w1(shift):
    theirs, ours = np.random.default_rng(0).normal(size=(2, 2000, 4))
    assert measure(critics.wasserstein, theirs, ours + shift / 2) == pytest.approx(shift, rel=0.1)


@pytest.mark.slow
def test_the_critic_ranks_shifts_and_spreads_as_scipy_does():
    theirs, base = np.random.default_rng(0).normal(size=(2, 2000, 1))
    others = [base + 0.4, 4 * base, base - 1.2, 2 * base + 4, base + 6]
    expected = [wasserstein_distance(theirs[:, 0], other[:, 0]) for other in others]
    measured = [measure(critics.wasserstein, theirs, other) for other in others]
    np.testing.assert_array_equal(np.argsort(measured), np.argsort(expected))


@pytest.mark.parametrize("seed", range(3))
def test_bures_equals_the_closed_form(seed):
    rng = np.random.default_rng(seed)
    theirs, ours = rng.normal(size=(2, 500, 5)) @ rng.normal(size=(2, 5, 5)) + rng.normal(
        size=(2, 1, 5)
    )
    a, b = np.cov(theirs.T, bias=True), np.cov(ours.T, bias=True)
    spread = np.trace(a + b - 2 * sqrtm(sqrtm(a) @ b @ sqrtm(a)).real)
    expected = np.sqrt(np.square(theirs.mean(0) - ours.mean(0)).sum() + spread)
    measured = summaries.bures(summaries.moments(theirs), summaries.moments(ours))
    assert measured == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(("shift", "expected"), [(0, 0), (2, 1.365), (20, 2)])
def test_proxy_a_distance_matches_the_bayes_error(shift, expected):
    theirs, ours = np.random.default_rng(0).normal(size=(2, 4000, 1))
    measured = measure(critics.proxy_a_distance, theirs, ours + shift)
    assert measured == pytest.approx(expected, abs=0.12)
