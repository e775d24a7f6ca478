"""DomainNet, from its official list files and the images that they name."""

from dataclasses import replace
from pathlib import Path

from fruda_jax.data.classes import class_names, name_key
from fruda_jax.data.domain import Task
from fruda_jax.data.kinds import image_task
from fruda_jax.data.layout.places import data_root, places_of
from fruda_jax.data.part import Contents
from fruda_jax.data.readers.folders import FoldersReader
from fruda_jax.data.samples.files import read_files
from fruda_jax.runtime.errors import UserError


class DomainNetReader(FoldersReader):
    def places(self, name: str) -> tuple[list[Path], str]:
        needed = (
            f"{name}_train.txt, {name}_test.txt and {name}.zip, unpacked or not, from "
            "http://ai.bu.edu/DomainNet/ in ROOT"
        )
        root = data_root(self.settings, self.cache, needed)
        cure = f"Put {needed}, which is data.root."
        return places_of(root, name, self.settings, cure), cure

    def task(self, source: str) -> Task:
        """The task, whose classes are numbered by the lists and named after the images' folders."""
        entries = self.entries(source)
        numbers = class_names(source, [entry.label for entry in entries], [])
        if len({number.isdecimal() for number in numbers}) > 1:
            raise UserError(
                f"Only some of the images of '{source}' are listed. Add {source}_train.txt to the "
                "folder data.root."
            )
        folders = {name_key(entry.label): entry.path.parent.name for entry in entries}
        names = tuple(folders[name_key(number)] for number in numbers)
        settings = self.settings
        if settings.image_input == "auto":  # the paper trains the backbone's last layers
            settings = replace(settings, image_input="feature_map")
        task = image_task(224, 224, 3, settings)
        return replace(
            task,
            classes=names if len(set(map(name_key, names))) == len(names) else numbers,
            preprocessing={**task.preprocessing, "class_numbers": list(map(name_key, numbers))},
        )

    def read(self, name: str, task: Task) -> Contents:
        names = dict(zip(task.preprocessing["class_numbers"], task.classes, strict=True))
        entries = [
            e._replace(label=names.get(name_key(e.label), e.label))
            for e in self.entries(name, not task.frontend)
        ]
        return read_files(entries, task, self.settings).contents("DomainNet images")
