"""Two made-up hospitals, whose files the tests spoil in one way at a time."""

import numpy as np
import pandas as pd

from fruda_jax.data.readers import ArrayReader
from fruda_jax.data.settings import DataSettings


def ward(seed, count=300, ill_share=0.5):
    rng = np.random.default_rng(seed)
    ill = rng.random(count) < ill_share
    return pd.DataFrame(
        {
            "glucose": (95 + 32 * ill + 12 * rng.normal(size=count)).round(),
            "temp": (36.8 + ill + 0.4 * rng.normal(size=count)).round(1),
            "weight": (75 + 8 * ill + 9 * rng.normal(size=count)).round(1),
            "age": (45 + 8 * ill + 12 * rng.normal(size=count)).clip(18).round(),
            "pulse": (72 + 9 * rng.normal(size=count)).round(),
            "smoker": (rng.random(count) < 0.15 + 0.6 * ill).astype(int),
            "sex": np.where(rng.random(count) < 0.25 + 0.5 * ill, "Male", "Female"),
            "label": np.where(ill, "ill", "well"),
        }
    )


def opened(field, lab=None, site="field", **fields):
    """The task, and one site as a run reads it."""
    data = {"lab": ward(0) if lab is None else lab, "field": field}
    reader = ArrayReader(data, DataSettings(test_fraction=0, **fields), 0)
    task = reader.task("lab")
    return task, reader.domain(site, task)


def inputs(domain):
    """In the order of the frame's rows."""
    rows = np.arange(len(domain.train))
    return domain.train[np.argsort(domain.train_names[rows].astype(int))]


def named(domain):
    return {finding.column: finding.is_open for finding in domain.findings}
