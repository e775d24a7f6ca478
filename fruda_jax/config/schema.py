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
    encoder: str = setting("auto", f"{', '.join(ENCODERS)}, or your own as FILE.py:CLASS")
    width: int = setting(16, "channels of LeNet's first convolution; the second has twice", low=1)
    features: int = setting(128, "width of LeNet's and the perceptron's output", low=1)
    standardise: bool = setting(True, "whether LeNet removes each image's brightness and contrast")
    batch_norm: bool = setting(False, "whether LeNet has batch normalisation before each ReLU")
    train: str = setting(
        "all", "the parts of a backbone that train", choices=("all", "last_block", "norms")
    )
    precision: str = setting(
        "auto",
        "in which a backbone computes, with float32 weights; auto: bfloat16, but float32 on CPUs",
        choices=("auto", "float32", "bfloat16"),
    )


@dataclass(frozen=True)
class AugmentSettings:
    enabled: bool = setting(True, "train on randomly changed samples; they are never rotated")
    colour: str = setting(
        "auto",
        "make LeNet blind to colour, and add clutter; auto: if a 3-channel source is all grey",
        choices=("auto", "on", "off"),
    )


@dataclass(frozen=True)
class SourceSettings:
    steps: int = setting(6000, "training steps of a neural encoder on the source", low=1)
    batch: int = setting(32, "samples a step", low=1)
    optimiser: str = setting("adam", "or your own as FILE.py", choices=OPTIMISERS)
    rate: float = setting(2e-3, "the learning rate", low=0)
    encoder_share: float = setting(1.0, "the encoder's rate, as a share of the head's", low=0)
    weight_decay: float = setting(0.0, "decoupled, of the kernels, as in AdamW", low=0)
    clip: float = setting(0.0, "largest norm of a gradient; 0: any", low=0)
    anneal: bool = setting(True, "warm the rate up, and lower it over the second half")
    dropout: float = setting(
        0.0, "share of the features hidden from the classifier", low=0, high=0.9
    )


@dataclass(frozen=True)
class AdaptSettings:
    method: str = setting(
        "auto",
        "auto: ours, by the moves below; a published baseline; or your own loss as FILE.py",
        choices=("auto", *BASELINES),
    )
    moves: str = setting(
        "auto",
        f"what a hop combines: all, or some of {','.join(MOVES)}; auto: dils for a neural "
        "encoder, and otherwise the rest",
        before="dils",
    )
    steps: int = setting(2048, "steps of DILS or a method, rounded up to whole sync periods", low=1)
    batch: int = setting(32, "samples a step on each node", low=1)
    objective: str = setting("adda", f"{', '.join(OBJECTIVES)}, or your own as FILE.py")
    adversarial_weight: float = setting(0.1, "of the mapping loss; 0 also ends the sync", low=0)
    optimiser: str = setting(
        "adam", "of encoder and discriminator; or your own as FILE.py", choices=OPTIMISERS
    )
    momentum: float = setting(0.9, "for the encoder: SGD's, or Adam's beta1", low=0, high=0.999)
    plain_sgd: bool = setting(
        False,
        "whether sgd ignores the momentum, as it did before version 0.7",
        before=lambda stored: stored.get("adapt.optimiser") == "sgd",
    )
    encoder_rate: float = setting(2e-3, "the encoder's rate; a tenth of it on embeddings", low=0)
    clip: float = setting(0.0, "largest norm of the encoder's gradient; 0: any", low=0)
    discriminator_rate: float = setting(3e-4, "the discriminator's learning rate", low=0)
    discriminator_width: int = setting(64, "of each of its two hidden layers", low=1)
    head_start: int = setting(0, "first steps, in which the discriminator trains alone", low=0)
    anneal: bool = setting(True, "warm the encoder's rate up, and lower it over the second half")
    average: float = setting(0.97, "decay of the encoder's moving average", low=0, high=0.9999)


@dataclass(frozen=True)
class RefineSettings:
    enabled: bool = setting(True, "the target also trains on its own guessed labels")
    neighbours: int = setting(8, "of each sample, among which guesses spread; 0: none", low=0)
    balance: bool = setting(
        True, "lean to the source's class prior, where the target's may equal it"
    )
    rename: bool = setting(True, "insist on that prior at first, where it only renames clusters")
    anchor: bool = setting(True, "keep the collaborator's predictions where classes overlap")


@dataclass(frozen=True)
class LipschitzSettings:
    limit: float = setting(0.0, "largest spectral norm of a layer; 0: unconstrained", low=0)
    scope: str = setting("classifier", "whose constant OCS uses", choices=("classifier", "network"))


@dataclass(frozen=True)
class SelectionSettings:
    method: str = setting(
        "expected", "how a collaborator is chosen; or your own rule as FILE.py", choices=METHODS
    )
    order: str = setting(
        "given",
        "in which order the targets adapt; best: of those that wait, the one with the best offer",
        choices=("given", "best"),
    )
    distance: str = setting(
        "bures", "that of OCS, or of your own rule", choices=("bures", "critic")
    )
    error: str = setting(
        "estimated",
        "a candidate's error; labelled reads the labels of adapted targets, as the paper does",
        choices=("estimated", "labelled"),
    )
    shortlist: int = setting(5, "most candidates measured, picked by summaries; 0: all", low=0)
    critic_steps: int = setting(200, "training steps of a critic or domain classifier", low=1)


@dataclass(frozen=True)
class TrustSettings:
    enabled: bool = setting(True, "whether trusted domains come first as collaborators")
    threshold: float = setting(0.2, "the least trust of a trusted domain", low=0, high=1)
    fallback: bool = setting(True, "keep the unadapted model where more is expected of it")
    revisits: int = setting(8, "most further hops of an untrusted domain", low=0)


@dataclass(frozen=True)
class SyncSettings:
    period: int = setting(8, "steps between syncs, the paper's p", low=1)
    codec: str = setting(
        "int4",
        "how a gradient is coded for the sync",
        choices=("float32", "float16", "int8", "int4"),
    )
    method: str = setting(
        "dils",
        "what crosses in a hop; the baselines `features` and `fada` send per-sample features",
        choices=("dils", "features", "fada"),
    )


@dataclass(frozen=True)
class PrivacySettings:
    epsilon: str = setting(
        "none",
        "the noise in a site's packet. A number: differential privacy with that epsilon; auto: "
        "8, or less for a narrow table, and the default of share and join; or none",
        local=True,
    )
    delta: float = setting(1e-5, "the guarantee's delta", low=1e-12, high=0.01, local=True)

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
    seed: int = setting(0, "the source of all randomness but the noise of privacy")
    domains: str = setting("", "names in arrival order, source first, separated by commas")
    labelled: str = setting(
        "", "further domains with labels, whose models are pooled with the source's"
    )
    revisit: bool = setting(True, "whether untrusted domains try again")
    evaluate_on: str = setting(
        "test", "the split that is scored; tune on validation", choices=("test", "validation")
    )
    use_target_labels: bool = setting(
        False, "teach each target its training samples' labels, which are then not scored"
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
                f"labelled names '{unknown[0]}', which is not in domains ({self.domains}). Add it."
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
                "selection.method=multi concern DILS alone. Add dils to the moves."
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
                "adapt.adversarial_weight is 0 and refine.enabled is false, which leaves no loss. "
                "For no adaptation, set selection.method=none."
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
