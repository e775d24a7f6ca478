"""Kaplan-Meier curves by third of predicted risk: how a model for a horizon is judged by eye."""

from typing import Any

import numpy as np

from fruda_jax.algorithms.estimation.predictions import Predictions
from fruda_jax.data.annotations import effective_count
from fruda_jax.data.outcomes import censoring

NAMES = "low", "middle", "high"
FEWEST_ROWS = 10  # the fewest rows for which a risk group is shown
# The curves are stored on a grid of STEPS steps, up to REACH times the horizon. No row's own time
# is stored.
STEPS, REACH = 60, 1.5


def of_predictions(own: Predictions, horizon: float) -> list[dict[str, Any]]:
    """Returns each risk group's predicted risk, observed risk and Kaplan-Meier curve.

    The list is empty without follow-up, or with too few rows. The event is the first class.
    """
    known = own.annotations
    if known.times is None or known.events is None or len(own) < len(NAMES) * FEWEST_ROWS:
        return []
    risks, found = own.outputs[:, 0].astype(float), []
    edges = np.quantile(risks, np.arange(1, len(NAMES)) / len(NAMES))
    for at, name in enumerate(NAMES):
        if (rows := np.searchsorted(edges, risks) == at).sum() < FEWEST_ROWS:  # ties may leave few
            continue
        group, count = known.take(rows), int(rows.sum())
        weights = np.ones(count) if group.weights is None else group.weights
        weights = weights * effective_count(count, weights, group.persons) / weights.sum()
        curve = censoring.survival(known.times[rows], known.events[rows], weights)
        times = horizon * REACH * np.arange(STEPS + 1) / STEPS
        times = times[times <= curve.times[-1]]
        is_known = curve.times[-1] >= horizon or not curve.values[-1]
        observed = 1 - np.array([curve.at(horizon), *curve.interval(horizon)[::-1]])
        found.append(
            {
                "group": name,
                "samples": count,
                "risk": round(100 * float(np.average(risks[rows], weights=weights)), 2),
                "observed": (100 * observed).round(2).tolist() if is_known else None,
                "curve": [times.tolist(), curve.at(times).round(4).tolist()],
            }
        )
    return found
