"""A regressor's hop. The moves cure an instrument, and harm where the labels really differ.

Other samples, with other labels, move the columns along the directions in which samples vary
anyway. Another instrument also moves them where no sample goes. So the moves count as far as the
means lie apart by Mahalanobis's distance.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from fruda_jax.algorithms import estimating, moves
from fruda_jax.algorithms.pool import Pool
from fruda_jax.algorithms.profile import Profile
from fruda_jax.models.network import Tree

# benchmarks/regression.py measures these, with every domain in turn as the source.
EVEN_SHIFT, STEEPNESS = 3.0, 1.5  # at this shift, no change has as much say as the moves together
FAINTEST = 1e-3  # of a column's variance: the least that a direction's counts as
# The squared error abroad: times that at home, and for the moves' say and the scores' mean.
ABROAD, BY_MOVING, BY_OFFSET = 1.8, 0.2, 0.8
NO_TRUST_LOSS = 0.3  # of the labels' spread, beyond the error at a site like the source


class Standard(NamedTuple):
    """Of the labelled site that a model stems from."""

    error: float
    trust: float


def shift(home: Profile, here: Profile, noise: float = 0.0) -> float:
    """The means' squared distance along each direction, in its variances; and the mean of those.

    The directions are the site's own, unless the collaborator knows more of them, without noise.
    """
    knows_more = np.count_nonzero(home.spectrum) > np.count_nonzero(here.spectrum)
    guide = home if knows_more and not noise else here
    offset = np.asarray(here.means[0] - home.means[0], float)
    is_known = np.asarray(guide.spectrum) > 0
    squares = np.square(offset @ guide.directions)[is_known]
    variances, sizes = np.asarray(guide.spectrum, float)[is_known], np.ones(len(squares))
    if others := len(offset) - len(squares):  # which count as one
        squares = np.append(squares, offset @ offset - squares.sum())
        variances = np.append(variances, max(0.0, guide.variances.sum() - variances.sum()))
        sizes = np.append(sizes, others)
    return float(np.mean((squares - sizes * noise**2).clip(0) / (variances + FAINTEST)))


def say_of_moves(found: float) -> float:
    return float(found**STEEPNESS / (found**STEEPNESS + EVEN_SHIFT**STEEPNESS))


def weights(names: Sequence[str], found: float) -> dict[str, float]:
    """Each of these moves' say, at the shift that was `found`."""
    others = [name for name in names if name != "unchanged"]
    say = say_of_moves(found) if others and "unchanged" in names else float(bool(others))
    return {"unchanged": 1 - say} | {name: say / len(others) for name in others}


def moved(classifier: Tree, home: Profile, pool: Pool, says: dict[str, float]) -> Tree:
    """The first layer is linear in a move, so the mean of the models is that of the moves."""
    each = [moves.named(name)(home, pool, home.mix).before(classifier) for name in says]
    mean = jax.tree.map(
        lambda *parts: np.tensordot([*says.values()], parts, 1).astype(np.float32), *each
    )
    return mean | {"label": classifier["label"]}


def steadied(classifier: Tree, mean: float, spread: float, say: float, at_home: float) -> Tree:
    """Scores that spread more than at home hold the instrument's noise, and are drawn in."""
    gain = np.float32(max(1.0, spread / np.sqrt(max(1 - at_home**2, 0.1))) ** -say)
    bias = np.float32(gain * classifier["bias"] + (1 - gain) * mean)
    found = classifier | {"kernel": gain * classifier["kernel"], "bias": bias}
    if hidden := classifier.get("hidden"):
        found["hidden"] = hidden | {"out": gain * hidden["out"]}
    return found


def expected_error(
    given: float, is_relayed: bool, shift: float, offset: float, lost: float
) -> float:
    """Of the scores. `given` is the collaborator's, and `lost` the share of their variance that
    faults in the site's data take away.

    The labels may differ in ways that no column shows, hence `ABROAD`. A move may also have taken
    a real change for the instrument's. A relay adds to the errors of a model that is a guess.
    """
    added = np.sqrt(BY_MOVING * say_of_moves(shift) + BY_OFFSET * min(offset**2, 4.0) + lost)
    return float(given + added if is_relayed else np.hypot(ABROAD**0.5 * given, added))


def trust_at_home(error: float, count: float) -> float:
    """Low unless the explained variance is clearly more than luck gives."""
    return float(np.clip(4 * (1 - error**2 - estimating.Z / count**0.5), 0, 1))


def trust(error: float, home: Standard) -> float:
    """It falls with the loss against a site like the source, and as the model nears guessing."""
    loss = error - ABROAD**0.5 * home.error
    return float(np.clip(min(1 - loss / NO_TRUST_LOSS, 4 * (1 - error**2)), 0, home.trust))
