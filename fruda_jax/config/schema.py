"""Every config field, with its default. The defaults are our best method."""

import contextlib
import pkgutil
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fruda_jax.config.fields import setting
from fruda_jax.data import mends
from fruda_jax.data.settings import DataSettings
from fruda_jax.runtime.errors import UserError

# Listed rather than imported, so that a config is checked without waiting for JAX.
_ALGORITHMS = Path(__file__).resolve().parents[1] / "algorithms"
_OBJECTIVES, AFFINE_MOVES = (
    tuple(module.name for module in pkgutil.iter_modules([str(_ALGORITHMS / folder)]))
    for folder in ("objectives", "alignment/moves")
)
OBJECTIVES = (*_OBJECTIVES, "cdan")
MOVES = (*AFFINE_MOVES, "clusters", "dils")
# Listed by name, so that a new file of a move does not become a default.
DEFAULT_MOVES = ("columns", "transport", "unchanged", "clusters")
BASELINES = ("adabn", "tent", "shot", "mcc", "coral")
OPTIMISERS = ("adam", "sgd")
ENCODERS = (
    *("auto", "columns", "lenet", "perceptron", "backbone"),
    *("digits", "office", "mic2mic", "resnet_block"),
)
LATER_SITES = "(later sites)"  # stands for the targets in the `domains` of a source on its own
METHODS = ("expected", "ocs", "none", "source", "random", "previous", "pad", "multi")


def domain_name(key: Any) -> str:
    return str(key).strip()


def domains_field(keys: Iterable[Any]) -> str:
    """Joins names with commas, as the field `domains` takes them.

    A comma in a name is escaped. A space keeps a final backslash from escaping the next comma.
    """
    names = [domain_name(key).replace(",", "\\,") for key in keys]
    return ",".join(name + " " * name.endswith("\\") for name in names)


def listed_names(text: str) -> list[str]:
    """Splits a comma-separated list of names, in which a backslash escapes a comma."""
    return [part.strip().replace("\\,", ",") for part in re.split(r"(?<!\\),", text)]


@dataclass(frozen=True)
class ModelSettings:
    encoder: str = setting(
        "auto",
        f"the network that turns a sample into features: {', '.join(ENCODERS)}, or your own as "
        "FILE.py:CLASS; auto chooses by the kind of data",
    )
    width: int = setting(
        16, "channels of LeNet's first convolution; the second has twice as many", low=1
    )
    features: int = setting(
        128, "the number of features that the LeNet or perceptron encoder outputs", low=1
    )
    standardise: bool = setting(
        True, "whether LeNet standardises each image's brightness and contrast"
    )
    batch_norm: bool = setting(False, "whether LeNet has batch normalisation before each ReLU")
    train: str = setting(
        "all",
        "which parts of a pretrained backbone are fine-tuned; norms: its normalisation layers",
        choices=("all", "last_block", "norms"),
    )
    precision: str = setting(
        "auto",
        "the floating-point type in which a backbone computes, while its weights stay float32; "
        "auto: float32 on CPUs, and otherwise bfloat16",
        choices=("auto", "float32", "bfloat16"),
    )


@dataclass(frozen=True)
class AugmentSettings:
    enabled: bool = setting(
        True, "whether training uses random data augmentation; samples are never rotated"
    )
    colour: str = setting(
        "auto",
        "whether LeNet ignores absolute colours, and augmentation adds clutter; auto: on if the "
        "source's images have 3 channels but are all grey",
        choices=("auto", "on", "off"),
    )


@dataclass(frozen=True)
class SourceSettings:
    steps: int = setting(6000, "training steps of a neural encoder on the source", low=1)
    batch: int = setting(32, "the batch size for training on the source, in samples", low=1)
    optimiser: str = setting(
        "adam",
        "the optimiser for training on the source; you may name your own as FILE.py",
        choices=OPTIMISERS,
    )
    rate: float = setting(2e-3, "the learning rate for training on the source", low=0)
    encoder_share: float = setting(
        1.0,
        "the encoder's learning rate, as a multiple of the classifier's, which is source.rate",
        low=0,
    )
    weight_decay: float = setting(
        0.0, "decoupled weight decay, as in AdamW, of the weight matrices and kernels", low=0
    )
    clip: float = setting(
        0.0, "the global norm at which gradients are clipped; 0: no clipping", low=0
    )
    anneal: bool = setting(
        True,
        "whether the learning rate warms up, and then decays over the second half of the steps",
    )
    dropout: float = setting(
        0.0, "the dropout rate of the features that the classifier receives", low=0, high=0.9
    )


@dataclass(frozen=True)
class AdaptSettings:
    method: str = setting(
        "auto",
        "how a target adapts: by the moves in adapt.moves (auto), by a published baseline, or by "
        "your own loss as FILE.py",
        choices=("auto", *BASELINES),
    )
    moves: str = setting(
        "auto",
        "the ways of aligning a target with its collaborator that a hop combines: all, or some of "
        f"{','.join(MOVES)}; auto: dils for a neural encoder, and otherwise all but dils",
        before="dils",
    )
    steps: int = setting(
        2048,
        "training steps of a hop by DILS or by adapt.method, rounded up to whole sync periods",
        low=1,
    )
    batch: int = setting(32, "the batch size on each node during a hop, in samples", low=1)
    objective: str = setting(
        "adda",
        f"the adversarial objective of DILS: {', '.join(OBJECTIVES)}, or your own as FILE.py",
    )
    adversarial_weight: float = setting(
        0.1,
        "the weight of the encoder's adversarial (mapping) loss; 0 also turns off the gradient "
        "sync",
        low=0,
    )
    optimiser: str = setting(
        "adam",
        "the optimiser of the encoder and the discriminator in a hop; you may name your own as "
        "FILE.py",
        choices=OPTIMISERS,
    )
    momentum: float = setting(
        0.9, "the encoder's momentum in a hop: SGD's momentum, or Adam's beta1", low=0, high=0.999
    )
    plain_sgd: bool = setting(
        False,
        "whether adapt.optimiser=sgd ignores adapt.momentum, as it did before version 0.7",
        before=lambda stored: stored.get("adapt.optimiser") == "sgd",
    )
    encoder_rate: float = setting(
        2e-3,
        "the encoder's learning rate in a hop; with refinement, DILS uses a tenth of it on a "
        "frozen network's embeddings",
        low=0,
    )
    clip: float = setting(
        0.0,
        "the global norm at which the encoder's gradients are clipped in a hop; 0: no clipping",
        low=0,
    )
    discriminator_rate: float = setting(3e-4, "the discriminator's learning rate", low=0)
    discriminator_width: int = setting(
        64, "the number of units in each of the discriminator's two hidden layers", low=1
    )
    head_start: int = setting(
        0, "the number of steps at the start of a hop in which only the discriminator trains", low=0
    )
    anneal: bool = setting(
        True,
        "whether the encoder's learning rate warms up, and then decays over the second half of a "
        "hop",
    )
    average: float = setting(
        0.97,
        "the decay of the moving average of the encoder's weights, which serves as the teacher "
        "and as the hop's result; 0: no averaging",
        low=0,
        high=0.9999,
    )


@dataclass(frozen=True)
class RefineSettings:
    enabled: bool = setting(
        True, "whether the target also trains on its own pseudo-labels (self-training)"
    )
    neighbours: int = setting(
        8,
        "the number of each sample's nearest neighbours among which pseudo-labels are propagated; "
        "0: no propagation",
        low=0,
    )
    balance: bool = setting(
        True,
        "whether pseudo-labels are shifted towards the source's class prior, unless the target's "
        "prior clearly differs",
    )
    rename: bool = setting(
        True,
        "whether refine.balance enforces the source's class prior in the first epochs, where that "
        "only relabels whole clusters",
    )
    anchor: bool = setting(
        True,
        "whether the collaborator's predictions are blended into the pseudo-labels where the "
        "classes overlap",
    )


@dataclass(frozen=True)
class LipschitzSettings:
    limit: float = setting(
        0.0, "the largest spectral norm that a layer may have in training; 0: no limit", low=0
    )
    scope: str = setting(
        "classifier",
        "whether Optimal Collaborator Selection (OCS) uses the Lipschitz constant of the "
        "classifier or of the whole network",
        choices=("classifier", "network"),
    )


@dataclass(frozen=True)
class SelectionSettings:
    method: str = setting(
        "expected",
        "the rule by which a target chooses its collaborator; expected: the highest expected "
        "accuracy; you may name your own rule as FILE.py",
        choices=METHODS,
    )
    order: str = setting(
        "given",
        "the order in which the targets adapt; given: the order of domains; best: the waiting "
        "target whose best candidate has the best score goes next",
        choices=("given", "best"),
    )
    distance: str = setting(
        "bures",
        "how OCS, or your own rule, measures the distance between two domains' features: the "
        "Bures distance, or the Wasserstein distance by a trained critic",
        choices=("bures", "critic"),
    )
    error: str = setting(
        "estimated",
        "how a candidate collaborator's error on its own domain is found; labelled reads the "
        "labels of adapted targets, as the paper does",
        choices=("estimated", "labelled"),
    )
    shortlist: int = setting(
        5,
        "how many of the nearest candidate collaborators, by their posted summaries, are "
        "measured; 0: all",
        low=0,
    )
    critic_steps: int = setting(
        200,
        "training steps of the critic or domain classifier that measures the distance to a "
        "candidate",
        low=1,
    )


@dataclass(frozen=True)
class TrustSettings:
    enabled: bool = setting(True, "whether trusted domains are preferred as collaborators")
    threshold: float = setting(
        0.2,
        "the lowest trust, from 0 to 1, at which a domain is trusted and not flagged",
        low=0,
        high=1,
    )
    fallback: bool = setting(
        True,
        "whether a target keeps the unadapted model if its expected accuracy is higher than the "
        "adapted model's",
    )
    revisits: int = setting(
        8, "the largest number of further hops that an untrusted domain may make", low=0
    )


@dataclass(frozen=True)
class SyncSettings:
    period: int = setting(
        8, "training steps between syncs of the discriminator's gradient; the paper's p", low=1
    )
    codec: str = setting(
        "int4",
        "the number format in which a gradient is sent for the sync",
        choices=("float32", "float16", "int8", "int4"),
    )
    method: str = setting(
        "dils",
        "what the two sites exchange in a hop: dils sends the discriminator's gradients, and the "
        "baselines `features` and `fada` send per-sample features",
        choices=("dils", "features", "fada"),
    )


@dataclass(frozen=True)
class PrivacySettings:
    epsilon: str = setting(
        "none",
        "the noise in a site's packet. A number: differential privacy with that epsilon; auto "
        "(the default of share and join): epsilon 8, or less for a table with few columns; none: "
        "no noise",
        local=True,
    )
    delta: float = setting(
        1e-5, "the delta of (epsilon, delta) differential privacy", low=1e-12, high=0.01, local=True
    )

    @property
    def number(self) -> float | None:
        return None if self.epsilon in ("auto", "none") else float(self.epsilon)

    @property
    def terms(self) -> dict[str, Any]:
        """Epsilon and delta by field name, in a form in which "3" and "3.0" compare equal."""
        return {"privacy.epsilon": self.number or self.epsilon, "privacy.delta": self.delta}

    def check(self) -> None:
        with contextlib.suppress(ValueError):
            if self.number is None or 0.01 <= self.number <= 1000:
                return
        raise UserError(
            f"privacy.epsilon is '{self.epsilon}'. Give auto, none, or a number from 0.01 to 1000."
        )


@dataclass(frozen=True)
class Settings:
    seed: int = setting(0, "the random seed, which decides all randomness except the privacy noise")
    domains: str = setting(
        "", "the domains' names in order of arrival, with the source first, separated by commas"
    )
    labelled: str = setting(
        "",
        "further domains with labels, whose models are pooled with the source's; names separated "
        "by commas",
    )
    revisit: bool = setting(
        True, "whether an untrusted domain may adapt again, from a new trusted collaborator"
    )
    evaluate_on: str = setting(
        "test",
        "the split on which models are scored; choose validation when tuning settings",
        choices=("test", "validation"),
    )
    use_target_labels: bool = setting(
        False,
        "whether each target also learns from the labels of its training samples; those samples "
        "are then not scored",
    )
    data: DataSettings = field(default_factory=DataSettings)
    model: ModelSettings = field(default_factory=ModelSettings)
    augment: AugmentSettings = field(default_factory=AugmentSettings)
    source: SourceSettings = field(default_factory=SourceSettings)
    adapt: AdaptSettings = field(default_factory=AdaptSettings)
    refine: RefineSettings = field(default_factory=RefineSettings)
    lipschitz: LipschitzSettings = field(default_factory=LipschitzSettings)
    selection: SelectionSettings = field(default_factory=SelectionSettings)
    trust: TrustSettings = field(default_factory=TrustSettings)
    sync: SyncSettings = field(default_factory=SyncSettings)
    privacy: PrivacySettings = PrivacySettings()  # no factory, as a pickled one may lack the field

    @property
    def names(self) -> list[str]:
        return listed_names(self.domains)

    @property
    def labelled_names(self) -> list[str]:
        """The names of the labelled domains, with the source first."""
        further = listed_names(self.labelled) if self.labelled else []
        return list(dict.fromkeys([self.names[0], *further]))

    @property
    def arrivals(self) -> list[str]:
        """The domains' names in order of arrival.

        The labelled domains come first, so that each is a candidate from the start.
        """
        return list(dict.fromkeys([*self.labelled_names, *self.names]))

    def moves(self, neural: bool) -> tuple[str, ...]:
        if self.adapt.moves == "auto":
            trains = neural or self._asks_for_dils or self.adapt.method != "auto"
            return ("dils",) if trains else DEFAULT_MOVES
        return tuple(m for m in MOVES if {m, "all"} & set(listed_names(self.adapt.moves)))

    @property
    def _asks_for_dils(self) -> bool:
        choices = self.adapt.objective, self.sync.method
        return choices != ("adda", "dils") or self.selection.method == "multi"

    def check(self) -> None:
        """Raises a UserError for invalid settings that no single field's rule can catch."""
        if len(self.names) < 2 or "" in self.names:
            raise UserError(
                f"domains is '{self.domains}'. Name a source and at least one target, separated "
                "by single commas, as in --config.domains=clinic_a,clinic_b."
            )
        if repeated := [name for name in self.names if self.names.count(name) > 1]:
            raise UserError(f"domains names '{repeated[0]}' twice. Name each domain once.")
        if unknown := [name for name in self.labelled_names if name not in self.names]:
            raise UserError(
                f"labelled names '{unknown[0]}', which is not in domains ({self.domains}). Add it "
                "to domains."
            )
        mends.parsed(self.data.mends)
        self.privacy.check()
        if self.adapt.moves != "auto" and not set(listed_names(self.adapt.moves)) <= {
            *MOVES,
            "all",
        }:
            raise UserError(
                f"adapt.moves is '{self.adapt.moves}'. Give auto, all, or some of "
                f"{','.join(MOVES)}."
            )
        has_method = self.adapt.method != "auto"
        if has_method and (self._asks_for_dils or self.adapt.moves not in ("auto", "dils")):
            raise UserError(
                f"adapt.method={self.adapt.method} takes the place of DILS and the other moves. "
                "Leave out adapt.moves, adapt.objective, sync.method and selection.method=multi."
            )
        if self._asks_for_dils and "dils" not in self.moves(neural=True):
            raise UserError(
                f"adapt.moves is '{self.adapt.moves}', but adapt.objective, sync.method and "
                "selection.method=multi apply only to DILS. Add dils to the moves."
            )
        if self.model.encoder not in ENCODERS and ":" not in self.model.encoder:
            raise UserError(
                f"model.encoder is '{self.model.encoder}'. Choose from {', '.join(ENCODERS)}, or "
                "name your own as FILE.py:CLASS."
            )
        if self.adapt.objective not in OBJECTIVES and not self.adapt.objective.endswith(".py"):
            raise UserError(
                f"adapt.objective is '{self.adapt.objective}'. Choose from "
                f"{', '.join(OBJECTIVES)}, or name your own as FILE.py."
            )
        if not (has_method or self.adapt.adversarial_weight or self.refine.enabled):
            raise UserError(
                "adapt.adversarial_weight is 0 and refine.enabled is false, which leaves no loss "
                "to train on. For no adaptation, set selection.method=none."
            )
        if self.sync.method != "dils" and self.selection.method == "multi":
            raise UserError("selection.method=multi needs sync.method=dils.")
        if self.adapt.objective == "cada" and (
            self.selection.method == "multi" or self.sync.method != "dils"
        ):
            raise UserError(
                "adapt.objective=cada trains one classifier with one collaborator over DILS. Use "
                "another objective with selection.method=multi, or with another sync.method."
            )
