"""The parts of a record that explain a hop. They are only reported."""

from dataclasses import dataclass


@dataclass(frozen=True)
class MoveShare:
    name: str
    weight: float | None  # in the vote; None for the vote as a whole
    agreement: float | None = None  # the share of the samples that it labels as the result does


@dataclass(frozen=True)
class PoolShare:
    site: str
    weight: float
    samples: int | None  # as that site has posted them
    left_out: str = ""  # why


@dataclass(frozen=True)
class AssumedRate:
    event: str  # a class
    rate: float  # its share, in %
    expected_accuracy: float  # if the site has that rate


@dataclass(frozen=True)
class ColumnShift:
    column: str
    shift: float  # of its mean, in its spreads at the source
    spread: float  # over the source's


@dataclass(frozen=True)
class CandidateScore:
    candidate: str
    error: float  # this and the next two are the terms of OCS's bound
    lipschitz: float
    distance: float
    score: float  # the least wins
    expected_accuracy: float | None = None
    passed_over: bool = False  # in runs of version 0.1 alone
    accuracy: float | None = None  # of its model at the target: what OCS's bound is a bound on
