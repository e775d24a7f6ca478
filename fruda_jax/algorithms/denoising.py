"""Takes most of a packet's noise out again, at the site that receives it.

Class means differ along the directions in which samples vary, and noise falls in all alike. So the
site's own principal directions tell the two apart, which costs the sender no privacy.
"""

import jax.numpy as jnp

from fruda_jax.algorithms.pool import Pool
from fruda_jax.algorithms.profile import Profile
from fruda_jax.models.network import Tree
from fruda_jax.models.programs import brief_jit

RANK = 32
RIDGE = 0.05  # of the total variance
LEAST_WITHIN = 0.2  # of a score's variance, lest the Gaussian classifier be too sure
CLEAR_VARIANCES = 0.008  # the noise in a variance at which the site's own has as much say
MOST_SAY, HALF_SAY_NOISE = 0.5, 0.008  # of that classifier, beside the packet's


@brief_jit
def denoised(classifier: Tree, home: Profile, pool: Pool, noise: float) -> tuple[Tree, Profile]:
    """`noise` is that of a class's mean, times the class's share."""
    values, directions = pool.principal(RANK)
    mix, present = home.mix, home.mix > 0
    centre, errors = (
        mix @ home.means,
        jnp.square(noise / mix.clip(1e-6))[:, None] * present[:, None],
    )
    offsets = home.means - centre
    along = offsets @ directions
    between = (jnp.square(along) - errors).sum(axis=1, keepdims=True) / (values.sum() + 1e-9)
    signal = jnp.maximum(between, (mix @ between).clip(0.01)) * values + 1e-12
    kept = along * signal / (signal + errors)  # Wiener's filter
    rest, spare = offsets - along @ directions.T, len(centre) - len(values)
    excess = (jnp.square(rest).sum(axis=1, keepdims=True) / max(spare, 1) - errors).clip(0)
    means = centre + kept @ directions.T + rest * excess / (excess + errors + 1e-12)

    slopes = kept.T / (values + RIDGE * pool.variance().sum() + 1e-9)[:, None]
    scores, total = kept @ slopes, values @ jnp.square(slopes) @ mix
    within = jnp.maximum(total - mix @ jnp.square(scores) @ mix, LEAST_WITHIN * total)
    sharpness = mix @ jnp.diag(scores) / (within + 1e-12)
    kernel = sharpness * directions @ slopes
    bias = jnp.log(mix + 1e-6) - sharpness * jnp.diag(scores) / 2 - centre @ kernel

    level = noise * jnp.sqrt(len(mix) / home.moments(mix)[1].sum().clip(1e-9))
    say = MOST_SAY * level**2 / (level**2 + HALF_SAY_NOISE**2)
    theirs = classifier["kernel"]
    outside = say / MOST_SAY * (theirs - directions @ (directions.T @ theirs))
    blended = {
        "kernel": (1 - say) * (theirs - outside) + say * kernel,
        "bias": (1 - say) * (classifier["bias"] + centre @ outside) + say * bias,
    }
    # A column's variance is known far less well. In doubt it is taken to be as it is here.
    doubt = jnp.square(level) * len(centre) / len(mix)
    doubt /= doubt + CLEAR_VARIANCES
    here = jnp.maximum(pool.variance() - mix @ jnp.square(means - centre), pool.variance() / 10)
    variances = (1 - doubt) * home.variances + doubt * here
    return blended, home._replace(means=means, variances=variances)
