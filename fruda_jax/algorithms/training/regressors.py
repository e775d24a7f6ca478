"""The regressor of a labelled site: linear or with a hidden layer, as cross-validation decides."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from fruda_jax.algorithms.padding import Padded, pad_rows
from fruda_jax.algorithms.training import cross_validation, lbfgs
from fruda_jax.data.continuous import fenced
from fruda_jax.models.label_scale import LabelScale
from fruda_jax.models.network import Tree, classify
from fruda_jax.runtime.jit import brief_jit

# The folds' networks are also the model's ensemble, so each adds to its size.
FOLDS = 4
MOST_VALIDATED, MOST_VALUES = 2**14, 2**21  # the most samples, and cells, that are validated
# Ridge penalties, as shares of the total variance. Spectra need the smallest.
RIDGES = 10.0 ** np.arange(0, -9.1, -0.5)
# A strong and a weak penalty, for noisy and for clean labels. Cross-validation chooses.
HIDDEN_PENALTIES, HIDDEN_STEPS = (3.0, 0.5), 200
# An error within this multiple of the least is as good. The strongest such penalty carries over
# best.
AS_GOOD = 1.03
# A fit to unbent columns, or to unbent skewed labels, must cut the error to this share, as outliers
# harm untransformed values more.
CLEAR_GAIN = 0.85
SKEWED = 0.55  # labels are skewed if at least this share lies below their mean
# A row is an outlier beyond this multiple of the 90th percentile of the distances from the median.
WILD = 5.0


class Regressor(NamedTuple):
    classifier: Tree  # with its LabelScale
    is_straight: bool  # whether it takes the columns without their arcsinh transform
    held_out: np.ndarray  # scores of the first samples, each from a fit that had not seen it


def best_regressor(
    rng: np.random.Generator,
    bent: np.ndarray,
    straight: np.ndarray,
    labels: np.ndarray,
    groups: np.ndarray | None = None,
    weights: np.ndarray | None = None,
) -> Regressor:
    """Chooses a regressor by cross-validation, with its scales of columns and labels.

    `bent` and `straight` are the same features with and without the arcsinh transform, in random
    order. Samples of one group stay in one fold. Any `weights` have the mean 1.
    """
    width, weights = bent.shape[1], np.ones(len(labels)) if weights is None else weights
    count = min(len(labels), MOST_VALIDATED, max(2048, MOST_VALUES // width))
    folds = cross_validation.folds_of(np.zeros(count, int), groups, FOLDS)
    scales = label_scales(labels)
    goals = np.stack([fenced(scale.scores(labels)) for scale in scales], axis=1)
    is_usual = usual_rows(straight)
    usual_weights = (is_usual * weights)[:count]

    def error(at: int, held_out: np.ndarray) -> float:
        misses = scales[at].values(held_out) - scales[at].values(goals[:count, at])
        return float(np.sqrt(_mean(np.square(misses), usual_weights)))

    trials = []  # each trial's error with its handicap, and what it takes to fit it
    for is_straight, features in enumerate([bent, straight]):
        used = (is_usual | (not is_straight)) * weights
        found = _held_out_ridges(features[:count], goals[:count], folds, used[:count])
        for at in range(len(scales)):
            ridge = _strongest([error(at, held_out) for held_out in found[..., at]])
            handicap = 1 / CLEAR_GAIN if is_straight or at else 1
            held_out = found[ridge, :, at]
            trials.append((handicap * error(at, held_out), is_straight, at, ridge, held_out))
    least, is_straight, at, ridge, held_out = min(trials, key=lambda trial: trial[0])

    if width <= cross_validation.WIDEST_FOR_HIDDEN and count >= 10 * FOLDS:
        rivals = _hidden_layers(rng, bent[:count], goals[:count, 0], folds, weights[:count])
        rival, its_scores = rivals[_strongest([error(0, scores) for _, scores in rivals])]
        if error(0, its_scores) * AS_GOOD < least:
            scale = validated(scales[0], its_scores, goals[:count, 0], usual_weights)
            return Regressor(scale.into(rival), False, its_scores)
    features, used = (straight, is_usual * weights) if is_straight else (bent, weights)
    kernels, biases = ridges(features, goals[:, at : at + 1], used, RIDGES[ridge : ridge + 1])
    classifier = {"kernel": np.float32(kernels[0]), "bias": np.float32(biases[0])}
    scale = validated(scales[at], held_out, goals[:count, at], usual_weights)
    return Regressor(scale.into(classifier), bool(is_straight), held_out)


def label_scales(labels: np.ndarray) -> list[LabelScale]:
    """Returns the scales to try for these labels, the likelier first.

    An arcsinh scale comes before the linear one where the labels are skewed and none is negative.
    """
    usual = fenced(labels)
    scales = [LabelScale.straight(usual.mean(), usual.std())]
    if labels.min() >= 0 and np.mean(usual < usual.mean()) >= SKEWED:
        unit = np.exp(np.log(labels[labels > 0]).mean())
        tamed = fenced(np.arcsinh(labels / unit))
        scales.insert(0, LabelScale(0.0, unit, tamed.mean(), tamed.std()))
        usual = unit * np.sinh(tamed)
    return [scale.bounded(max(usual.min(), labels.min()), usual.max()) for scale in scales]


def usual_rows(features: np.ndarray) -> np.ndarray:
    """Returns a mask of the rows with no extreme value, which could decide a mean or linear fit."""
    distances = np.linalg.norm(features - np.median(features, axis=0), axis=1)
    return distances <= WILD * (np.quantile(distances, 0.9) or np.inf)


def scores_of(classifier: Tree, features: np.ndarray) -> np.ndarray:
    return classify(classifier, np.asarray(features, float), np)[:, 0]


def _strongest(errors: list[float]) -> int:
    return int(np.argmax(np.array(errors) <= AS_GOOD * min(errors)))


def _mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Returns the weighted mean of the rows. A row of weight 0 is left out, whatever it holds."""
    return np.average(values[weights > 0], axis=0, weights=weights[weights > 0])


def validated(
    scale: LabelScale, held_out: np.ndarray, goals: np.ndarray, weights: np.ndarray
) -> LabelScale:
    """Returns the scale with the error and smearing factor (`lift`) of these held-out scores."""
    error = np.sqrt(_mean(np.square(held_out - goals), weights))
    lift = _mean(np.cosh(scale.spread * (held_out - goals).clip(-3, 3)), weights)
    return scale._replace(error=error, lift=lift)


def ridges(
    features: np.ndarray, goals: np.ndarray, weights: np.ndarray, penalties: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fits a ridge regression for each penalty: kernels (penalties, width, goals), and biases.

    All come from one eigendecomposition, of the smaller of the two Gram matrices.
    """
    mean, offset, used = _mean(features, weights), _mean(goals, weights), weights > 0
    roots = np.sqrt(weights[used])[:, None]
    x, y = (features[used] - mean) * roots, (goals[used] - offset) * roots
    is_wide = x.shape[1] > len(x)
    values, vectors = np.linalg.eigh(x @ x.T if is_wide else x.T @ x)
    along = vectors.T @ (y if is_wide else x.T @ y)
    total = values.sum() + 1e-12
    kernels = vectors @ (along / (values.clip(0) + total * penalties[:, None])[..., None])
    kernels = x.T @ kernels if is_wide else kernels
    return kernels, offset - mean @ kernels


def _held_out_ridges(
    features: np.ndarray, goals: np.ndarray, folds: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Returns the held-out predictions for each of RIDGES, as (ridges, samples, goals)."""
    found = np.zeros((len(RIDGES), *goals.shape))
    for fold in np.unique(folds):
        if (seen := weights * (folds != fold)).any():
            kernels, biases = ridges(features, goals, seen, RIDGES)
            found[:, folds == fold] = features[folds == fold] @ kernels + biases[:, None]
    return found


def _hidden_layers(
    rng: np.random.Generator,
    features: np.ndarray,
    goals: np.ndarray,
    folds: np.ndarray,
    weights: np.ndarray,
) -> list[tuple[Tree, np.ndarray]]:
    """Returns, for each penalty, the folds' networks joined as one layer, and the held-out scores.

    The networks' mean is steadier than one fit to all samples. There is no linear part, as it would
    carry an outlier or a drifted column straight to the prediction.
    """
    samples, width = Padded.of(features), features.shape[1]
    blank = {"kernel": np.zeros((width, 1), np.float32)}
    fits = [
        {"bias": np.zeros(1, np.float32), "hidden": cross_validation.first_hidden(rng, width, 1)}
        for _ in range(FOLDS)
    ]
    found = []
    for penalty in HIDDEN_PENALTIES:
        held_out = np.empty(len(goals))
        for fold in range(FOLDS):
            data = (
                pad_rows(each, len(samples.real)) for each in (goals, weights * (folds != fold))
            )
            fits[fold] = jax.device_get(_fit(fits[fold], samples, *data, penalty))
            held_out[folds == fold] = scores_of(fits[fold] | blank, features[folds == fold])
        layers = [fit["hidden"] for fit in fits]
        hidden = {
            "kernel": np.hstack([layer["kernel"] for layer in layers]),
            "bias": np.hstack([layer["bias"] for layer in layers]),
            "out": np.vstack([layer["out"] for layer in layers]) / FOLDS,
        }
        bias = np.mean([fit["bias"] for fit in fits], axis=0)
        found.append((blank | {"bias": bias, "hidden": hidden}, held_out))
    return found


@brief_jit
def _fit(start: Tree, samples: Padded, goals: jax.Array, seen: jax.Array, penalty: float) -> Tree:
    """Fits a network by Charbonnier's loss: squared for small residuals, linear for large ones."""
    flat, unravel = ravel_pytree(start)
    shares = jax.tree.map(lambda w: jnp.full_like(w, w.ndim > 1 or lbfgs.BIAS_SHARE), start)
    ridge = penalty * ravel_pytree(shares)[0]

    def loss(weights: jax.Array) -> jax.Array:
        tree = unravel(weights)
        units = jnp.tanh(samples.features @ tree["hidden"]["kernel"] + tree["hidden"]["bias"])
        misses = (units @ tree["hidden"]["out"] + tree["bias"])[:, 0] - goals
        return (seen @ (jnp.sqrt(1 + misses**2) - 1) + ridge @ weights**2 / 2) / seen.sum()

    return unravel(lbfgs.minimise(loss, flat, HIDDEN_STEPS))
