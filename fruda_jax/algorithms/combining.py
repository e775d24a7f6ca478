"""The closed-form hop: moves vote, the site's clusters settle it, and one model learns it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from fruda_jax.algorithms import estimating, fitting, moves, settling, signals
from fruda_jax.algorithms.pool import Pool
from fruda_jax.algorithms.profile import Profile
from fruda_jax.models.network import Tree, classify
from fruda_jax.models.programs import BRIEF, quick_jit

ROUNDS = 3  # the moves need the class mix, which only their result can tell
MIX_PRIOR = 5.0  # samples' worth of the collaborator's mix
EVEN_SHIFT = 1.3  # at this shift, as `vote` scales it, no change has as much say as any other move
MIX_CORRECTION = 0.85  # below 1, so that a guessed mix does not run away by confirming itself
CLEAR_SAY, LEAST_DOUBT, BLOB_SAMPLES = 5.0, 0.02, 512
EVIDENCE, HALF_EVIDENCE_SAMPLES = 0.8, 50
MOST_MARGIN, WIDE_OVERLAP = 0.05, 0.3  # see `confidence`
PENALTY, STEPS = 0.1, 40


class Outcome(NamedTuple):
    start: Tree  # the mean of the moved classifiers
    labels: jax.Array  # (n, classes), settled
    votes: jax.Array  # (moves, n, classes)
    weights: jax.Array  # (moves,)
    doubts: jax.Array  # the vote's, on the samples and on a blob in their place
    shift: jax.Array  # that no class mix explains


@quick_jit(BRIEF, static_argnames="names")
def vote(
    names: tuple[str, ...],
    used: ArrayLike,
    classifier: Tree,
    home: Profile,
    pool: Pool,
    skill: float,
    overlap: float,
    evidence: float,
    known: jax.Array | None = None,
) -> Outcome:
    """Only the moves that are `used` have a say. `evidence` weighs the site's own clusters.

    `skill` and `overlap` are those of the classifier and the classes at home. The site's class
    mix is found on the way, unless it is `known`.
    """
    shift, points = unexplained_shift(home, pool, known), settling.components(pool)
    unchanged = odds_of_no_change(shift, skill, overlap)
    odds = jnp.array([unchanged if name == "unchanged" else 1 for name in names]) * used
    # As far as only the mix seems to differ, Bayes's rule corrects for it (Saerens et al. 2002).
    corrections = MIX_CORRECTION * odds / odds.sum() * np.array([n == "unchanged" for n in names])

    def once(mix: jax.Array, _: None) -> tuple[jax.Array, Outcome]:
        moved = [moves.named(name)(home, pool, mix).before(classifier) for name in names]
        logits = jnp.stack([classify(each, pool.features) for each in moved])
        doubt = jax.vmap(lambda each: doubts(Pool(each, pool.real)))(logits)
        logits += corrections[:, None, None] * jnp.log((mix + 0.01) / (home.mix + 0.01))
        # Means and spreads cannot tell an offset along the classes from another mix; gaps can.
        clear = jnp.log((doubt[:, 1] + LEAST_DOUBT) / (doubt[:, 0] + LEAST_DOUBT))
        votes, weights = jax.nn.softmax(logits), jax.nn.softmax(jnp.log(odds) + CLEAR_SAY * clear)
        if known is not None:
            votes = jax.vmap(lambda each: settling.in_mix(Pool(each, pool.real), known))(logits)
        labels = settling.settle(points, jnp.tensordot(weights, votes, 1), evidence, known)
        start = jax.tree.map(lambda *each: jnp.tensordot(weights, jnp.stack(each), 1), *moved)
        mix = (pool.real @ labels + MIX_PRIOR * home.mix) / (pool.real.sum() + MIX_PRIOR)
        labels *= pool.real[:, None]
        return mix, Outcome(start, labels, votes, weights, weights @ doubt, shift)

    if known is not None:
        return once(known, None)[1]
    return jax.tree.map(lambda rounds: rounds[-1], jax.lax.scan(once, home.mix, length=ROUNDS)[1])


def odds_of_no_change(shift: Any, skill: float, overlap: float) -> Any:
    """Against any one other move."""
    # A slight shift is more likely real, as when patients are older, than an instrument's. And a
    # classifier of little skill cannot tell the class mix, on which the other moves depend. But
    # where classes hardly overlap, a slight shift can put all samples in one, and every move would
    # then aim at that mix. So the unchanged model is believed only as far as they do overlap.
    return EVEN_SHIFT / (shift * skill / (overlap + 0.05) + 0.02)


def overlap(accuracy_at_home: float, mix: np.ndarray) -> float:
    """The errors at home, over those of always guessing the commonest class."""
    return float(min(1.0, (1 - accuracy_at_home + 1e-9) / (1 - mix.max() + 1e-9)))


def evidence(overlap: float, samples: int) -> float:
    """Clusters count for as much as the classes stand apart at home, and samples show them."""
    return EVIDENCE * (1 - overlap) * samples / (samples + HALF_EVIDENCE_SAMPLES)


def confidence(outcome: Outcome, pool: Pool, expected_accuracy: float, overlap: float) -> float:
    """How sure the result may be. It has learnt its own guesses, and would be far surer.

    The vote is calibrated at home. It is believed less at a site that differs, or is in doubt.
    Where classes hardly overlap the clusters mend the vote, and the estimate is the better guide.
    """
    votes = np.tensordot(outcome.weights, outcome.votes, 1)[np.asarray(pool.real) > 0]
    doubt = estimating.uncertainty(votes)
    abroad = doubt + min(MOST_MARGIN, doubt / 2) * signals.differs(float(outcome.shift))
    by_vote = 1 - max(abroad, (doubt + 1 - expected_accuracy) / 2)
    return float(np.interp(overlap, [0, WIDE_OVERLAP], [expected_accuracy, by_vote]))


def distil(outcome: Outcome, pool: Pool) -> Tree:
    """One classifier of the collaborator's shape, which labels a single new sample."""
    return fitting.fit(outcome.start, outcome.start, pool, outcome.labels, PENALTY, STEPS)


def doubts(logits: Pool) -> jax.Array:
    """One minus the mean confidence: on the samples, and on a Gaussian blob with their moments.

    The first is the smaller as far as the borders run through gaps between the samples.
    """
    centred = logits.centred()
    values, vectors = jnp.linalg.eigh(centred.T @ centred / logits.real.sum())
    noise = np.random.RandomState(0).standard_normal((BLOB_SAMPLES, len(values))).astype(np.float32)
    offsets = noise @ (vectors * jnp.sqrt(values.clip(0))) @ vectors.T
    blob = logits.mean(logits.features) + jnp.vstack([offsets, -offsets])
    on_blob, own = (1 - jax.nn.softmax(rows).max(axis=1) for rows in (blob, logits.features))
    return jnp.stack([logits.mean(own), on_blob.mean()])


def unexplained_shift(home: Profile, pool: Pool, known: jax.Array | None = None) -> jax.Array:
    """The squared change of the columns' means and spreads that no class mix explains.

    Its unit is the variance within a class.
    """
    offsets = home.means - pool.mean(pool.features)
    gram = offsets @ offsets.T

    def nearer(_: jax.Array, mix: jax.Array) -> jax.Array:
        """A step of Frank and Wolfe's method, which can reach a mix of one class."""
        way = jax.nn.one_hot(jnp.where(home.mix > 0, gram @ mix, jnp.inf).argmin(), len(mix)) - mix
        return mix + jnp.clip(-(mix @ gram @ way) / (way @ gram @ way + 1e-12), 0, 1) * way

    mix = jax.lax.fori_loop(0, 100, nearer, home.mix) if known is None else known
    spreads = jnp.sqrt(pool.variance()) - jnp.sqrt(home.moments(mix)[1])
    change = jnp.square(mix @ offsets).sum() + spreads @ spreads
    # The floor is for classes whose samples are all alike.
    return change / ((home.mix @ home.variances + 1e-4 * home.moments(home.mix)[1]).sum() + 1e-9)
