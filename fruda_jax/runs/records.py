"""The account of a run: one record for each attempt of each domain. None holds a sample.

Attempt 0 is the source's model (trained there, or tried unadapted here), attempt 1 the hop on
arrival, and later ones are revisits. A `Record` is the site's own. Its `Post` is what peers need.
"""

import dataclasses
import math
import types
import typing
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from fruda_jax.algorithms.estimation.estimates import Estimate
from fruda_jax.algorithms.estimation.external_validation import ClassValidation
from fruda_jax.algorithms.estimation.trust_scores import SourceScore
from fruda_jax.data.findings import Finding
from fruda_jax.network.ledger import Entry
from fruda_jax.runs.diagnostics import (
    AssumedRate,
    CandidateScore,
    ColumnShift,
    MoveShare,
    PoolShare,
)

# The largest number in a post, such that no product of a few overflows, and the tolerance for
# float32 rounding.
LARGEST_NUMBER, ROUNDING = 1e12, 1e-5
# The names that these fields have in files, messages and results.
STORED_AS = {
    "class_prior": "class_mix",
    "origin_prior": "origin_mix",
    "predicted_prior": "predicted_mix",
    "chance_corrected": "skill",
    "indicators": "signals",
    "source_score": "standard",
}
# Fields that are left out of the JSON when 0, so that an older post keeps its bytes.
LATER = "samples", "accuracy_error"
# The prior standard deviation of a model's true lead over guessing is USUAL_LEAD where guessing is
# right half of the time or more. With many classes it grows with the square of the room above that.
USUAL_LEAD = 0.15
# If a noisy post gives no standard error of its accuracy, that is ERROR_A_NOISE times its noise.
ERROR_A_NOISE, MOST_ERROR = 4.0, 0.1
FIELD_OF = {stored: name for name, stored in STORED_AS.items()}
_PARTS: dict[str, Callable[[Any], Any]] = {
    "traffic": lambda stored: Entry(*stored),
    "moves": lambda stored: MoveShare(**stored),
    "pool": lambda stored: PoolShare(**stored),
    "assumed_rates": lambda stored: AssumedRate(**stored),
    "shifted_columns": lambda stored: ColumnShift(**stored),
    "scores": lambda stored: CandidateScore(**stored),
    "data_warnings": Finding.from_stored,
    "validation": ClassValidation.from_stored,
}


@dataclass(frozen=True)
class Post:
    """What every site may read. A field belongs here only if peers decide something by it."""

    domain: str
    attempt: int
    quiet: bool = False  # nothing computed from the site's data leaves it
    version: str = ""  # of the package that made the attempt; 0.1 did not say
    error: float = 0.0  # eps_L1 of the OCS bound; for regression, twice the RMSE of the scores
    lipschitz: float = 0.0  # theta of the OCS bound
    uncertainty: float = 0.0  # one minus the mean confidence, on the domain's own samples
    expected_accuracy: float | None = None  # in %; version 0.1 made no estimate
    trust: float = 1.0
    trusted: bool = True
    collaborator: str | None = None
    origin: str = ""  # the labelled site that the model stems from; empty: the source
    considered: dict[str, int] = field(default_factory=dict)  # candidates, and their attempts
    declined: bool = False  # a revisit that found no hop worth making
    kept_unadapted: bool = False
    # The privacy noise in the profile: that of a class's mean, times the class's share.
    noise: float = 0.0
    # Only a labelled site sets the next five fields.
    class_prior: list[float] = field(default_factory=list)  # for regression, [1.0]
    chance_corrected: float = 1.0  # the validated balanced accuracy, with 0 for guessing
    validated_auc: float | None = None  # from 0 to 1
    samples: int = 0  # the rough effective sample size of the labels; version 0.7 did not say
    accuracy_error: float = 0.0  # the standard error of a noisy post's accuracy, as a share
    # A summary of the site's features. It is taken once, in attempt 0.
    summary: list[float] = field(default_factory=list)

    @property
    def posted_accuracy(self) -> float:
        """The expected accuracy, from 0 to 1.

        Where no estimate was made, it is derived from the error that OCS uses.
        """
        unknown = self.expected_accuracy is None
        return max(0.0, 1 - self.error / 2) if unknown else (self.expected_accuracy or 0) / 100

    @property
    def doubt(self) -> float:
        """The standard error that noise gives a labelled site's posted accuracy."""
        if len(self.class_prior) < 2:
            return 0.0
        return self.accuracy_error or min(MOST_ERROR, ERROR_A_NOISE * self.noise)

    def _shrunk(self, figure: float, by_chance: float) -> float:
        """Shrinks a noisy figure towards its chance level, to remove what luck may have added.

        The figure is one that rests on the posted accuracy.
        """
        usual = USUAL_LEAD * max(1.0, 2 * (1 - by_chance)) ** 2
        luck = self.doubt**2 / (self.doubt**2 + usual**2)
        return figure - luck * max(0.0, figure - by_chance)

    @property
    def believed_accuracy(self) -> float:
        return self._shrunk(self.posted_accuracy, max(self.class_prior, default=0.0))

    @property
    def believed_auc(self) -> float | None:
        return self.validated_auc and self._shrunk(self.validated_auc, 0.5)

    @property
    def score(self) -> SourceScore:
        """The score against which models that stem from this site are measured.

        The site must have labels that are classes.
        """
        prior, auc = self.class_prior, self.believed_auc or 0.0
        commonest = max(prior)
        return SourceScore(
            self.believed_accuracy, self.trust, commonest, auc, prior.index(commonest)
        )

    @property
    def is_possible(self) -> bool:
        """Whether every number is in a valid range, so that a peer cannot make a score overflow."""
        shares = (
            self.trust,
            self.chance_corrected,
            self.validated_auc or 0,
            self.posted_accuracy,
            self.accuracy_error,
            *self.class_prior,
        )
        sizes = self.error, self.lipschitz, self.uncertainty, self.noise, *map(abs, self.summary)
        return (
            (not self.class_prior or abs(sum(self.class_prior) - 1) < 1e-3)
            and all(-ROUNDING < share < 1 + ROUNDING for share in shares)
            and all(-ROUNDING < size <= LARGEST_NUMBER for size in sizes)
        )

    def to_json(self) -> dict[str, Any]:
        names = (
            f.name for f in dataclasses.fields(self) if f.name not in LATER or getattr(self, f.name)
        )
        return self.picked(*(STORED_AS.get(name, name) for name in names))

    def picked(self, *keys: str) -> dict[str, Any]:
        """The part of the JSON form that has these keys."""
        return {key: _plain(getattr(self, FIELD_OF.get(key, key))) for key in keys}

    @classmethod
    def from_json(cls, stored: Any) -> "Post":
        """Reads a post from a peer's JSON, and raises ValueError if a value has the wrong type."""
        if not isinstance(stored, dict) or not {"domain", "attempt"} <= stored.keys():
            raise ValueError("a post must name its domain and attempt")
        stored = as_fields(stored)
        for item in dataclasses.fields(Post):
            if item.name in stored and not conforms(stored[item.name], item.type):
                raise ValueError(f"a post's {item.name} is of the wrong type, or not finite")
        return Post(**_known(Post, stored))


@dataclass(frozen=True)
class Record(Post):
    arrival: int = 0  # how many sites had a model before this one; version 0.6 did not say
    accuracy: float | None = None  # in %. Only ever reported: nothing is decided by it
    balanced_accuracy: float | None = None  # the mean recall over the classes present
    accuracy_commonest: float | None = None  # the accuracy of always guessing the commonest class
    auc: float | None = None  # the mean one-against-the-rest AUC over the classes present
    log_loss: float | None = None  # in nats
    recall: dict[str, float] | None = None
    brier: float | None = None
    # The Brier score of predicting the site's own class prior for every sample.
    brier_of_mix: float | None = None
    validation: Sequence[ClassValidation] = ()  # with the report's curves, if the model is used
    subgroups: Sequence[dict[str, Any]] = ()  # see estimation/subgroups.py
    risk_groups: Sequence[dict[str, Any]] = ()  # under a horizon; see estimation/risk_groups.py
    expected_auc: float | None = None
    expected_commonest: float | None = None
    # For regression. The first three are in the label's unit.
    rmse: float | None = None
    rmse_of_mean: float | None = None  # the RMSE of always guessing the site's own mean
    expected_rmse: float | None = None
    coverage: float | None = None  # the % of the labels that lie in their ranges
    # The class prior of the labelled site that the model stems from.
    origin_prior: Sequence[float] = ()
    new_classes: Sequence[str] = ()  # classes that the site was taught, after the task's own
    expected_range: list[float] | None = None  # [low, high], which should hold 9 times in 10
    # The rate that the estimate assumes, then a lower and a higher one.
    assumed_rates: Sequence[AssumedRate] = ()
    # What the estimate was made from, by name. The names differ by version, and for regression.
    indicators: dict[str, Any] = field(default_factory=dict)
    source_score: list[float] = field(default_factory=list)  # what trust was measured against
    predicted_prior: list[float] = field(default_factory=list)
    moves: Sequence[MoveShare] = ()
    pool: Sequence[PoolShare] = ()  # the labelled sites, where there are several
    joined: dict[str, Any] | None = None  # see teaching/file_labels.py
    shifted_columns: Sequence[ColumnShift] = ()  # the columns that moved most
    scores: Sequence[CandidateScore] = ()  # one for each measured candidate
    curves: dict[str, list[float]] = field(default_factory=dict)
    data_warnings: Sequence[Finding] = ()
    scored_samples: int = 0  # the number of samples on which the accuracy was measured
    effective_samples: float = 0.0  # their effective sample size, given weights or repeated people
    other_classes: float = 0.0  # the % of the labels that name no class of the model's
    scored_on_training: bool = False  # whether the accuracy was measured on training samples
    traffic: list[Entry] = field(default_factory=list)
    data: str = ""
    fingerprint: str = ""
    device: str = ""  # "cpu", or a GPU's model; version 0.1 did not say

    def post(self) -> Post:
        if self.quiet:
            return Post(self.domain, self.attempt, True, self.version, trust=0.0, trusted=False)
        return Post(**_known(Post, vars(self)))

    @property
    def has_open_question(self) -> bool:
        return any(finding.is_open for finding in self.data_warnings)

    def with_estimate(self, estimate: Estimate) -> "Record":
        accuracy, *span = (round(100 * float(share), 2) for share in estimate)
        return dataclasses.replace(self, expected_accuracy=accuracy, expected_range=span)

    def with_trust(self, trust: float, threshold: float) -> "Record":
        trusted = trust >= threshold and not self.has_open_question
        return dataclasses.replace(self, trust=trust, trusted=trusted)

    @classmethod
    def of(cls, post: Post) -> "Record":
        """A record made from a post, to stand in for the one that stayed on its own node."""
        return cls(**_known(Post, vars(post)), data="not shared")

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Record":
        """Reads a record of any version.

        Missing keys get defaults, and unknown ones are ignored.
        """
        values = _known(cls, as_fields(stored))
        parts: dict[str, Any] = {
            name: [*map(read, values.get(name, ()))] for name, read in _PARTS.items()
        }
        return cls(**values | parts)

    # A record is pickled as its JSON, which is what the pickles of version 0.2 amount to.
    def __getstate__(self) -> dict[str, Any]:
        return self.to_json()

    def __setstate__(self, stored: dict[str, Any]) -> None:
        vars(self).update(vars(self.from_json(stored)))


AnyPost = TypeVar("AnyPost", bound=Post)


def best(attempts: Sequence[AnyPost]) -> AnyPost:
    """The attempt whose model a domain uses: the hop with the best trust and expected accuracy."""
    latest_first = hops(attempts)[::-1] or attempts
    # Trust rises with the estimate, and is all that a hop of version 0.1 has.
    return max(latest_first, key=lambda post: (post.trust, post.expected_accuracy or 0))


def hops(attempts: Sequence[AnyPost]) -> list[AnyPost]:
    return [post for post in attempts if post.attempt and not post.declined]


def as_fields(stored: dict[str, Any]) -> dict[str, Any]:
    """Renames the keys of stored JSON to the fields' names.

    A key such as "class_prior", whose field is stored under another name, is not part of the format
    and is dropped.
    """
    return {FIELD_OF.get(key, key): value for key, value in stored.items() if key not in STORED_AS}


def _plain(value: Any) -> Any:
    if hasattr(value, "stored"):
        return value.stored()
    if dataclasses.is_dataclass(value):
        return dict(vars(value))
    return [*map(_plain, value)] if isinstance(value, list | tuple) else value


def _known(kind: type[Post], values: dict[str, Any]) -> dict[str, Any]:
    return {
        item.name: values[item.name] for item in dataclasses.fields(kind) if item.name in values
    }


def conforms(value: Any, kind: Any) -> bool:
    if isinstance(kind, types.UnionType):
        return any(conforms(value, option) for option in typing.get_args(kind))
    if typing.get_origin(kind) is list:
        (inner,) = typing.get_args(kind)
        return isinstance(value, list) and all(conforms(item, inner) for item in value)
    if typing.get_origin(kind) is dict:
        keys, values = typing.get_args(kind)
        return isinstance(value, dict) and all(
            conforms(key, keys) and conforms(item, values) for key, item in value.items()
        )
    if kind is float:
        return math.isfinite(value) if isinstance(value, float) else conforms(value, int)
    return type(value) is kind and (kind is not int or 0 <= value < 2**63)
