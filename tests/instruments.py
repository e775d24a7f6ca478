"""Made-up sites whose labels are numbers."""

import numpy as np
import pandas as pd

BANDS = np.linspace(0, 1, 60)


def spectra(seed, count=150, offset=0.0, richer=0.0):
    """Three peaks, of which the label is the first one's height. An instrument adds a bump."""
    rng = np.random.default_rng(seed)
    heights = rng.normal([10 + richer, 8, 6], 1, (count, 3))
    peaks = np.exp(-np.square((BANDS - np.array([[0.3], [0.45], [0.7]])) / 0.15))
    bump = offset * np.exp(-np.square((BANDS - 0.25) / 0.05))
    return heights @ peaks + bump + 0.01 * rng.normal(size=(count, 60)), heights[:, 0]


def sensors(seed, count=600, factor=1.0):
    """A curved and skewed response. `factor` changes the labels, and no column."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.normal(size=(count, 3)), columns=["heat", "flow", "hum"])
    logs = np.sin(2 * table.heat) + 0.5 * table.flow + 0.1 * rng.normal(size=count)
    return table.assign(label=factor * 20 * np.exp(0.6 * logs))
