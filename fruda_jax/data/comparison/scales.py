"""Tests whether a site's numbers are the source's on another scale, under some class prior."""

import re
from typing import NamedTuple

import numpy as np

from fruda_jax.data.classes import name_key
from fruda_jax.data.comparison.reference import LEVELS

DECILES = np.linspace(0.1, 0.9, 9)
# How far values reach past an outer decile, as a multiple of the step from the quantile before it.
# This is as for a Gaussian.
TAIL = 1.2


class Conversion(NamedTuple):
    """An affine conversion from the site's numbers to the source's."""

    scale: float
    offset: float = 0.0
    units: tuple[str, str] = ("", "")
    quantity: str = ""  # a pattern for the headings of what is measured in these units

    def inverse(self) -> "Conversion":
        scale, offset = 1 / self.scale, -self.offset / self.scale
        return Conversion(scale, offset, (self.units[1], self.units[0]), self.quantity)

    def is_named_in(self, heading: str) -> bool:
        return bool(self.quantity and re.search(self.quantity, name_key(heading)))

    @property
    def is_drastic(self) -> bool:
        """Whether the conversion is too large to pass for a difference between populations."""
        return max(self.scale, 1 / self.scale) >= 10 or bool(self.offset)


_ONE_WAY = (
    *(Conversion(10.0**power) for power in (1, 2, 3, 6, 9)),
    Conversion(18.016, 0, ("mmol/L", "mg/dL"), r"glu|sugar"),
    Conversion(38.67, 0, ("mmol/L", "mg/dL"), r"chol|ldl|hdl"),
    Conversion(88.57, 0, ("mmol/L", "mg/dL"), r"trig"),
    Conversion(88.42, 0, ("mg/dL", "\u00b5mol/L"), r"crea"),
    Conversion(17.1, 0, ("mg/dL", "\u00b5mol/L"), r"bili"),
    Conversion(2.2046, 0, ("kg", "lb"), r"weight|mass"),
    Conversion(2.54, 0, ("inches", "cm"), r"height|length|waist"),
    Conversion(7.5006, 0, ("kPa", "mmHg"), r"pressure|bp|pa?c?o2"),
    Conversion(1.8, 32, ("\u00b0C", "\u00b0F"), r"temp"),
    Conversion(1, 273.15, ("\u00b0C", "K"), r"temp"),
    Conversion(12, 0, ("years", "months"), r"\bage|_age|tenure|duration"),
    Conversion(365.25, 0, ("years", "days"), r"\bage|_age|tenure|duration"),
    Conversion(60, 0, ("minutes", "seconds"), r"time|duration"),
)
CONVERSIONS = (*_ONE_WAY, *(conversion.inverse() for conversion in _ONE_WAY))


def _shares_below(quantiles: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Each class's cumulative distribution function at `points`, of shape (points, classes)."""
    first, last = quantiles[:, :1], quantiles[:, -1:]
    reach = TAIL * np.maximum(np.diff(quantiles), np.ptp(quantiles, axis=1, keepdims=True) / 8)
    knots = np.hstack([first - reach[:, :1], quantiles, last + reach[:, -1:]])
    return np.stack([np.interp(points, own, [0, *LEVELS, 1]) for own in knots], axis=1)


class Fit:
    """The fit of a site's values to the source's quantiles for each class.

    Distances are Kolmogorov's, evaluated at the site's deciles, so they run from 0 to 0.9.
    """

    def __init__(
        self, quantiles: list[list[float]], values: np.ndarray, slack: float = 0.0
    ) -> None:
        """`slack` is a relative tolerance on positive values, for classes that hardly vary."""
        self._quantiles = np.array(quantiles) * np.linspace(1 - slack, 1 + slack, len(LEVELS))
        self.deciles = np.quantile(values, DECILES)
        # Values that tie span several deciles, and any of those will do.
        ties = np.isclose(self.deciles, self.deciles[:, None], slack, 0)
        self._least, self._most = (
            np.where(ties, DECILES, 1).min(axis=1),
            (ties * DECILES).max(axis=1),
        )
        self.tolerance = 0.12 + 1 / np.sqrt(len(values))

    def apartness(self) -> float:
        """A quick lower bound on the distance to any mixture of the classes."""
        shares = _shares_below(self._quantiles, self.deciles)
        return self._gap(shares.min(axis=1), shares.max(axis=1))

    def _gap(self, least: np.ndarray, most: np.ndarray) -> float:
        return float(np.maximum(least - self._most, self._least - most).max().clip(0))

    def distance(self, conversion: Conversion) -> float:
        """The distance from the converted values to the mixture of classes that fits them best."""
        from scipy.optimize import nnls

        shares = _shares_below(self._quantiles, self.deciles * conversion.scale + conversion.offset)
        heavy = np.full((1, shares.shape[1]), 10.0)  # the prior sums to 1
        prior = nnls(np.vstack([shares, heavy]), np.append(DECILES, 10.0))[0]
        below = shares @ prior / prior.sum()
        return self._gap(below, below)

    def outside(self, conversion: Conversion) -> float:
        """The share of the converted values that no class comes near."""
        shares = _shares_below(self._quantiles, self.deciles * conversion.scale + conversion.offset)
        return float(((shares == 0) | (shares == 1)).all(axis=1).mean())

    def fits(self, conversion: Conversion) -> bool:
        return self.distance(conversion) <= self.tolerance

    def rough_scale(self) -> float:
        """The factor that takes the site's median to the geometric mean of the classes' medians.

        All of these medians must have the same sign.
        """
        return float(np.exp(np.log(self._quantiles[:, 2] / self.deciles[4]).mean()))

    def best_scale(self) -> Conversion:
        scales = self.rough_scale() * 1.05 ** np.array(sorted(range(-14, 15), key=abs))
        return min((Conversion(float(f"{scale:.3g}")) for scale in scales), key=self.distance)
