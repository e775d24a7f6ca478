"""The scikit-learn estimators."""

from fruda_jax.api.estimators.site_adapter import SiteAdapter
from fruda_jax.api.estimators.site_regressor import SiteRegressor

__all__ = ["SiteAdapter", "SiteRegressor"]
