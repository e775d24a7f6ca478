"""Which pretrained model a node uses. The task holds its digest, so that all nodes agree."""

import re
from dataclasses import dataclass
from typing import Any

from fruda_jax.data.domain import Task
from fruda_jax.data.settings import DataSettings
from fruda_jax.models.pretrained import CONFIG, WEIGHTS, Checkpoint
from fruda_jax.runtime.errors import UserError


@dataclass(frozen=True)
class ModelChoice:
    field: str  # the field of DataSettings that holds a name, a folder or "auto"
    usual: str
    family: str
    key: str = "model"  # the key of the model's name in Task.preprocessing
    other_files: tuple[str, ...] = ()  # further files that decide the outputs
    otherwise: str = ""  # a way to do without the model

    def for_source(self, settings: DataSettings) -> Checkpoint:
        return self._checkpoint(settings, self.usual)

    def record(self, checkpoint: Checkpoint) -> dict[str, str]:
        """The model's name and digest, for Task.preprocessing. No path leaves the node."""
        name = f"local {self.family}" if checkpoint.is_local else checkpoint.name
        return {self.key: name, f"{self.key}_digest": checkpoint.digest(*self.other_files)}

    def named_by(self, task: Task) -> str:
        """The source's model on Hugging Face; empty if it took one from a folder."""
        name = str(task.preprocessing.get(self.key))
        return name if re.fullmatch(r"(\w[\w.-]*/)?\w[\w.-]*", name) else ""

    def for_task(self, task: Task, settings: DataSettings) -> Checkpoint:
        sources = task.preprocessing[self.key]
        checkpoint = self._checkpoint(settings, self.named_by(task) or self.usual)
        if checkpoint.digest(*self.other_files) != task.preprocessing[f"{self.key}_digest"]:
            raise UserError(
                f"The weights of '{checkpoint.name}' differ from the source's ({sources}). Set "
                f"data.{self.field} so as to use the same {self.key} on every node."
            )
        return checkpoint

    def _checkpoint(self, settings: DataSettings, automatic: str) -> Checkpoint:
        name = getattr(settings, self.field)
        files = ", ".join((WEIGHTS, CONFIG, *self.other_files))
        cure = (
            f"Set data.{self.field} to a {self.family} on Hugging Face, such as {self.usual}, or "
            f"to a folder with a copy of its files ({files}). {self.otherwise}"
        )
        return Checkpoint(automatic if name == "auto" else name, cure.strip())


# The backbone for photographs, of whichever family.
PHOTO_MODEL = ModelChoice(
    "backbone",
    "facebook/dinov2-small",
    "DINOv2",
    key="backbone",
    otherwise="With data.image_input=pixels no backbone is needed.",
)


def config_of(checkpoint: Checkpoint, model_type: str) -> dict[str, Any]:
    """The checkpoint's config, which must be of a `model_type` that this version can run.

    Otherwise it raises a ValueError, for `Checkpoint.holding` to report.
    """
    config = checkpoint.config()
    activation = config.get("hidden_act") or config.get("activation_function", "gelu")
    if config["model_type"] != model_type or activation != "gelu" or config.get("use_swiglu_ffn"):
        raise ValueError(f"it is a {config['model_type']} that this version cannot run")
    return config
