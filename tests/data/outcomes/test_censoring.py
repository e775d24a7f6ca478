"""Kaplan and Meier's curves and the weights for censoring, against scikit-survival."""

import numpy as np
import pytest

from fruda_jax.data.outcomes import censoring


def followed(seed, count=400, are_tied=True):
    rng = np.random.default_rng(seed)
    times = rng.exponential(10, count)
    return np.ceil(times) - 1 if are_tied else times, (rng.random(count) < 0.6).astype(float)


@pytest.mark.parametrize("are_tied", [False, True])
def test_both_curves_and_the_interval_are_scikit_survivals(are_tied):
    estimator = pytest.importorskip("sksurv.nonparametric").kaplan_meier_estimator
    times, events = followed(0, are_tied=are_tied)
    at, free, (low, high) = estimator(events > 0, times, conf_type="log-log")
    curve = censoring.survival(times, events)
    np.testing.assert_allclose(curve.at(at), free, atol=1e-12)
    np.testing.assert_allclose(curve.interval(at[9]), [low[9], high[9]], atol=1e-5)
    at, observed = estimator(events > 0, times, reverse=True)
    np.testing.assert_allclose(censoring.uncensored(times, events).at(at), observed, atol=1e-12)


@pytest.mark.parametrize("seed", range(8))
def test_the_weighted_share_of_events_is_kaplan_and_meiers_risk(seed):
    """Also with ties, times of 0, a horizon on which rows end, and the user's own weights."""
    times, events = followed(seed, 60)
    own, horizon = np.random.default_rng(seed).integers(1, 4, 60).astype(float), 3.0 + seed
    weights = own * censoring.weights_of(
        times, events, horizon, censoring.uncensored(times, events, own)
    )
    repeated = (each.repeat(own.astype(int)) for each in (times, events))
    risk = 1 - censoring.survival(*repeated).at(horizon)
    assert weights.sum() == pytest.approx(own.sum())
    assert weights @ censoring.by_horizon(times, events, horizon)[0] / own.sum() == pytest.approx(
        risk
    )


def test_follow_up_that_ends_at_the_horizon_is_complete():
    times, events = np.array([5, 365, 365, 365, 100, np.nan]), np.array([1, 1, 0, 0, 0, 0])
    has_event, has_none = censoring.by_horizon(times, events, 365)
    assert has_event.tolist() == [1, 1, 0, 0, 0, 0] and has_none.tolist() == [0, 0, 1, 1, 0, 0]
    weights = censoring.weights_of(times, events, 365, censoring.uncensored(times, events))
    np.testing.assert_allclose(weights, [1, 4 / 3, 4 / 3, 4 / 3, 0, 0])
