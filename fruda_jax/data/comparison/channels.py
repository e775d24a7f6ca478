"""Detects series whose channels are in another order, or whose sensor has the opposite sign."""

from functools import partial

import numpy as np

from fruda_jax.data import mends
from fruda_jax.data.comparison import hypotheses
from fruda_jax.data.comparison.joint import FEWEST_ROWS, Arrangements, Joint, SiteFit
from fruda_jax.data.comparison.reference import Reference
from fruda_jax.data.domain import Samples, Task
from fruda_jax.data.findings import Finding
from fruda_jax.data.mends import Mend, Mends
from fruda_jax.data.rows import Mapped, objects
from fruda_jax.frontends import series

MOST_SERIES, MOST_CHANNELS = 512, 16


def names(task: Task) -> list[str]:
    """The channels' names in data.mends: their positions, counted from 1."""
    return [str(at + 1) for at in range(task.preprocessing["series_shape"][1])]


def figure_names(task: Task) -> list[str]:
    """Names for the figures of a series' outline, from their positions among the features.

    The list is empty if there are more than `MOST_CHANNELS` channels.
    """
    shape = task.preprocessing["series_shape"]
    if shape[1] > MOST_CHANNELS:
        return []
    return [f"{place}.{at}" for at, place in enumerate(series.outline_places(shape).tolist())]


def describe(samples: Samples, labels: np.ndarray, task: Task) -> Joint | None:
    """The joint statistics of the series' outlines. The series must be in random order."""
    if len(samples) < FEWEST_ROWS or (values := _outlines(samples, task)) is None:
        return None
    return Joint.of_samples(figure_names(task), values, labels[: len(values)])


def compare(
    site: str, samples: Samples, task: Task, reference: Reference, given: Mends
) -> tuple[Mends, list[Finding]]:
    """Looks for swapped or sign-flipped channels, unless the user has given a mend for any."""
    joint, parts = reference.joint, names(task)
    if not joint or given.keys() & parts or (values := _outlines(samples, task)) is None:
        return {}, []
    fit, every = SiteFit(joint, values), [*range(len(parts))]
    if not (winner := hypotheses.rearranged(fit, parts, every, every, _layout)):
        return {}, []
    found = Finding(None, hypotheses.message(site, winner, "the channel"))
    return (winner.mends, [found]) if winner.is_clear else ({}, [found._replace(is_open=True)])


def mended(samples: Samples, task: Task) -> Samples:
    own, parts = mends.of_task(task.preprocessing), names(task)
    if not own.keys() & parts:
        return samples
    one = partial(_mended, [own.get(name, Mend()) for name in parts])
    return Mapped(samples, lambda batch: objects(map(one, batch)))


def _mended(own: list[Mend], steps: np.ndarray) -> np.ndarray:
    if steps.shape[1:] != (len(own),):  # the front end refuses it
        return steps
    found = [mend.of_numbers(steps[:, int(mend.swap or at + 1) - 1]) for at, mend in enumerate(own)]
    return np.stack(found, axis=1).astype(np.float32)


def _outlines(samples: Samples, task: Task) -> np.ndarray | None:
    length, count = task.preprocessing["series_shape"]
    each = [samples[np.array([row])][0] for row in range(min(len(samples), MOST_SERIES))]
    if count > MOST_CHANNELS or any(one.shape[1:] != (count,) or not len(one) for one in each):
        return None
    return np.array([series.outline(one, length) for one in each])


def _layout(places: np.ndarray, signs: np.ndarray) -> Arrangements:
    """Maps the channels' places and signs to those of an outline's figures."""
    rivals, count = places.shape
    within, (first, second) = np.arange(series.OF_A_CHANNEL), series.outlined_pairs(count)
    own = (series.OF_A_CHANNEL * places[..., None] + within).reshape(rivals, -1)
    own_signs = np.where(within < series.SIGNED, signs[..., None], 1).reshape(rivals, -1)
    pairs = np.zeros((count, count), int)
    pairs[first, second] = pairs[second, first] = own.shape[1] + np.arange(len(first))
    return Arrangements(
        np.hstack([own, pairs[places[:, first], places[:, second]]]),
        np.hstack([own_signs, signs[:, first] * signs[:, second]]),
    )
