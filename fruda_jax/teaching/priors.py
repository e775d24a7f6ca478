"""A site's known class prior or mean label, and its new classes, as a user gives them."""

import logging
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fruda_jax.config.schema import listed_names
from fruda_jax.data.classes import class_at, class_finder, label_text, name_key
from fruda_jax.data.continuous import numbers_of
from fruda_jax.runtime.errors import UserError
from fruda_jax.teaching.class_learner import ClassLearner
from fruda_jax.teaching.learner import ActiveLearner, Labels

ROUNDING = 0.005  # how far each share may be off, as when it is rounded to two decimals
FORM = "Give shares from 0 to 1, as CLASS:0.2 or CLASS:0.2,OTHER:0.5."


def parsed(prior: Any, classes: Sequence[str]) -> dict[int, float]:
    """Each named class's share, from text or a mapping."""
    if not classes:
        raise UserError(
            "the labels are numbers, so they have no class prior. Give their mean with --mean "
            "instead."
        )
    if isinstance(prior, str):
        pairs = [part.rpartition(":")[::2] for part in listed_names(prior)]
    elif isinstance(prior, Mapping) or hasattr(prior, "items"):
        pairs = [(label_text(name), share) for name, share in prior.items()]
    else:
        raise UserError(
            f"the mix (the class prior) is a {type(prior).__name__}. Give a dict from classes to "
            "shares."
        )
    if not pairs or not all(name for name, _ in pairs):
        raise UserError(f"the mix {prior!r} cannot be read as class shares. {FORM}")
    shares = {
        class_at(name.strip(), classes, "the mix"): _share(name, share) for name, share in pairs
    }
    if len(shares) < len(pairs):
        raise UserError(f"the mix {prior!r} names a class twice. Name each once.")
    total, slack = sum(shares.values()), ROUNDING * len(shares) + 1e-9
    if total > 1 + slack or (len(shares) == len(classes) and total < 1 - slack):
        raise UserError(f"the mix's shares add up to {total:g}, and not to 1. {FORM}")
    return shares


def parsed_mean(mean: Any, classes: Sequence[str]) -> float | None:
    if mean is None:
        return None
    if classes:
        raise UserError(
            "the labels are classes, so they have no mean. Give the class shares with --mix "
            "instead."
        )
    if not math.isfinite(value := float(numbers_of(np.array([label_text(mean)]))[0])):
        raise UserError(f"the mean is {mean!r}. Give a number, in the label's unit.")
    return value


def with_new_classes(classes: Sequence[str], names: Any) -> tuple[str, ...]:
    """The classes, and after them those of these names that are not among them."""
    found = list(classes)
    for name in map(label_text, [names] if isinstance(names, str) else names):
        if not classes:
            raise UserError(f"the labels are numbers, so '{name}' cannot be a new class.")
        if not name:
            raise UserError(
                "a new class has no name. Give its name as it is written in the labels."
            )
        found += [name] * (name_key(name) not in class_finder(found))
    return tuple(found)


def updated(
    earlier: Labels,
    learner: ActiveLearner,
    classes: tuple[str, ...],
    shares: dict[int, float] | None,
    mean: float | None = None,
) -> Labels:
    """The `earlier` labels, with the site's present classes and any known `shares` or `mean`."""
    if not isinstance(learner, ClassLearner):
        return earlier if mean is None else earlier._replace(mean=mean)
    new, prior = classes[learner.network.classes :], earlier.prior
    if new and learner.is_users:
        raise UserError(f"your own model is kept as it is, and cannot learn the class '{new[-1]}'.")
    if shares:
        prior = _completed(shares, learner.guessed_prior(len(classes)))
    elif prior and len(prior) < len(classes):
        logging.getLogger("fruda_jax").warning(
            "the class prior that was given earlier lacks the new class, so it is no longer used. "
            "Give it again with --mix (in Python, mix=)."
        )
        prior = None
    return earlier._replace(prior=prior, new_classes=new)


def _completed(shares: Mapping[int, float], guessed: np.ndarray) -> list[float]:
    """A whole class prior from the known `shares`.

    The classes that are not named divide the rest, in proportion to the `guessed` prior.
    """
    prior = np.asarray(guessed, float) + 1e-6
    prior[list(shares)] = 0
    prior *= max(0.0, 1 - sum(shares.values())) / (prior.sum() or 1)
    prior[list(shares)] = list(shares.values())
    return (prior / prior.sum()).round(6).tolist()


def _share(name: str, value: Any) -> float:
    try:
        share = float(value)
    except (TypeError, ValueError):
        share = math.nan
    if not 0 <= share <= 1:
        raise UserError(f"the mix gives '{name}' the share {value!r}. {FORM}")
    return share
