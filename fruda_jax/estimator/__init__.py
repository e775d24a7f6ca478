"""The scikit-learn estimator."""

from fruda_jax.estimator.adapter import SiteAdapter

__all__ = ["SiteAdapter"]
