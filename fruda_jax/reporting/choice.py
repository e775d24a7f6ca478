"""The results for the class and the cut that a reader chooses. results.json stays as it is."""

import contextlib
import logging
from typing import Any

from fruda_jax.algorithms.estimation import cuts, external_validation, subgroups
from fruda_jax.config.schema import Settings
from fruda_jax.data.classes import class_at
from fruda_jax.data.domain import Task
from fruda_jax.data.outcomes import outcome_of
from fruda_jax.runs.results import Results
from fruda_jax.runs.workdir import Workdir
from fruda_jax.runtime.errors import UserError
from fruda_jax.teaching import store

NOT_KEPT = (
    "'%s' is on another node, or was made by an earlier version of fruda_jax, so it is shown with "
    "the default class and cut."
)


def with_choice(
    results: Results,
    workdir: Workdir,
    settings: Settings,
    task: Task,
    positive: Any,
    aim: dict[str, Any],
) -> Results:
    """The results, with their curves and subgroups made again for the class `positive`.

    `aim` sets the cut, by at most one of sensitivity, specificity and threshold.
    """
    if not task.classes:
        raise UserError("this run's labels are numbers, so it has no positive class and no cut.")
    at, outcome = class_at(positive, task.classes, "--positive"), outcome_of(task)
    has_aim = any(value is not None for value in aim.values())
    wanted = cuts.checked_aim(**aim) if has_aim else ("sensitivity", subgroups.USUAL_SENSITIVITY)

    def chosen(site: Results) -> Results:
        own = risks = None
        with contextlib.suppress(UserError):  # it is on another node
            extras = store.finished(workdir, settings, site["name"], None).extras
            own, risks = extras.predictions, extras.risks
        # Under noise, a target may know fewer classes than the source.
        if own and risks is not None and risks.shape[1] >= len(task.classes):
            classes = (*task.classes, *site.get("taught", {}).get("new_classes", ()))
            cut = cuts.choose(classes[at], risks[:, at], *wanted)
            curves = external_validation.of_classes(own.scorable(), classes, at)
            groups = subgroups.with_cut(own, outcome, cut)
            return site | {"validation": [each.stored() for each in curves], "subgroups": groups}
        stored = [each for each in site.get("validation", ()) if each["class"] == task.classes[at]]
        if site.get("subgroups") or (site.get("validation") and not stored):
            logging.getLogger("fruda_jax").warning(NOT_KEPT, site["name"])
        return site | {"validation": stored} if stored else site

    if not results["targets"]:
        return results | {"source": chosen(results["source"])}
    return results | {"targets": [*map(chosen, results["targets"])]}
