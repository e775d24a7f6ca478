"""scikit-learn's own checks of an estimator."""

import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks

from fruda_jax import SiteAdapter, SiteRegressor

REPEATS = "weights are ratios, and the folds and the columns' scales count each row once"
EXPECTED_FAILURES = {
    "check_sample_weight_equivalence_on_dense_data": REPEATS,
    "check_sample_weight_equivalence_on_sparse_data": REPEATS,
}


@pytest.mark.slow
@parametrize_with_checks(
    [SiteAdapter(), SiteRegressor()], expected_failed_checks=lambda estimator: EXPECTED_FAILURES
)
def test_an_estimator_passes(estimator, check):
    check(estimator)
