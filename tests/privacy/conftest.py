import numpy as np
import pytest

from fruda_jax.privacy import budget


@pytest.fixture
def seeded_noise(monkeypatch):
    """For tests of accuracy, which must not fail by chance. The scale is still OpenDP's own."""
    rng = np.random.default_rng(0)

    def noised(mechanism, steps):
        return steps + rng.normal(size=len(steps)) / np.sqrt(2 * mechanism.map(1.0))

    monkeypatch.setattr(budget, "_noised", noised)
    monkeypatch.setattr(budget, "_random", lambda: rng)
