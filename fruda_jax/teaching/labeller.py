"""Has SigLIP label a bounded sample of a site's photographs, by what the classes are called."""

import logging
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from fruda_jax.data.domain import Task
from fruda_jax.data.kinds import has_photo_classes, kind_of, noun_of
from fruda_jax.data.part import Part
from fruda_jax.data.rows import Mapped
from fruda_jax.data.samples.pixels import fit_pixels
from fruda_jax.data.settings import DataSettings
from fruda_jax.frontends import embedding, siglip
from fruda_jax.frontends.frontend import Embedder
from fruda_jax.models.pretrained import CONFIG, SIGLIP, TOKENIZER, WEIGHTS, Checkpoint
from fruda_jax.models.siglip import logit_scale
from fruda_jax.runtime.errors import UserError
from fruda_jax.teaching import captions, zero_shot
from fruda_jax.teaching.learner import ActiveLearner, Guesses, Labels
from fruda_jax.teaching.samples import SiteSamples

MOST_IMAGES = 384  # this many take a minute and a half on two cores
CAPTION = "a photo of a {}."
CURE = (
    f"Set --names_model to a SigLIP on Hugging Face, such as {SIGLIP}, or to a folder with a copy "
    f"of its files ({WEIGHTS}, {CONFIG}, {TOKENIZER})."
)
MEAN_LITTLE = (
    "%s: SigLIP's labels from the classes' names agree too little with the site's model, so they "
    "were not used. The names may mean little to SigLIP: describe each class in plain words, with "
    "--names=FILE.csv. Or the model may be far off: label the samples that `ask` lists to find out."
)


@dataclass(frozen=True)
class Labeller:
    checkpoint: Checkpoint
    descriptions: list[list[str]]  # by class

    @classmethod
    def of(cls, names: Any, model: str | None, task: Task, settings: DataSettings) -> "Labeller":
        """A labeller for the task, after all the checks that need no model weights."""
        if not has_photo_classes(task):
            found = "small images, as pixels" if kind_of(task) == "pixels" else noun_of(task)
            raise UserError(
                "--names needs photographs whose labels are classes, but this run has "
                f"{found if task.classes else 'numbers for labels'}. Use `ask` and --labels."
            )
        described = captions.descriptions(names, task.classes, settings.encoding)
        return cls(Checkpoint(str(model or SIGLIP), CURE), described)

    def guesses(
        self, own: SiteSamples, learner: ActiveLearner, most: int = MOST_IMAGES
    ) -> Guesses | None:
        """SigLIP's soft labels for at `most` that many of the site's samples.

        Returns None, with a warning, where the names agree too little with the site's model. No
        true label is read.
        """
        with self.checkpoint.holding("a SigLIP"):
            siglip.tower_config(self.checkpoint)  # before its weights are fetched
            task = siglip.task(self.checkpoint, {"backbone_digest": self.checkpoint.digest()})
            scale = logit_scale(self.checkpoint)
        names = self._embedded_names
        rows = np.sort(learner.ask(min(most, own.training), Labels({}, [])))
        images = _unit(self._embedded_images(own, rows, task))
        labels = zero_shot.guesses(learner.infer(rows)[1], scale * images @ names.T, images)
        if labels is None:
            logging.getLogger("fruda_jax").warning(MEAN_LITTLE, own.site.name)
            return None
        return Guesses(rows.tolist(), labels.astype(float).round(4).tolist(), self.descriptions)

    @cached_property
    def _embedded_names(self) -> np.ndarray:
        texts = [CAPTION.format(text) for own in self.descriptions for text in own]
        ends = np.cumsum([len(own) for own in self.descriptions])
        by_class = np.split(_unit(siglip.embed_captions(self.checkpoint, texts)), ends[:-1])
        return _unit(np.stack([own.mean(axis=0) for own in by_class]))

    def _embedded_images(self, own: SiteSamples, rows: np.ndarray, task: Task) -> np.ndarray:
        def embedder(*_: Any) -> Embedder:
            return siglip.embedder(self.checkpoint, task.preprocessing["image_size"])

        images, site = Mapped(own.raw(), partial(fit_pixels, task=task)), own.site
        part = Part(images, own.digests[: own.training], np.full(own.training, ""))
        outputs = embedding.embed(
            part, rows, task, site.settings.data, embedder, site.name, keep=True
        )
        return outputs[rows]


def _unit(vectors: np.ndarray) -> np.ndarray:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))
