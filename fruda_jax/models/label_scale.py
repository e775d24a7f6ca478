"""Converts between a regressor's one output, called its score, and labels in their own unit."""

from typing import Any, NamedTuple

import numpy as np

from fruda_jax.runtime.intervals import Z_90

STRAIGHT = 1e3  # a unit of this many standard deviations leaves arcsinh linear over the labels
HEADROOM = 0.5  # how far a prediction may lie beyond the labels' range, as a share of it


class LabelScale(NamedTuple):
    """The map between a regressor's scores and its labels, stored as the classifier's "label".

    Scores have the mean 0 and the standard deviation 1 at the source. Skewed labels are bent by
    arcsinh, as columns are: linear up to their `unit`, and logarithmic beyond.
    """

    origin: Any
    unit: Any
    centre: Any
    spread: Any
    # The smearing factor, from the median that a bent model predicts to the mean (Duan 1983).
    lift: Any = 1.0
    least: Any = -1e30
    most: Any = 1e30
    error: Any = 1.0  # the expected root mean squared error of the scores

    @classmethod
    def straight(cls, mean: float, spread: float) -> "LabelScale":
        return cls(mean, STRAIGHT * spread, 0.0, 1 / STRAIGHT)

    @classmethod
    def of(cls, classifier: Any) -> "LabelScale":
        return cls(*np.asarray(classifier["label"], float).tolist())

    def into(self, classifier: Any) -> Any:
        return {**classifier, "label": np.array(self, np.float32)}

    @property
    def is_sound(self) -> bool:
        """Whether a peer's scale, already known to be finite, gives finite predictions."""
        is_ordered = min(self.unit, self.spread, self.lift) > 0 and self.least < self.most
        if not (is_ordered and self.error >= 0):
            return False
        with np.errstate(all="ignore"):
            ends = LabelScale(*np.array(self, np.float32)).ranges(
                np.array([-1e30, 1e30], np.float32)
            )
        return bool(np.isfinite(ends).all())

    def bounded(self, least: float, most: float) -> "LabelScale":
        """Returns the scale with bounds on its predictions that suit labels in this range.

        If no label is negative, no prediction is.
        """
        room = HEADROOM * (most - least)
        floor = max(0.0, least - room) if least >= 0 else least - room
        return self._replace(least=floor, most=most + room)

    def widened(self, labels: np.ndarray) -> "LabelScale":
        """Returns the scale with its bounds widened to suit these labels too."""
        own = self.bounded(labels.min(), labels.max())
        return self._replace(least=min(self.least, own.least), most=max(self.most, own.most))

    def scores(self, labels: Any, xp: Any = np) -> Any:
        return (xp.arcsinh((labels - self.origin) / self.unit) - self.centre) / self.spread

    def values(self, scores: Any, xp: Any = np) -> Any:
        lifted = self.origin + self.lift * self._offsets(self._within(scores, xp), xp)
        return xp.clip(lifted, self.least, self.most)

    def ranges(self, scores: Any, xp: Any = np) -> Any:
        """Returns each predicted value and the ends of its 90% range, as (samples, 3)."""
        values, scores = self.values(scores, xp), self._within(scores, xp)
        low, high = (
            self.origin + self._offsets(scores + z * self.error, xp) for z in (-Z_90, Z_90)
        )
        low = xp.where(self.least >= 0, xp.maximum(low, 0), low)
        return xp.stack([values, xp.minimum(low, values), xp.maximum(high, values)], axis=1)

    def rmse(self, scores: np.ndarray) -> float:
        """Returns the RMSE to expect of the predictions with these scores, in the labels' unit."""
        scores = self._within(scores, np)
        low, high = (self._offsets(scores + z * self.error, np) for z in (-Z_90, Z_90))
        return float(np.sqrt(np.mean(np.square(high - low)))) / (2 * Z_90)

    def _within(self, scores: Any, xp: Any) -> Any:
        return xp.clip(scores, self.scores(self.least, xp), self.scores(self.most, xp))

    def _offsets(self, scores: Any, xp: Any) -> Any:
        return self.unit * xp.sinh(self.centre + self.spread * scores)
