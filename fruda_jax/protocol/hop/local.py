"""The adapter of a `Method`: a loss that the target minimises alone."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

import jax
import numpy as np

from fruda_jax.algorithms.alignment.profile import blank_profile
from fruda_jax.algorithms.training import unsupervised
from fruda_jax.algorithms.training.unsupervised import Method
from fruda_jax.config import plugins
from fruda_jax.models.network import Model
from fruda_jax.protocol import assessment, inference
from fruda_jax.protocol.assessment import AssessedModel
from fruda_jax.protocol.attempt import Attempt
from fruda_jax.protocol.curves import Curves
from fruda_jax.protocol.hop import epochs
from fruda_jax.protocol.hop.adapter import Adapter
from fruda_jax.protocol.methods import Methods
from fruda_jax.protocol.stage import Stage
from fruda_jax.protocol.training import Draw, Trainer, steps_a_run
from fruda_jax.runtime.errors import UserError


class Local(Adapter):
    """Trains the collaborator's model by adapt.method, with none of the default's additions."""

    def __init__(self, methods: Methods) -> None:
        self._methods, self._name = methods, methods.settings.adapt.method
        self.unguarded = f"a method that trains (adapt.method={Path(self._name).name})"

    @cached_property
    def _reads(self) -> set[str]:
        with plugins.blaming(f"adapt.method={self._name}"):
            return unsupervised.fields_read(self._methods.method, self._methods.made_up_batch())

    @cached_property
    def needs(self) -> frozenset[str]:  # type: ignore[override]
        return frozenset(self._reads & {"profile"})

    async def hop(self, attempt: Attempt, collaborators: Sequence[str]) -> AssessedModel:
        site, first, method = attempt.site, collaborators[0], self._methods.method
        model = start = await attempt.fetch(first)
        curves = Curves(f"adapting '{site.name}'", "adapt.encoder_rate")
        if method.loss:
            model = await self._train(attempt, first, curves)
        model = inference.with_own_statistics(site.network, model, site.probe())
        name = Path(self._name).name
        trained = assessment.after_training(site, attempt.peers, first, start, model, curves, name)
        return trained.credited_to([first])

    async def _train(self, attempt: Attempt, collaborator: str, curves: Curves) -> Model:
        site, method, start = attempt.site, self._methods.method, await attempt.fetch(collaborator)
        profile = blank_profile(*start.classifier["kernel"].shape)
        if self.needs:
            profile = await attempt.profile(collaborator)
        # So that the first pseudo-labels, too, use the site's own batch statistics.
        if "pseudo_labels" in self._reads:
            start = inference.with_own_statistics(site.network, start, site.probe())
        teacher = epochs.Teacher(site, attempt.peers, collaborator, start)
        trainer, rng = Trainer(site, "method", start), site.rng("hop", attempt.number)
        stage = Stage(site, epochs.plan(site), start, rng, curves, (attempt.number, collaborator))
        (trainer.state, teacher.held), _ = stage.resume((trainer.state, teacher.held))
        key, profile = site.key("hop", attempt.number), jax.device_put(profile)
        for index, steps in stage.chunks(f"{site.name} from {collaborator}", attempt.number):
            drawn, order = epochs.draw(site, rng, steps)
            labels = np.zeros((len(drawn), len(site.task.classes)), np.float32)
            if "pseudo_labels" in self._reads and method.pseudo_labels:
                seen = inference.infer(site.network, trainer.state.model, drawn)
                labels = own_pseudo_labels(method, self._name, *seen)
            elif "pseudo_labels" in self._reads:
                labels = teacher.labels(trainer.state.model, drawn, index)
            runs = [
                *Draw(drawn.rows[order], labels[order]).in_runs(steps_a_run(site, *order.shape))
            ]
            trainer.feed(runs)
            losses = jax.device_get([trainer.run(key, *profile) for _ in runs])
            curves.add(steps, method=np.average(losses, weights=[len(run.rows) for run in runs]))
            if stage.is_due:
                stage.save((trainer.state, teacher.held))
        return jax.device_get(trainer.state.model)


def own_pseudo_labels(
    method: Method, name: str, features: np.ndarray, probabilities: np.ndarray
) -> np.ndarray:
    assert method.pseudo_labels
    with plugins.blaming(f"adapt.method={name}"):
        labels = np.asarray(method.pseudo_labels(features, probabilities), np.float32)
    if labels.shape != probabilities.shape or not np.isfinite(labels).all():
        raise UserError(
            f"adapt.method={name}: pseudo_labels must return finite numbers of the shape "
            f"{probabilities.shape}, which is (samples, classes). Its result has {labels.shape}."
        )
    return labels
