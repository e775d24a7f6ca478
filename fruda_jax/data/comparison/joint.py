"""The joint statistics of the source's most telling columns, and how well a site fits them.

The score is the log likelihood of the site's means, standard deviations and correlations, under the
class prior that suits the site best. Real sites differ from their source, some slightly and some
much, so the size of the differences is integrated out. The differences are modelled as
heavy-tailed, so that one odd column does not decide.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fruda_jax.data.columns.scaling import scales_of, standardised
from fruda_jax.data.domain import FEWEST_SAMPLES

MOST_COLUMNS, MOST_CLASSES, FEWEST_ROWS = 24, 12, 2 * FEWEST_SAMPLES
LEVELS = (np.arange(64) + 0.5) / 64  # the quantiles that stand in for a column's values
# SIZES are how far a site's means may lie from the source's, in standard deviations. Its standard
# deviations and correlations move less, by the other two factors.
SIZES, OF_SPREADS, OF_CORRELATIONS = np.array([0.05, 0.12, 0.3, 0.75, 2.0, 5.0]), 0.5, 0.3
TAILS = 4.0  # the degrees of freedom of Student's t distribution
LEAST_VARIANCE = 0.01
# Two readings are alike if no column's mean moves by more than USUAL_OFFSET standard deviations, no
# standard deviation by more than the factor USUAL_RATIO, and no correlation by more than luck.
USUAL_OFFSET, USUAL_RATIO, BY_LUCK = 1.0, 1.3, 3.0  # the last is in standard errors


@dataclass(frozen=True)
class Joint:
    """The class prior, class means, variances and correlations of the source's telling columns.

    The moments are of the values after `scaling.standardised` with these `scales`.
    """

    names: list[str]
    scales: list[list[float]]  # (3, names)
    prior: list[float]
    means: list[list[float]]  # (classes, names)
    variances: list[float]
    correlations: list[float]  # above the diagonal, row by row. Empty where noise would drown them
    error: float  # the standard error of any one of these moments

    @classmethod
    def of_samples(cls, names: list[str], values: np.ndarray, labels: np.ndarray) -> "Joint":
        """Estimates the statistics from `values`: (samples, names), with NaN where missing."""
        scales = _scales(values)
        z, counts = standardised(values, scales), np.bincount(labels)
        largest = [c for c in np.argsort(-counts)[:MOST_CLASSES] if counts[c] >= FEWEST_ROWS]
        groups = [labels == label for label in largest] or [labels >= 0]
        centred = np.nan_to_num(z - np.nanmean(z, axis=0))
        means = np.nanmean(z, axis=0) + [centred[rows].mean(axis=0) for rows in groups]
        spreads = np.nanstd(z, axis=0)
        covariance = _correlations(z) * np.outer(spreads, spreads)
        prior = np.mean(groups, axis=1)
        return cls.of_moments(names, scales, prior, means, covariance, len(labels) ** -0.5)

    @classmethod
    def of_moments(
        cls,
        names: list[str],
        scales: np.ndarray,
        prior: np.ndarray,
        means: np.ndarray,
        covariance: np.ndarray,
        error: float,
    ) -> "Joint":
        """Builds the statistics from moments, rounded. Of many classes, the commonest are kept.

        `covariance` may be just the variances.
        """
        kept = np.argsort(-prior, kind="stable")[:MOST_CLASSES]
        variances, upper = covariance, np.zeros(0)
        if covariance.ndim == 2:
            spreads = np.sqrt((variances := np.diag(covariance)).clip(1e-9))
            upper = (covariance / np.outer(spreads, spreads))[np.triu_indices(len(names), 1)]
        parts = prior[kept] / prior[kept].sum(), means[kept], variances, upper.clip(-1, 1)
        rounded = [np.asarray(part, float).round(2).tolist() for part in parts]
        digits = [[float(f"{value:.7g}") for value in row] for row in scales]
        return cls(names, digits, *rounded, float(f"{error:.2g}"))  # type: ignore[call-arg]

    @property
    def is_sound(self) -> bool:
        """Whether the shapes and ranges are valid. The statistics may have come from a peer."""
        width, classes = len(self.names), len(self.prior)
        scales, means = (np.array(part, float) for part in (self.scales, self.means))
        return bool(
            0 < len({*self.names}) == width <= 8 * MOST_COLUMNS
            and 0 < classes <= MOST_CLASSES
            and (scales.shape, means.shape) == ((3, width), (classes, width))
            and len(self.variances) == width
            and len(self.correlations) in (0, width * (width - 1) // 2)
            and min(*self.prior, *self.variances, self.error)
            >= 0
            < min(sum(self.prior), *scales[0])
            and np.abs([0, *self.correlations]).max() <= 1
            and np.abs([*means.ravel(), *self.variances, *self.prior, self.error]).max() < 1e6
            and np.abs(scales).max() < 1e39
        )


class Arrangements(NamedTuple):
    """Rival ways to read a site, as (rivals, names): where each value is, and its sign."""

    places: np.ndarray
    signs: np.ndarray


class Scores(NamedTuple):
    log_likelihood: np.ndarray  # (rivals,)
    # (rivals, names): each column's misfit in mean and standard deviation, in standard deviations.
    misfit: np.ndarray
    # The misfit with correlations included, each term scaled by its usual difference between sites.
    joint_misfit: np.ndarray


class SiteFit:
    """Scores rival readings of a site's columns against the source's `Joint`.

    `values` is (samples, names), with NaN for a missing value. Constant columns are skipped.
    """

    def __init__(self, joint: Joint, values: np.ndarray) -> None:
        counts, scales = (~np.isnan(values)).sum(axis=0), np.array(joint.scales)
        values = np.where(counts >= FEWEST_SAMPLES, values, 0.0)
        self.is_used = np.nanmax(values, axis=0) > np.nanmin(values, axis=0)
        self._joint, self._rows = joint, np.median(counts.clip(1))
        self._error = np.hypot(joint.error, self._rows**-0.5)
        self._correlations = _correlations(standardised(values, _scales(values)))
        self._raw_means, self._raw_spreads = np.nanmean(values, axis=0), np.nanstd(values, axis=0)
        # Each column scaled as if it were any other: (sign, site's column, source's column).
        quantiles = np.nanquantile(values, LEVELS, axis=0, method="nearest")[..., None]
        z = standardised(np.stack([quantiles, -quantiles]), scales)
        self._means, self._variances = z.mean(axis=1), z.var(axis=1) + LEAST_VARIANCE
        as_read = np.diagonal(self._means[0])
        self._expected_means, self._covariances = _under_priors(joint, as_read, self.is_used)

    def scores(self, rivals: Arrangements) -> Scores:
        used = np.flatnonzero(self.is_used)
        places, signs = rivals.places[:, used], rivals.signs[:, used]
        at = (signs < 0).astype(int), places, used
        covariances = self._covariances[:, used[:, None], used]
        variances = np.diagonal(covariances, axis1=1, axis2=2)
        # (rivals, priors, names)
        shifts = (self._means[at][:, None] - self._expected_means[:, used]) / np.sqrt(variances)
        ratios = np.log(self._variances[at][:, None] / variances) / 2
        best = np.log1p(np.square(shifts / 0.5)).sum(axis=2).argmin(axis=1)
        shifts, ratios = (own[np.arange(len(best)), best] for own in (shifts, ratios))
        sizes = self._of_sizes(shifts, 1.0) + self._of_sizes(ratios, OF_SPREADS)
        total, squares = np.logaddexp.reduce(sizes), shifts**2 + (ratios / OF_SPREADS) ** 2

        if self._joint.correlations and len(used) > 1:
            first, second = np.triu_indices(len(used), 1)
            products = variances[:, first] * variances[:, second]
            expected = _straightened(covariances[:, first, second] / np.sqrt(products))
            here = _straightened(self._correlations)[places[:, first], places[:, second]]
            gaps = here * signs[:, first] * signs[:, second] - expected[best]
            # A column's correlations move together, so they are worth less than their number.
            worth = min(1.0, (6 / len(used)) ** 0.5)
            total = total + np.logaddexp.reduce(worth * self._of_sizes(gaps, OF_CORRELATIONS))
            is_of = (np.arange(len(used)) == first[:, None]) | (
                np.arange(len(used)) == second[:, None]
            )
            squares = squares + np.square(gaps / OF_CORRELATIONS) @ is_of * worth**2 / 2
        misfits = np.zeros((2, *rivals.places.shape))
        misfits[..., used] = np.hypot(shifts, ratios), np.sqrt(squares)
        return Scores(total, *misfits)

    def is_alike(self, rival: Arrangements) -> bool:
        """Whether the site looks the same in this one reading, but for offsets that any site has.

        That is so where columns play like parts, as one score for each class does. A reading may
        then win by luck, and would exchange the classes.
        """
        used = np.flatnonzero(self.is_used)
        places, signs = rival.places[0, used], rival.signs[0, used]
        offsets = np.abs(signs * self._raw_means[places] - self._raw_means[used])
        spreads, rival_spreads = self._raw_spreads[used], self._raw_spreads[places]
        correlations = self._correlations[np.ix_(places, places)] * np.outer(signs, signs)
        changes = np.abs(correlations - self._correlations[np.ix_(used, used)])
        return bool(
            (offsets <= USUAL_OFFSET * spreads).all()
            and (rival_spreads <= USUAL_RATIO * spreads).all()
            and (spreads <= USUAL_RATIO * rival_spreads).all()
            and changes.max() <= BY_LUCK * np.sqrt(2 / self._rows)
        )

    def _of_sizes(self, gaps: np.ndarray, share: float) -> np.ndarray:
        """The differences' log likelihood at each of the `SIZES`, of shape (sizes, rivals)."""
        scales = np.hypot(self._error, share * SIZES).astype(np.float32)[:, None]
        squares = np.square(gaps.astype(np.float32) / scales[..., None]) / np.float32(TAILS)
        return -(TAILS + 1) / 2 * np.log1p(squares).sum(axis=2) - gaps.shape[1] * np.log(scales)


def _under_priors(
    joint: Joint, as_read: np.ndarray, is_used: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The expected means and covariances under each of several class priors.

    These are the source's prior, priors that lean to one class, and the prior that best explains
    the site's means `as_read`.
    """
    own, means, width = np.array(joint.prior), np.array(joint.means), len(joint.names)
    own, spreads, correlations = own / own.sum(), np.sqrt(joint.variances), np.zeros((width, width))
    correlations[np.triu_indices(width, 1)] = joint.correlations or 0
    total = (correlations + correlations.T + np.eye(width)) * np.outer(spreads, spreads)
    leans = [own + step * (np.eye(len(own)) - own) for step in (0.2, 0.5, 0.9)]
    priors = np.vstack([own, *leans, _nearest_prior((means - as_read)[:, is_used], own)])
    offsets = means - (priors @ means)[:, None]
    between = np.einsum("pc,pcj,pck->pjk", priors, offsets, offsets)
    found = total - between[0] + between
    diagonal = np.arange(width)
    found[:, diagonal, diagonal] = found[:, diagonal, diagonal].clip(0) + LEAST_VARIANCE
    return priors @ means, found


def _nearest_prior(offsets: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """The class prior that minimises the norm of the mean offset, by exponentiated gradient."""
    gram = offsets @ offsets.T
    for _ in range(200):
        prior = prior * np.exp(-gram @ prior / (gram.max(initial=0) + 1e-9))
        prior /= prior.sum()
    return prior


def _straightened(correlations: np.ndarray) -> np.ndarray:
    """Fisher's z-transform of correlations, which are shrunk first so that it stays finite."""
    return np.arctanh(0.9 * correlations.clip(-1, 1))


def _scales(values: np.ndarray) -> np.ndarray:
    return np.hstack([scales_of(own[~np.isnan(own), None]) for own in values.T])


def _correlations(z: np.ndarray) -> np.ndarray:
    """The columns' correlation matrix, with each entry over the rows that have both values."""
    is_known, centred = 1.0 - np.isnan(z), np.nan_to_num(z - np.nanmean(z, axis=0))
    squares = np.square(centred).T @ is_known
    return centred.T @ centred / np.sqrt(squares * squares.T + 1e-12)
