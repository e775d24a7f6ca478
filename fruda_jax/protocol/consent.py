"""The source's settings that a site takes on only if its own command repeats them."""

from collections.abc import Collection, Iterator
from typing import Any

from fruda_jax import frontends
from fruda_jax.config.schema import Settings
from fruda_jax.data.domain import Task
from fruda_jax.protocol.methods import Methods
from fruda_jax.protocol.selection import critics
from fruda_jax.protocol.selection.rules import rule_of
from fruda_jax.runtime.errors import UserError

# The fewest samples behind a gradient at which the leakage audit is near chance.
FEWEST_IN_A_GRADIENT = 128
UNGUARDING = (
    "model.encoder",
    "adapt.method",
    "adapt.moves",
    "adapt.objective",
    "sync.method",
    "selection.method",
    "selection.distance",
)


def require_own_code(field: str, theirs: str, given: Collection[str]) -> None:
    if field not in given:
        raise UserError(
            f"the source uses its own code, {theirs!r}, as {field}. A site runs no code that a "
            f"peer names. Get that file, read it, and give your copy as --config.{field}."
        )


def require(site: str, settings: Settings, task: Task, given: Collection[str]) -> None:
    for field, value, meaning in _exposures(site, settings):
        if field not in given:
            raise UserError(
                f"the source sets {field} to {value!r}, under which {meaning}. If you agree, give "
                f"the same value as --config.{field}."
            )
    require_model(settings, task)


def require_model(settings: Settings, task: Task) -> None:
    if asked := frontends.model_needing_consent(task, settings.data):
        raise UserError(
            f"the source uses the pretrained model {asked[1]!r}. A site fetches no model that a "
            f"peer names. If you agree, give its name or folder as --config.{asked[0]}."
        )


def is_weakened(settings: Settings, task: Task, given: Collection[str]) -> bool:
    """Whether the source's settings alone would cost the site a guarantee that its data allows."""
    lacks = settings.privacy.epsilon == "auto" and Methods(settings, task).unguarded
    return bool(lacks) and task.kind == "features" and not set(UNGUARDING) & set(given)


def _exposures(site: str, settings: Settings) -> Iterator[tuple[str, Any, str]]:
    if site in settings.labelled_names:
        meaning = "this site's labels train a model that is sent, with its class prior and accuracy"
        yield "labelled", settings.labelled, meaning
    if settings.sync.method != "dils":
        yield "sync.method", settings.sync.method, "per-sample features leave every site"
    if (samples := settings.adapt.batch * settings.sync.period) < FEWEST_IN_A_GRADIENT:
        meaning = f"a gradient that is sent is computed from as few as {samples} samples"
        yield "adapt.batch", settings.adapt.batch, meaning
    meaning = f"a critic's gradient that is sent is computed from {critics.CRITIC_BATCH} samples"
    if setting := rule_of(settings).distance.setting:
        field, _, value = setting.partition("=")
        yield field, value, meaning
    if settings.selection.error == "labelled":
        yield "selection.error", "labelled", "a site posts its error on its own labels"
