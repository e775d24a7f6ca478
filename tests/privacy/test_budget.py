import numpy as np
import pytest
from scipy import optimize, stats

from fruda_jax.privacy import budget, moments, names
from fruda_jax.privacy.budget import Budget
from fruda_jax.privacy.scales import noisy_scales


def test_the_noise_is_gaussian_at_the_stated_scale_and_never_the_same():
    draws = [Budget(0.5, 1e-6, 1, None).sums("x", 0.25, np.zeros((1, 5000)), 3.0) for _ in "ab"]
    assert draws[0].error == pytest.approx(3 / np.sqrt(2 * 0.5 * 0.25), rel=2e-3)
    assert stats.kstest(draws[0].values / draws[0].error, "norm").pvalue > 1e-6
    assert abs(np.corrcoef(draws[0].values, draws[1].values)[0, 1]) < 0.08


@pytest.mark.parametrize("epsilon", [0.1, 1, 3, 8, 100])
def test_epsilon_is_no_less_than_the_gaussian_mechanisms_own(epsilon):
    """Balle and Wang 2018, theorem 8."""
    mu, normal = np.sqrt(2 * budget.rho_of(epsilon, 1e-5)), stats.norm

    def delta(e):
        return normal.cdf(mu / 2 - e / mu) - np.exp(e + normal.logcdf(-mu / 2 - e / mu))

    assert 0.85 * epsilon < optimize.brentq(lambda e: delta(e) - 1e-5, 0, 200) <= epsilon


def test_no_more_than_the_budget_is_spent():
    spending, rows = Budget(1.0, 1e-6, 2, None), np.ones((2, 1))
    spending.sums("first", 0.7, rows, 1.0)
    with pytest.raises(ValueError, match="'second' cannot be released"):
        spending.sums("second", 0.31, rows, 1.0)
    assert spending.spent == {"first": pytest.approx(0.7)}


@pytest.mark.parametrize("seed", range(10))
def test_a_person_moves_a_sum_by_its_bound_at_most(seed, monkeypatch):
    monkeypatch.setattr(budget, "_noised", lambda _, steps: steps)
    rng = np.random.default_rng(seed)
    own = int(rng.choice([1, 7, 300]))
    persons = np.append(rng.integers(1, 9, 40), np.zeros(own, int))
    rows, by = (rng.normal(size=(len(persons), width)) for width in (5, 3))
    rows[40:], by[40:] = 1e9 * rng.normal(size=5), 1e9 * rng.normal(size=3)
    found = [
        Budget(1.0, 1e-6, n, persons[:n]).sums("x", 0.5, rows[:n], 2.0, by[:n]).values
        for n in (40, len(persons))
    ]
    assert np.linalg.norm(found[1] - found[0]) == pytest.approx(2.0, rel=1e-5)


def test_a_person_is_set_aside_whole():
    persons = np.repeat(np.arange(200), 3)
    drawn = Budget(1.0, 1e-6, 600, persons).draw(0.5).reshape(200, 3)
    assert (drawn == drawn[:, :1]).all() and 50 < drawn[:, 0].sum() < 150


def test_a_name_that_one_person_holds_passes_less_often_than_delta(seeded_noise):
    labels = np.array(["ill"] * 500 + ["well"] * 500 + ["Ada"])
    passed = [
        "Ada" in names.named_classes(Budget(0.01, 0.3, 1001, None), labels).names
        for _ in range(600)
    ]
    assert 0.03 < np.mean(passed) < 0.3 * 2 / names.LOOKS


def test_a_second_look_finds_small_classes(seeded_noise):
    labels = np.repeat([f"class {at}" for at in range(20)], 30)
    found = names.named_classes(Budget(budget.rho_of(3, 5e-6), 5e-6, 600, None), labels)
    assert len(found.names) == 20 and np.abs(found.counts - 30).max() < 12


def test_scales_are_found_for_columns_of_any_size(seeded_noise):
    rng = np.random.default_rng(0)
    centres, spreads = np.array([[1e-9, 1e-10], [37, 0.4], [2010, 3], [-5e8, 1e8], [0, 1e4]]).T
    rows = centres + spreads * rng.normal(size=(2000, 5))
    unit, centre, weight = noisy_scales(Budget(0.2, 1e-6, 2000, None), rows, 2000, None)
    features = (np.arcsinh(rows / unit) - centre) * weight
    assert np.abs(features.mean(axis=0)).max() < 0.3
    # The columns' sizes differ by 1e18. Under noise, a scale is found to within a factor of two.
    assert np.abs(np.log2(features.std(axis=0))).max() < 1


def test_shrinking_pools_noise_and_keeps_signal():
    rng = np.random.default_rng(0)
    noise, signal = rng.normal(size=(2, 2000))
    assert np.std(moments.shrunk(3 + noise, 1.0)) < 0.1
    assert np.std(moments.shrunk(signal + noise, 1.0) - signal) == pytest.approx(0.5**0.5, abs=0.05)
