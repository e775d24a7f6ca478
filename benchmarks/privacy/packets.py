"""Measures what a packet gives away to reconstruction and membership inference attacks.

Reconstruction is scored by the attacker's error, over that of guessing each column's mean.
Membership is scored by the AUC of the best attacker, who knows all other rows and sees every noisy
sum.
"""

import logging
import warnings
from pathlib import Path
from statistics import NormalDist

import numpy as np
import pandas as pd
from scipy.special import softmax
from sklearn.metrics import roc_auc_score

from benchmarks import common
from benchmarks.privacy import packet_attacks as attacks
from fruda_jax import DataWarning
from fruda_jax.data.domain import Cohort, Task
from fruda_jax.privacy import budget
from fruda_jax.protocol import door
from fruda_jax.runtime.compile_cache import keep_compiled_programs


def rebuilt(table: pd.DataFrame, epsilon: str, trials: int) -> list[float]:
    men, fields = table[table.sex == 1], {"data.group_column": "none", "data.keep": "sex"}
    women = table[table.sex == 0].sample(trials, replace=True, random_state=0)
    before, guesses = attacks.packet_of(men, epsilon, **fields), []
    for at in range(trials):
        after = attacks.packet_of(pd.concat([men, women[at : at + 1]]), epsilon, **fields)
        guesses.append(attacks.table_guesses(before, after, men, "sex"))
    truths = women[sorted(table.columns.drop("label"))].to_numpy(float)
    return [attacks.error_left(own, truths) for own in np.swapaxes(guesses, 0, 1)]


def rebuilt_wide(cohort: Cohort, epsilon: str, trials: int) -> float:
    rows, labels = cohort.samples[np.arange(len(cohort.labels))], cohort.labels
    packet = attacks.packet_of((rows, labels), epsilon, **{"data.group_column": "none"})
    guesses = []
    for row in range(trials):
        guesses.append(attacks.missing_row(packet, np.delete(rows, row, axis=0)))
        packet = packet if epsilon == "none" else attacks.packet_of((rows, labels), epsilon)
    return attacks.error_left(np.array(guesses), rows[:trials])


def rebuilt_at_best(task: Task, cohort: Cohort, rho: float, trials: int) -> float:
    """Returns the relative reconstruction error of the attacker who sees every noisy sum.

    The attacker also has a list of 100 candidates that includes the missing row.
    """
    rows, guesses = cohort.samples[np.arange(len(cohort.labels))], []
    for row in np.arange(trials) % 100:
        members = (np.arange(len(rows)) >= 100) | (np.arange(len(rows)) == row)
        evidence = attacks.overheard(task, cohort, rho, members, row)
        guesses.append(softmax(evidence.of_being_the_row()[:100]) @ rows[:100])
    return attacks.error_left(np.array(guesses), rows[np.arange(trials) % 100])


def membership(task: Task, cohort: Cohort, rho: float, trials: int) -> list[float]:
    """Returns the AUC of membership inference, in %, on ordinary rows and on planted outliers.

    Each group is a sixth of the rows.
    """
    rng, count, scores, truths = np.random.default_rng(0), len(cohort.labels), [], []
    cohort = attacks.with_outliers(cohort, planted := count // 6, rng)
    for _ in range(trials):
        truths.append((rng.random(count) < 0.5) | (np.arange(count) >= 2 * planted))
        scores.append(attacks.overheard(task, cohort, rho, truths[-1]).of_membership(truths[-1]))
    parts = slice(planted, 2 * planted), slice(planted)
    return [
        100 * roc_auc_score(*(np.array(a)[:, p].ravel() for a in (truths, scores))) for p in parts
    ]


def opened(path: Path) -> tuple[Task, Cohort]:
    with attacks.source_site(path, "auto") as site:
        return site.task, site.cohort(site.task)


def main() -> None:
    parser = common.parser(__doc__, "leakage")
    parser.add_argument("--trials", type=int, default=100, help="there are fewer on wide data")
    parser.add_argument("--membership", action="store_true", help="skip the rebuilding")
    flags = parser.parse_args()
    keep_compiled_programs()
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore", DataWarning)
    sites, trials = flags.data / "sites", flags.trials
    heart, text = opened(sites / "heart/cleveland.csv"), opened(sites / "sentences/amazon.csv")

    common.heading(
        "epsilon", "the only woman", "a row added", "all rows but one", "the same, text", "at best"
    )
    for epsilon in ("none", "auto") * (not flags.membership):
        narrow = rebuilt(pd.read_csv(sites / "heart/cleveland.csv"), epsilon, trials)
        best = (
            rebuilt_at_best(*heart, door.automatic_rho(heart[0], 5e-6), 3 * trials)
            if epsilon == "auto"
            else "-"
        )
        common.row(epsilon, *narrow, rebuilt_wide(text[1], epsilon, trials // 5), best)

    common.heading("epsilon", "ceiling", "heart", "its outliers", "text", "its outliers")
    for epsilon in 1, 3, 8, 1000:
        rho = budget.rho_of(epsilon, 5e-6)
        ceiling = 100 * NormalDist().cdf(rho**0.5)
        found = *membership(*heart, rho, 2 * trials), *membership(*text, rho, trials // 2)
        common.row(epsilon, ceiling, *found)


if __name__ == "__main__":
    main()
