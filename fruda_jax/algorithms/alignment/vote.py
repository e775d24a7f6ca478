"""The closed-form hop: the moves vote, EM refines the vote, and one classifier is fitted to it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fruda_jax.algorithms.alignment import clusters, moves
from fruda_jax.algorithms.alignment.profile import Profile
from fruda_jax.algorithms.estimation import indicators
from fruda_jax.algorithms.padding import Padded
from fruda_jax.algorithms.training import lbfgs
from fruda_jax.models.network import Tree, classify
from fruda_jax.runtime.jit import BRIEF, quick_jit

ROUNDS = 3  # rounds of the vote: the moves need the class prior, which only their result can tell
# The shift, as `odds_of_no_change` scales it, at which `unchanged` weighs as much as any other
# move.
EVEN_SHIFT = 1.3
# The strength of the correction for the class prior. It is below 1, so that an estimated prior does
# not run away by confirming itself.
PRIOR_CORRECTION = 0.85
# A move's odds grow with this power of how clearly its decision boundaries run through low-density
# regions. The floor keeps two tiny uncertainties from making a large ratio.
MARGIN_WEIGHT, LEAST_UNCERTAINTY, GAUSSIAN_SAMPLES = 5.0, 0.02, 512
# The clusters' largest weight, and the sample count at which they have half of it: see `evidence`.
# It is below 1, so that the clusters never overrule the vote altogether.
EVIDENCE, HALF_EVIDENCE_SAMPLES = 0.8, 50
MOST_MARGIN, WIDE_OVERLAP = 0.05, 0.3  # see `confidence`
HALF_HEDGE_OVERSHOOT = 3.0  # see `hedge`
# Distillation starts at the moved classifiers' mean, so a light ridge and a few steps are enough.
PENALTY, STEPS = 0.1, 40
MASKED = "columns", "transport", "unchanged"  # the order of the moves in a mask; see `Start.names`


class Start(NamedTuple):
    """What a vote begins with, beside the site's own features."""

    classifier: Tree  # the collaborator's
    profile: Profile  # the collaborator's too
    voters: tuple[str, ...] | np.ndarray  # see `names`
    at_source: np.ndarray  # the chance-corrected accuracy, the overlap and the evidence

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the moves that vote. Files and pickles up to version 0.6 hold a mask."""
        if isinstance(self.voters, tuple):
            return self.voters
        return tuple(name for name, used in zip(MASKED, self.voters, strict=True) if used)

    @property
    def overlap(self) -> float:
        return float(self.at_source[1])

    def stored(self) -> dict[str, Any]:
        stored = {"classifier": self.classifier, "profile": self.profile.stored()}
        return stored | {"moves": ",".join(self.names), "at_home": self.at_source}

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "Start":
        profile = Profile.from_stored(stored["profile"])
        voters = tuple(stored["moves"].split(",")) if "moves" in stored else stored["used"]
        return cls(stored["classifier"], profile, voters, stored["at_home"])


class Vote(NamedTuple):
    start: Tree  # the mean of the moved classifiers
    labels: jax.Array  # (n, classes), after the clusters
    votes: jax.Array  # (moves, n, classes)
    weights: jax.Array  # (moves,)
    uncertainties: jax.Array  # the vote's, on the samples and on one Gaussian fitted to them
    shift: jax.Array  # the part of the shift that no class prior explains

    def weighted(self, count: int) -> np.ndarray:
        """Returns the moves' weighted vote before EM, on the first `count` samples."""
        return np.tensordot(self.weights, self.votes[:, :count], 1)


def take(start: Start, target: Padded, known: Any = None) -> Vote:
    """Takes the moves' vote, and estimates the site's class prior unless that is `known`."""
    begun = start.classifier, start.profile, target, *start.at_source.tolist()
    return jax.device_get(_take(start.names, *begun, known))


@quick_jit(BRIEF, static_argnames="names")
def _take(
    names: tuple[str, ...],
    classifier: Tree,
    source: Profile,
    target: Padded,
    chance_corrected: float,
    overlap: float,
    evidence: float,
    known: jax.Array | None,
) -> Vote:
    shift, points = unexplained_shift(source, target, known), clusters.components(target)
    beyond = overshoot(classifier, source, target)
    unchanged = odds_of_no_change(shift, beyond, chance_corrected, overlap)
    odds = jnp.array([unchanged if name == "unchanged" else 1 for name in names], jnp.float32)
    # As far as only the prior seems to differ, Bayes's rule corrects for it (Saerens et al. 2002).
    corrections = PRIOR_CORRECTION * odds / odds.sum() * np.array([n == "unchanged" for n in names])

    def once(prior: jax.Array, _: None) -> tuple[jax.Array, Vote]:
        moved = [moves.named(name)(source, target, prior).before(classifier) for name in names]
        logits = jnp.stack([classify(each, target.features) for each in moved])
        uncertainty = jax.vmap(lambda each: uncertainties(Padded(each, target.real)))(logits)
        logits += corrections[:, None, None] * jnp.log((prior + 0.01) / (source.prior + 0.01))
        # Moments cannot tell an offset along the classes from another class prior, but low-density
        # regions between the clusters can.
        clear = jnp.log(
            (uncertainty[:, 1] + LEAST_UNCERTAINTY) / (uncertainty[:, 0] + LEAST_UNCERTAINTY)
        )
        votes = jax.nn.softmax(logits)
        weights = jax.nn.softmax(jnp.log(odds) + MARGIN_WEIGHT * clear)
        if known is not None:
            under = jax.vmap(lambda each: clusters.with_prior(Padded(each, target.real), known))
            votes = under(logits)
        labels = clusters.fit_em(points, jnp.tensordot(weights, votes, 1), evidence, known)
        start = jax.tree.map(lambda *each: jnp.tensordot(weights, jnp.stack(each), 1), *moved)
        prior = target.mean(labels)
        labels *= target.real[:, None]
        return prior, Vote(start, labels, votes, weights, weights @ uncertainty, shift)

    if known is not None:
        return once(known, None)[1]
    _, rounds = jax.lax.scan(once, source.prior, length=ROUNDS)
    last = jax.tree.map(lambda each: each[-1], rounds)
    weight = hedge(beyond, overlap) * ("unchanged" in names)
    unadapted = jax.nn.softmax(classify(classifier, target.features)) * target.real[:, None]
    return last._replace(labels=(last.labels + weight * unadapted) / (1 + weight))


def odds_of_no_change(shift: Any, beyond: Any, chance_corrected: float, overlap: float) -> Any:
    """Returns the odds of the `unchanged` move against any one other move."""
    # A slight shift is more likely real, as when patients are older, than an instrument's. And a
    # weak classifier cannot tell the class prior, on which the other moves depend. But where
    # classes hardly overlap, a slight shift can put all samples in one, and every move would then
    # aim at that prior. So the unchanged model is believed only as far as they do overlap.
    size = shift + (1 - overlap) * beyond
    return EVEN_SHIFT / (size * chance_corrected / (overlap + 0.05) + 0.02)


def hedge(beyond: Any, overlap: float) -> Any:
    """Returns the unadapted model's weight in the final labels, where the vote's weight is 1.

    Where classes overlap, no low-density region between them can show that a move or an estimated
    class prior is right. `beyond` is the `overshoot`.
    """
    return overlap / (1 + beyond / HALF_HEDGE_OVERSHOOT)


def overlap(source_accuracy: float, prior: np.ndarray) -> float:
    """The errors at the source, over those of always guessing the commonest class."""
    return float(min(1.0, (1 - source_accuracy + 1e-9) / (1 - prior.max() + 1e-9)))


def evidence(overlap: float, samples: int) -> float:
    """Returns the clusters' weight in EM, which grows with class separation and sample count."""
    return EVIDENCE * (1 - overlap) * samples / (samples + HALF_EVIDENCE_SAMPLES)


def uncertainty_of(voted: Vote, target: Padded) -> float:
    """Returns one minus the mean confidence of the moves' weighted vote, before EM."""
    return indicators.uncertainty(voted.weighted(int(np.count_nonzero(target.real))))


def confidence(voted: Vote, target: Padded, expected_accuracy: float, overlap: float) -> float:
    """Returns the mean confidence that the distilled classifier may have.

    The classifier has learnt its own pseudo-labels, and would be overconfident. The vote is
    calibrated at the source, and is believed less where the site differs or the vote is unsure.
    Where classes hardly overlap, EM corrects the vote, and `expected_accuracy` is the better guide.
    """
    uncertainty = uncertainty_of(voted, target)
    margin = min(MOST_MARGIN, uncertainty / 2) * indicators.differs(float(voted.shift))
    by_vote = 1 - max(uncertainty + margin, (uncertainty + 1 - expected_accuracy) / 2)
    return float(np.interp(overlap, [0, WIDE_OVERLAP], [expected_accuracy, by_vote]))


def distil(voted: Vote, target: Padded) -> Tree:
    """Fits one classifier of the collaborator's shape to the vote, to label single new samples."""
    return lbfgs.fit(voted.start, voted.start, target, voted.labels, PENALTY, STEPS)


def uncertainties(logits: Padded) -> jax.Array:
    """Returns one minus the mean confidence, on the samples and on one Gaussian with their moments.

    The first is smaller than the second where decision boundaries run through low-density regions.
    """
    centred = logits.centred()
    values, vectors = jnp.linalg.eigh(centred.T @ centred / logits.real.sum())
    noise = (
        np.random.RandomState(0).standard_normal((GAUSSIAN_SAMPLES, len(values))).astype(np.float32)
    )
    offsets = noise @ (vectors * jnp.sqrt(values.clip(0))) @ vectors.T
    gaussian = logits.mean(logits.features) + jnp.vstack([offsets, -offsets])
    on_gaussian, own = (
        1 - jax.nn.softmax(rows).max(axis=1) for rows in (gaussian, logits.features)
    )
    return jnp.stack([logits.mean(own), on_gaussian.mean()])


def unexplained_shift(source: Profile, target: Padded, known: jax.Array | None = None) -> jax.Array:
    """Returns the shift of the columns that no class prior explains.

    It is the squared change of their means and standard deviations, over the within-class variance.
    """
    offsets = source.means - target.mean(target.features)
    prior = _nearest_prior(offsets, source.prior) if known is None else known
    spreads = jnp.sqrt(target.variance()) - jnp.sqrt(source.moments(prior)[1])
    change = jnp.square(prior @ offsets).sum() + spreads @ spreads
    # The floor is for classes whose samples are all alike.
    return change / (
        (source.prior @ source.variances + 1e-4 * source.moments(source.prior)[1]).sum() + 1e-9
    )


def overshoot(classifier: Tree, source: Profile, target: Padded) -> jax.Array:
    """Returns how far the site's mean lies outside the class means' convex hull, in the logits.

    The distance is squared, and divided by the between-class variance. In a wide table, a shift
    that is slight in each column can add up to more than the distance between the classes.
    """
    logits = classify(classifier, jnp.vstack([source.means, target.mean(target.features)]))
    logits -= logits.mean(axis=1, keepdims=True)
    classes, offsets = logits[:-1], logits[:-1] - logits[-1]
    between = source.prior @ jnp.square(classes - source.prior @ classes).sum(axis=1)
    return jnp.square(_nearest_prior(offsets, source.prior) @ offsets).sum() / (between + 1e-9)


def _nearest_prior(offsets: jax.Array, start: jax.Array) -> jax.Array:
    """Returns the class prior under which the mean of the classes' `offsets` is shortest."""
    gram = offsets @ offsets.T

    def nearer(_: jax.Array, prior: jax.Array) -> jax.Array:
        """A step of Frank and Wolfe's method, which can reach a prior of one class."""
        corner = jnp.where(start > 0, gram @ prior, jnp.inf).argmin()
        way = jax.nn.one_hot(corner, len(prior)) - prior
        return prior + jnp.clip(-(prior @ gram @ way) / (way @ gram @ way + 1e-12), 0, 1) * way

    return jax.lax.fori_loop(0, 100, nearer, start)
