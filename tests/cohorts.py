"""Made-up cohorts with follow-up, whose true risks are known."""

import numpy as np
import pandas as pd

HORIZON = {"data.time_column": "time", "data.horizon": 365, "data.test_fraction": 0}


def true_risk(table, horizon=365):
    return 1 - np.exp(-_hazards(table) * horizon)


def cohort(seed, count=1500, usual_stay=700):
    """About four in ten have the event within a year, and a third are censored before that."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "age": rng.normal(60, 10, count).round(),
            "marker": rng.normal(5, 1, count).round(2),
            "pulse": rng.normal(72, 9, count).round(),
            "sex": rng.choice(["female", "male"], count),
        }
    )
    until_event, stay = rng.exponential(1 / _hazards(table)), rng.exponential(usual_stay, count)
    return table.assign(time=np.minimum(until_event, stay), event=(until_event <= stay).astype(int))


def _hazards(table):
    risk = 0.05 * (table.age - 60) + 0.8 * (table.marker - 5) + 0.5 * (table.sex == "male")
    return np.exp(risk.to_numpy()) / 1200
