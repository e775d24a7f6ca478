"""A regressor's hop: a weighted mean of the moves and the unchanged model.

The moves correct for another instrument, but harm where the labels really differ. Other samples,
with other labels, shift the columns along the directions in which samples vary anyway. Another
instrument also shifts them in directions where samples hardly vary. So the moves' weight grows with
the Mahalanobis distance between the two sites' means.
"""

from collections.abc import Sequence

import numpy as np

from fruda_jax.algorithms.alignment import moves
from fruda_jax.algorithms.alignment.profile import Profile
from fruda_jax.algorithms.padding import Padded
from fruda_jax.models.network import Tree, weighted_mean

# The shift at which `unchanged` weighs as much as the other moves together, and the exponent of
# their odds. benchmarks/accuracy/regression.py measures both, with each domain as the source.
EVEN_SHIFT, STEEPNESS = 3.0, 1.5
FAINTEST = 1e-3  # a floor added to each direction's variance, as a share of a column's


def shift(source: Profile, here: Profile, noise: float = 0.0) -> float:
    """Returns the squared Mahalanobis distance between two sites' means, averaged over directions.

    The principal directions are those of `here`, unless the collaborator's profile has more of them
    and is free of noise.
    """
    knows_more = np.count_nonzero(source.spectrum) > np.count_nonzero(here.spectrum)
    guide = source if knows_more and not noise else here
    offset = np.asarray(here.means[0] - source.means[0], float)
    is_known = np.asarray(guide.spectrum) > 0
    squares = np.square(offset @ guide.directions)[is_known]
    variances, sizes = np.asarray(guide.spectrum, float)[is_known], np.ones(len(squares))
    if others := len(offset) - len(squares):  # the remaining directions count as one
        squares = np.append(squares, offset @ offset - squares.sum())
        variances = np.append(variances, max(0.0, guide.variances.sum() - variances.sum()))
        sizes = np.append(sizes, others)
    return float(np.mean((squares - sizes * noise**2).clip(0) / (variances + FAINTEST)))


def weight_of_moves(found: float) -> float:
    return float(found**STEEPNESS / (found**STEEPNESS + EVEN_SHIFT**STEEPNESS))


def weights(names: Sequence[str], found: float) -> dict[str, float]:
    """Returns the weight of each named move, given the `shift` that was `found`."""
    others = [name for name in names if name != "unchanged"]
    weight = weight_of_moves(found) if others and "unchanged" in names else float(bool(others))
    return {"unchanged": 1 - weight} | {name: weight / len(others) for name in others}


def moved(
    classifier: Tree, source: Profile, target: Padded, move_weights: dict[str, float]
) -> Tree:
    """Returns the regressor with the weighted mean of the moves folded into it.

    The first layer is linear in a move, so averaging the moved models' weights averages the moves.
    """
    each = [
        moves.named(name)(source, target, source.prior).before(classifier) for name in move_weights
    ]
    return weighted_mean([*move_weights.values()], each) | {"label": classifier["label"]}


def steadied(classifier: Tree, mean: float, spread: float, weight: float, at_source: float) -> Tree:
    """Shrinks a regressor's scores towards their mean, if they vary more than at the source.

    The excess is taken to be the instrument's noise. `spread` is the scores' standard deviation
    here, `weight` is the moves' weight, and `at_source` is the model's error at the source.
    """
    gain = np.float32(max(1.0, spread / np.sqrt(max(1 - at_source**2, 0.1))) ** -weight)
    bias = np.float32(gain * classifier["bias"] + (1 - gain) * mean)
    found = classifier | {"kernel": gain * classifier["kernel"], "bias": bias}
    if hidden := classifier.get("hidden"):
        found["hidden"] = hidden | {"out": gain * hidden["out"]}
    return found
