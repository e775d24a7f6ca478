"""A regressor's expected error, and the trust in it.

Errors are in units of the labels' standard deviation.
"""

from typing import NamedTuple

import numpy as np

from fruda_jax.algorithms.alignment.blend import weight_of_moves
from fruda_jax.runtime.intervals import Z_90

# The squared error at a target is a sum with these coefficients: of the source's squared error, of
# the moves' weight, and of the squared mean score. With them the range holds about nine labels in
# ten, in benchmarks/accuracy/regression.py.
AT_TARGET, BY_MOVING, BY_OFFSET = 1.8, 0.2, 0.8
OF_MOVED = 2.0  # caps the moves' term at this multiple of `ErrorIndicators.moved`
# Trust is 0 where the error exceeds that at a site like the source by this much.
NO_TRUST_LOSS = 0.3


class SourceError(NamedTuple):
    """The error and trust at the labelled site that a model stems from."""

    error: float
    trust: float


class ErrorIndicators(NamedTuple):
    shift: float  # of the columns' means, as `blend.shift` measures it
    offset: float  # the mean score, which is 0 at the source
    lost: float = 0.0  # the share of the scores' variance that faults in the data take away
    moved: float = 1.0  # the mean square of what the moves have changed in the scores


def expected(given: float, is_chained: bool, seen: ErrorIndicators) -> float:
    """Returns the error to expect at the target, where `given` is the collaborator's error.

    In a chain, `given` is itself an estimate, and the errors add up. The labels may differ in ways
    that no column shows, hence `AT_TARGET`. A move may also have taken a real change for the
    instrument's, but that error is bounded by how much the move has changed the scores.
    """
    by_moving = min(BY_MOVING * weight_of_moves(seen.shift), OF_MOVED * seen.moved)
    added = np.sqrt(by_moving + BY_OFFSET * min(seen.offset**2, 4.0) + seen.lost)
    return float(given + added if is_chained else np.hypot(AT_TARGET**0.5 * given, added))


def trust_at_source(error: float, count: float) -> float:
    """Returns the trust in a source's regressor: low unless its R squared clearly beats chance."""
    return float(np.clip(4 * (1 - error**2 - Z_90 / count**0.5), 0, 1))


def trust(error: float, source: SourceError) -> float:
    """Returns the trust in a regressor with this expected error, at most that in its source.

    Trust falls as the error exceeds that at a site like the source, and as it nears the error of
    predicting the mean.
    """
    loss = error - AT_TARGET**0.5 * source.error
    return float(np.clip(min(1 - loss / NO_TRUST_LOSS, 4 * (1 - error**2)), 0, source.trust))
