"""A regressor's hop. The moves cure an instrument, and harm where the labels really differ.

Other samples, with other labels, move the columns along the directions in which samples vary
anyway. Another instrument also moves them where no sample goes. So the moves count as far as the
means lie apart by Mahalanobis's distance.
"""

from collections.abc import Sequence

import numpy as np

from fruda_jax.algorithms.alignment import moves
from fruda_jax.algorithms.alignment.profile import Profile
from fruda_jax.algorithms.padding import Padded
from fruda_jax.models.network import Tree, weighted_mean

# benchmarks/accuracy/regression.py measures these, with every domain in turn as the source.
EVEN_SHIFT, STEEPNESS = 3.0, 1.5  # at this shift, no change weighs as much as the moves together
FAINTEST = 1e-3  # of a column's variance: the least that a direction's counts as


def shift(source: Profile, here: Profile, noise: float = 0.0) -> float:
    """The means' squared distance along each direction, in its variances; and the mean of those.

    The directions are the site's own, unless the collaborator knows more of them, without noise.
    """
    knows_more = np.count_nonzero(source.spectrum) > np.count_nonzero(here.spectrum)
    guide = source if knows_more and not noise else here
    offset = np.asarray(here.means[0] - source.means[0], float)
    is_known = np.asarray(guide.spectrum) > 0
    squares = np.square(offset @ guide.directions)[is_known]
    variances, sizes = np.asarray(guide.spectrum, float)[is_known], np.ones(len(squares))
    if others := len(offset) - len(squares):  # which count as one
        squares = np.append(squares, offset @ offset - squares.sum())
        variances = np.append(variances, max(0.0, guide.variances.sum() - variances.sum()))
        sizes = np.append(sizes, others)
    return float(np.mean((squares - sizes * noise**2).clip(0) / (variances + FAINTEST)))


def weight_of_moves(found: float) -> float:
    return float(found**STEEPNESS / (found**STEEPNESS + EVEN_SHIFT**STEEPNESS))


def weights(names: Sequence[str], found: float) -> dict[str, float]:
    """Each of these moves' weight, at the shift that was `found`."""
    others = [name for name in names if name != "unchanged"]
    weight = weight_of_moves(found) if others and "unchanged" in names else float(bool(others))
    return {"unchanged": 1 - weight} | {name: weight / len(others) for name in others}


def moved(
    classifier: Tree, source: Profile, target: Padded, move_weights: dict[str, float]
) -> Tree:
    """The first layer is linear in a move, so the mean of the models is that of the moves."""
    each = [
        moves.named(name)(source, target, source.prior).before(classifier) for name in move_weights
    ]
    return weighted_mean([*move_weights.values()], each) | {"label": classifier["label"]}


def steadied(classifier: Tree, mean: float, spread: float, weight: float, at_source: float) -> Tree:
    """Scores that spread more than the source's hold the instrument's noise, and are drawn in."""
    gain = np.float32(max(1.0, spread / np.sqrt(max(1 - at_source**2, 0.1))) ** -weight)
    bias = np.float32(gain * classifier["bias"] + (1 - gain) * mean)
    found = classifier | {"kernel": gain * classifier["kernel"], "bias": bias}
    if hidden := classifier.get("hidden"):
        found["hidden"] = hidden | {"out": gain * hidden["out"]}
    return found
