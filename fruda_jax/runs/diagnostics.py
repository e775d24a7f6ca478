"""The parts of a record that explain a hop. They are only reported."""

from dataclasses import dataclass


@dataclass(frozen=True)
class MoveShare:
    name: str
    weight: float | None  # the move's weight in the vote; None for the vote as a whole
    agreement: float | None = None  # the share of the samples that it labels as the result does


@dataclass(frozen=True)
class PoolShare:
    site: str
    weight: float
    samples: int | None  # the number of samples that the site has posted
    left_out: str = ""  # the reason why the site is left out of the pool, if it is


@dataclass(frozen=True)
class AssumedRate:
    event: str  # the name of a class
    rate: float  # that class's share of the samples, in %
    expected_accuracy: float  # if the site has that rate


@dataclass(frozen=True)
class ColumnShift:
    column: str
    shift: float  # the shift of the mean, in standard deviations at the source
    spread: float  # the standard deviation, as a ratio to the source's


@dataclass(frozen=True)
class CandidateScore:
    candidate: str
    error: float  # this and the next two are the terms of OCS's bound
    lipschitz: float
    distance: float
    score: float  # the lowest score wins
    expected_accuracy: float | None = None
    passed_over: bool = False  # in runs of version 0.1 alone
    # The accuracy of the candidate's model at the target, whose error OCS's bound limits.
    accuracy: float | None = None
