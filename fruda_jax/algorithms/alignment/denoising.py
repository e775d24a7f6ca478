"""Takes most of a packet's noise out again, at the site that receives it.

Class means differ along the directions in which samples vary, whereas noise is isotropic. So the
site's own principal directions tell signal from noise, which costs the sender no privacy.
"""

import jax.numpy as jnp

from fruda_jax.algorithms.alignment.profile import Profile
from fruda_jax.algorithms.padding import Padded
from fruda_jax.models.network import Tree
from fruda_jax.runtime.jit import brief_jit

# The number of principal directions that are filtered one by one. The rest are all shrunk alike.
RANK = 32
RIDGE = 0.05  # the Gaussian classifier's ridge, as a share of the total variance
# The least share of a score's variance that lies within classes, lest the Gaussian classifier be
# overconfident.
LEAST_WITHIN = 0.2
# The noise in a packet's variances at which the site's own variances weigh as much.
CLEAR_VARIANCES = 0.008
# The Gaussian classifier's largest weight in its blend with the packet's classifier, and the noise
# level at which it has half of that.
MOST_WEIGHT, HALF_WEIGHT_NOISE = 0.5, 0.008


@brief_jit
def denoised(
    classifier: Tree, source: Profile, target: Padded, noise: float
) -> tuple[Tree, Profile]:
    """Returns the packet's classifier and profile, denoised with the help of the target's features.

    `noise` is the standard deviation of the noise in a class's mean, times the class's share.
    """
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

    source_variance = source.moments(prior)[1]
    level = noise * jnp.sqrt(len(prior) / source_variance.sum().clip(1e-9))
    # Variances are known far less well than means. Noisy ones give way to the site's own variances.
    noisiness = jnp.square(level) * len(centre) / len(prior)
    noisiness /= noisiness + CLEAR_VARIANCES

    # The class means are the source's, so the covariance needs the variance that a column lacks
    # here. Otherwise a column that is mostly imputed would seem to separate the classes perfectly.
    values += (1 - noisiness) * (source_variance - target.variance()).clip(0) @ directions**2
    slopes = kept.T / (values + RIDGE * target.variance().sum() + 1e-9)[:, None]
    scores, total = kept @ slopes, values @ jnp.square(slopes) @ prior
    within = jnp.maximum(total - prior @ jnp.square(scores) @ prior, LEAST_WITHIN * total)
    sharpness = prior @ jnp.diag(scores) / (within + 1e-12)
    kernel = sharpness * directions @ slopes
    bias = jnp.log(prior + 1e-6) - sharpness * jnp.diag(scores) / 2 - centre @ kernel

    weight = MOST_WEIGHT * level**2 / (level**2 + HALF_WEIGHT_NOISE**2)
    theirs = classifier["kernel"]
    outside = weight / MOST_WEIGHT * (theirs - directions @ (directions.T @ theirs))
    blended = {
        "kernel": (1 - weight) * (theirs - outside) + weight * kernel,
        "bias": (1 - weight) * (classifier["bias"] + centre @ outside) + weight * bias,
    }
    here = jnp.maximum(
        target.variance() - prior @ jnp.square(means - centre), target.variance() / 10
    )
    variances = (1 - noisiness) * source.variances + noisiness * here
    return blended, source._replace(means=means, variances=variances)
