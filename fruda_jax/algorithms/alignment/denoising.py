"""Takes most of a packet's noise out again, at the site that receives it.

Class means differ along the directions in which samples vary, and noise falls in all alike. So the
site's own principal directions tell the two apart, which costs the sender no privacy.
"""

import jax.numpy as jnp

from fruda_jax.algorithms.alignment.profile import Profile
from fruda_jax.algorithms.padding import Padded
from fruda_jax.models.network import Tree
from fruda_jax.runtime.jit import brief_jit

# Directions that are filtered one by one. The faint ones beyond are shrunk all alike.
RANK = 32
RIDGE = 0.05  # of the total variance
LEAST_WITHIN = 0.2  # of a score's variance, lest the Gaussian classifier be too sure
CLEAR_VARIANCES = 0.008  # the noise in a variance at which the site's own weighs as much
MOST_WEIGHT, HALF_WEIGHT_NOISE = 0.5, 0.008  # of that classifier, beside the packet's


@brief_jit
def denoised(
    classifier: Tree, source: Profile, target: Padded, noise: float
) -> tuple[Tree, Profile]:
    """`noise` is that of a class's mean, times the class's share."""
    values, directions = target.principal(RANK)
    prior, present = source.prior, source.prior > 0
    centre, errors = (
        prior @ source.means,
        jnp.square(noise / prior.clip(1e-6))[:, None] * present[:, None],
    )
    offsets = source.means - centre
    along = offsets @ directions
    between = (jnp.square(along) - errors).sum(axis=1, keepdims=True) / (values.sum() + 1e-9)
    signal = jnp.maximum(between, (prior @ between).clip(0.01)) * values + 1e-12
    kept = along * signal / (signal + errors)  # Wiener's filter
    rest, spare = offsets - along @ directions.T, len(centre) - len(values)
    excess = (jnp.square(rest).sum(axis=1, keepdims=True) / max(spare, 1) - errors).clip(0)
    means = centre + kept @ directions.T + rest * excess / (excess + errors + 1e-12)

    slopes = kept.T / (values + RIDGE * target.variance().sum() + 1e-9)[:, None]
    scores, total = kept @ slopes, values @ jnp.square(slopes) @ prior
    within = jnp.maximum(total - prior @ jnp.square(scores) @ prior, LEAST_WITHIN * total)
    sharpness = prior @ jnp.diag(scores) / (within + 1e-12)
    kernel = sharpness * directions @ slopes
    bias = jnp.log(prior + 1e-6) - sharpness * jnp.diag(scores) / 2 - centre @ kernel

    level = noise * jnp.sqrt(len(prior) / source.moments(prior)[1].sum().clip(1e-9))
    weight = MOST_WEIGHT * level**2 / (level**2 + HALF_WEIGHT_NOISE**2)
    theirs = classifier["kernel"]
    outside = weight / MOST_WEIGHT * (theirs - directions @ (directions.T @ theirs))
    blended = {
        "kernel": (1 - weight) * (theirs - outside) + weight * kernel,
        "bias": (1 - weight) * (classifier["bias"] + centre @ outside) + weight * bias,
    }
    # A column's variance is known far less well. If unsure, it is taken to be as it is here.
    noisiness = jnp.square(level) * len(centre) / len(prior)
    noisiness /= noisiness + CLEAR_VARIANCES
    here = jnp.maximum(
        target.variance() - prior @ jnp.square(means - centre), target.variance() / 10
    )
    variances = (1 - noisiness) * source.variances + noisiness * here
    return blended, source._replace(means=means, variances=variances)
