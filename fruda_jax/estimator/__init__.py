"""The scikit-learn estimators."""

from fruda_jax.estimator.adapter import SiteAdapter
from fruda_jax.estimator.regressor import SiteRegressor

__all__ = ["SiteAdapter", "SiteRegressor"]
