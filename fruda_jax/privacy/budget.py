"""The only privacy mechanism: a sum of clipped rows, plus Gaussian noise.

OpenDP samples the noise and accounts for it. Costs are in zero-concentrated differential privacy
(Bun and Steinke 2016), whose rho adds up.
"""

import collections
import copy
import math
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

# The grid steps in one sensitivity. Sums are rounded to this grid, and the noise is integer.
GRID = 2**24
SLACK = 1.001  # a factor on the sensitivity, for that rounding and for floating-point error
# The most values in one sum, so that their rounding takes at most half of the slack.
MOST_VALUES = 2**26
# Further rows of one person are left out, so that rounding each row's share adds a known amount.
MOST_ROWS_A_PERSON = 100
PARALLEL_FROM = 4096  # the fewest draws that are made in threads; each takes 20 microseconds


class Noisy(NamedTuple):
    values: np.ndarray
    error: Any  # the noise's standard deviation: one for all values, or one for each

    def over(self, count: Any) -> "Noisy":
        return Noisy(self.values / count, self.error / count)


class Budget:
    """The privacy budget of a set of rows, through which their statistics are released.

    `persons` has the same value for all the rows of one person.
    """

    def __init__(self, rho: float, delta: float, rows: int, persons: np.ndarray | None) -> None:
        self.rho, self.delta = rho, delta  # this delta is only for the thresholds on names
        self.left, self.spent = 1.0, collections.defaultdict[str, float](float)  # shares of rho
        self.rows_a_unit = 1 if persons is None else MOST_ROWS_A_PERSON
        self._units = np.arange(rows) if persons is None else np.unique(persons, True, True)[2]
        self._weights = _weights(self._units)

    def error(self, share: float) -> float:
        """The noise's standard deviation for a sum of sensitivity 1, at this `share` of rho."""
        return SLACK / math.sqrt(2 * self.rho * share)

    def sums(
        self, name: str, share: float, rows: np.ndarray, bound: float, by: np.ndarray | None = None
    ) -> Noisy:
        """The noisy sum of the `rows`, each clipped to the L2 norm `bound`: (width,).

        With `by`, whose rows are clipped to the norm 1, it is the sum of the outer products: (by's
        width, width). A person's rows weigh 1 together, so either sum has the sensitivity `bound`.
        """
        rows = np.asarray(rows, float)
        factors = self._weights * _cut(rows, bound)
        if by is None:
            total = factors @ rows
        else:
            total = (by.T * (factors * _cut(np.asarray(by, float), 1.0))) @ rows
        return self._release(name, share, total, bound)

    def counts(self, name: str, share: float, cells: np.ndarray, size: int) -> Noisy:
        """The noisy count of rows in each of `size` cells. A negative cell is not counted."""
        total = np.bincount(cells.clip(-1) + 1, self._weights, size + 1)[1:]
        return self._release(name, share, total, 1.0)

    def draw(self, chance: float) -> np.ndarray:
        """A mask of the rows in a Poisson sample that takes each person with this `chance`.

        The randomness is the system's, and is not seeded.
        """
        return (_random().random(self._units.max(initial=0) + 1) < chance)[self._units]

    def weigh(self, factors: np.ndarray) -> None:
        """Multiplies each row's weight in all later sums by its factor, clipped to [0, 1].

        A factor may depend on its own row and on earlier releases, and on nothing else.
        """
        self._weights = self._weights * factors.clip(0, 1)

    def keep(self, rows: np.ndarray) -> None:
        """Restricts all later sums to these rows."""
        self._units, self._weights = self._units[rows], self._weights[rows]

    def set_aside(self, rows: np.ndarray) -> "Budget":
        """Moves the rows of a `draw` out of this budget, and returns a budget for them.

        No person is in both, so each budget may spend all that is left (parallel composition).
        """
        other = copy.copy(self)
        other.keep(rows)
        self.keep(~rows)
        return other

    def _release(self, name: str, share: float, total: np.ndarray, bound: float) -> Noisy:
        mechanism = _gaussian(GRID * self.error(share) * (1 + 1e-9))
        cost = mechanism.map(GRID * SLACK) / self.rho
        if cost > self.left or total.size > MOST_VALUES or not np.isfinite(total).all():
            raise ValueError(f"'{name}' cannot be released within the budget")
        self.left, self.spent[name] = self.left - cost, self.spent[name] + cost
        steps = _noised(mechanism, np.rint(total.ravel() / bound * GRID).astype(np.int64))
        return Noisy(steps.reshape(total.shape) * bound / GRID, bound * self.error(share))


def epsilon_of(rho: float, delta: float) -> float:
    from opendp.combinators import make_zCDP_to_approxDP

    return float(make_zCDP_to_approxDP(_gaussian(1.0)).map(math.sqrt(2 * rho)).epsilon(delta))


def rho_of(epsilon: float, delta: float) -> float:
    """The largest rho that keeps within this epsilon and delta."""
    low, high = 0.0, epsilon
    while high - low > 1e-4 * high:
        middle = (low + high) / 2
        low, high = (middle, high) if epsilon_of(middle, delta) <= epsilon else (low, middle)
    return low


def rounded_up(epsilon: float) -> float:
    return math.ceil(100 * epsilon) / 100


def _gaussian(scale: float) -> Any:
    """The discrete Gaussian mechanism (Canonne et al. 2020), free of floating-point holes."""
    from opendp.domains import atom_domain, vector_domain
    from opendp.measurements import make_gaussian
    from opendp.metrics import l2_distance
    from opendp.mod import enable_features

    enable_features("contrib")
    return make_gaussian(vector_domain(atom_domain(T="i64")), l2_distance(T=float), scale)


def _noised(mechanism: Any, steps: np.ndarray) -> np.ndarray:
    if len(steps) < PARALLEL_FROM:
        return np.array(mechanism(steps), float)
    with ThreadPoolExecutor(threads := min(8, os.cpu_count() or 1)) as pool:
        return np.concatenate([*pool.map(mechanism, np.array_split(steps, threads))], dtype=float)


def _random() -> np.random.Generator:
    return np.random.default_rng()  # never from `seed`, which other sites know


def _cut(rows: np.ndarray, bound: float) -> np.ndarray:
    return bound / np.sqrt(np.einsum("ij,ij->i", rows, rows)).clip(bound)


def _weights(units: np.ndarray) -> np.ndarray:
    """Each row's weight, such that the rows of one person weigh 1 together.

    Where a person has more than MOST_ROWS_A_PERSON rows, that many are chosen at random.
    """
    order = np.lexsort((_random().random(len(units)), units))
    ranks = np.empty(len(units), int)
    ranks[order] = np.arange(len(units)) - np.searchsorted(units[order], units[order])
    return (ranks < MOST_ROWS_A_PERSON) / np.bincount(units).clip(1, MOST_ROWS_A_PERSON)[units]
