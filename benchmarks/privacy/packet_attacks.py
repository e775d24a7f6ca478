"""Attacks on packets, for the audit and the tests. Each returns what an attacker would guess."""

import contextlib
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

from fruda_jax.config.request import Request
from fruda_jax.data.columns.scaling import TAIL, standardised
from fruda_jax.data.domain import Cohort, Task
from fruda_jax.data.readers import ArrayReader
from fruda_jax.privacy import labelled
from fruda_jax.privacy.budget import Budget, Noisy
from fruda_jax.privacy.packet import Packet
from fruda_jax.protocol import door, source
from fruda_jax.protocol.site import Site
from fruda_jax.runs.workdir import Workdir


@contextlib.contextmanager
def source_site(data: Any, epsilon: Any, **fields: Any) -> Iterator[Site]:
    given = {"domains": "lab,later", "data.test_fraction": 0, "privacy.epsilon": epsilon}
    settings = Request.of("folders", given | fields).settings()
    reader = ArrayReader({"lab": data}, settings.data, settings.seed)
    with tempfile.TemporaryDirectory() as folder:
        task = source.work_out_task("lab", reader)
        yield Site("lab", settings, task, reader, Workdir(Path(folder), scratch=True))


def packet_of(data: Any, epsilon: Any, **fields: Any) -> Packet:
    with source_site(data, epsilon, **fields) as site:
        if not site.is_guarded:
            source.train(site)
        return door.open_packet(site)


def as_table(packet: Packet, values: np.ndarray, columns: list[str]) -> np.ndarray:
    """Reorders values of the packet's columns as `columns`, with 0 for any that it lacks."""
    guess = dict(zip(packet.task.preprocessing["columns"], values, strict=True))
    return np.array([guess.get(name, 0.0) for name in columns])


def table_guesses(before: Packet, after: Packet, others: Any, lone: str) -> np.ndarray:
    """Returns three reconstructions of the row that joined the frame `others` between two packets.

    They use the covariances, the change in the values that fill missing cells, and the mean. The
    new row is the only one whose column `lone` is 0.
    """
    columns, used = sorted(others.columns.drop("label")), after.task.preprocessing["columns"]
    first, second = (as_table(p, p.task.preprocessing["fills"], columns) for p in (before, after))
    by_covariance = lone_row(after, used.index(lone), 0) if lone in used else np.zeros(len(used))
    return np.array(
        [
            as_table(after, by_covariance, columns),
            (len(others) + 1) * second - len(others) * first,
            as_table(after, missing_row(after, others[used].to_numpy()), columns),
        ]
    )


def values_of(packet: Packet, features: np.ndarray) -> np.ndarray:
    """Inverts the packet's encoder, from features back to the columns' values."""
    unit, centre, weight = np.float64(packet.model.encoder["columns"]["scales"])
    tamed = TAIL * np.sinh(features.clip(-40, 40) / TAIL) / np.where(weight, weight, 1) + centre
    return unit * np.sinh(tamed.clip(-20, 20))


def features_of(packet: Packet, rows: np.ndarray) -> np.ndarray:
    return standardised(np.float64(rows), packet.model.encoder["columns"]["scales"], np)


def lone_row(packet: Packet, column: int, value: float) -> np.ndarray:
    """Reconstructs the only row that has `value` in `column`, from that column's covariances."""
    profile = packet.profile
    mean, directions = profile.prior @ profile.means, np.float64(profile.directions)
    covariances = directions @ (profile.spectrum * directions[column])
    offset = features_of(packet, np.full(len(mean), value))[column] - mean[column]
    return values_of(packet, mean + offset * covariances / max(covariances[column], 1e-9))


def missing_row(packet: Packet, known: np.ndarray) -> np.ndarray:
    """Reconstructs the one row that is not among the `known` rows, from the mean of all rows."""
    total = (len(known) + 1) * np.float64(packet.profile.prior) @ packet.profile.means
    return values_of(packet, total - features_of(packet, known).sum(axis=0))


def error_left(guesses: np.ndarray, truths: np.ndarray) -> float:
    """Returns the guesses' error relative to guessing the mean: 1 is no gain, and 0 a rebuilt row.

    The attacker is granted the best linear fit from guesses to truths. Both are (rows, columns).
    """
    varies = truths.std(axis=0) > 0
    truths, guesses = truths[:, varies], guesses[:, varies]
    guesses = guesses.clip(*np.quantile(guesses, [0.02, 0.98], axis=0, method="nearest"))
    truths = truths.clip(*np.quantile(truths, [0.02, 0.98], axis=0, method="nearest"))
    a, b = ((x - x.mean(axis=0)) / (x.std(axis=0) + 1e-12) for x in (guesses, truths))
    return float(np.sqrt(max(0.0, 1 - (a * b).mean(axis=0).clip(0).mean() ** 2)))


class Evidence(NamedTuple):
    """Inner products of each row's contribution to all of a release's sums.

    A contribution is what the row adds, or would add, in standard deviations of the noise.
    """

    squares: np.ndarray  # with itself
    with_noise: np.ndarray  # with the noise
    with_row: np.ndarray  # with the contribution of one given row

    def of_membership(self, members: np.ndarray) -> np.ndarray:
        """Returns each row's log likelihood ratio of being a member.

        The attacker knows the membership of every other row.
        """
        return self.with_noise + self.squares * (members - 0.5)

    def of_being_the_row(self) -> np.ndarray:
        """Returns each row's log likelihood of being the given row.

        The attacker knows all of the site's other rows.
        """
        return self.with_noise + self.with_row - self.squares / 2


def overheard(
    task: Task, cohort: Cohort, rho: float, members: np.ndarray, row: int = 0
) -> Evidence:
    """Runs a release, and returns the evidence of an attacker who sees every noisy sum.

    This strongest attacker sees more than the packet holds. The site has the `members` of the
    cohort. The other rows are carried along with no weight.
    """
    budget, sums, counts = Budget(rho, 5e-6, len(members), None), Budget.sums, Budget.counts
    budget._weights = members.astype(float)
    found = Evidence(*np.zeros((3, len(members))))

    def note(own: Budget, rows: np.ndarray, by: np.ndarray, noisy: Noisy) -> Noisy:
        noise = noisy.values.reshape(by.shape[1], -1) - (by.T * own._weights) @ rows
        at, rows = own._units, rows / noisy.error
        found.squares[at] += np.square(rows).sum(axis=1) * np.square(by).sum(axis=1)
        found.with_noise[at] += ((by @ noise) * rows).sum(axis=1) / noisy.error
        for given in np.flatnonzero(at == row):
            found.with_row[at] += (rows @ rows[given]) * (by @ by[given])
        return noisy

    def cut(rows: np.ndarray, bound: float) -> np.ndarray:
        rows = np.float64(rows)
        return rows * bound / np.linalg.norm(rows, axis=1, keepdims=True).clip(bound)

    def heard_sums(
        own: Budget, name: str, share: float, rows: Any, bound: float, by: Any = None
    ) -> Noisy:
        factors = np.ones((len(rows), 1)) if by is None else cut(by, 1.0)
        return note(own, cut(rows, bound), factors, sums(own, name, share, rows, bound, by))

    def heard_counts(own: Budget, name: str, share: float, cells: Any, size: int) -> Noisy:
        rows = np.float64(cells[:, None] == np.arange(size))
        return note(own, rows, np.ones((len(rows), 1)), counts(own, name, share, cells, size))

    with (
        mock.patch.multiple(Budget, sums=heard_sums, counts=heard_counts),
        contextlib.suppress(labelled.TooFew),
    ):
        labelled.release(budget, cohort, task)
    return found


def with_outliers(cohort: Cohort, count: int, rng: np.random.Generator) -> Cohort:
    """Returns the cohort with its first `count` rows extreme in every column, labelled randomly."""
    rows, labels = np.array(cohort.samples[np.arange(len(cohort.labels))]), cohort.labels.copy()
    rows[:count] = 1e6 * rng.choice([-1, 1], rows[:count].shape)
    labels[:count] = rng.choice(np.unique(labels), count)
    return Cohort(rows, cohort.raw, labels, None)
