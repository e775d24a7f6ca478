"""Office-Caltech-10, as images or as the published DeCAF6 or SURF features."""

from dataclasses import replace
from pathlib import Path

from fruda_jax.data.classes import listing
from fruda_jax.data.domain import Task
from fruda_jax.data.layout.names import Entry, words
from fruda_jax.data.layout.places import data_root, places_of
from fruda_jax.data.layout.tree import children
from fruda_jax.data.part import Contents
from fruda_jax.data.readers.folders import FoldersReader
from fruda_jax.data.samples.files import task_for_files
from fruda_jax.data.samples.tables import read_table
from fruda_jax.runtime.errors import UserError

DOMAINS = ("amazon", "caltech", "dslr", "webcam")
# In the order of the feature files' labels, 1 to 10.
CLASSES = tuple(
    [
        "backpack",
        "bike",
        "calculator",
        "headphones",
        "keyboard",
        "laptop_computer",
        "monitor",
        "mouse",
        "mug",
        "projector",
    ]
)
_NEEDED = {
    "images": "the images in ROOT/{}/CLASS/",
    "DeCAF6": "{}_decaf.mat in ROOT",
    "SURF": "{}_SURF_L10.mat in ROOT",
}


class OfficeCaltechReader(FoldersReader):
    def task(self, source: str) -> Task:
        form, place = self._find(source, list(_NEEDED))
        if form == "images":
            return super().task(source)
        preprocessing = {"features": form, "histogram": form == "SURF"}
        task = task_for_files([Entry(place)], source, self.settings)
        return replace(task, classes=CLASSES, preprocessing=preprocessing)

    def read(self, name: str, task: Task) -> Contents:
        if "features" not in task.preprocessing:
            return super().read(name, task)
        form, file = self._find(name, [task.preprocessing["features"]])
        part, _ = read_table(Entry(file), task, self.settings)
        names = {str(number): label for number, label in enumerate(CLASSES, 1)}
        if "0" in part.labels:
            raise UserError(f"{file}: its labels start at 0. Number the classes from 1 to 10.")
        return Contents(
            f"{form} vectors", part.labelled([names.get(n, n) for n in map(str, part.labels)])
        )

    def places(self, name: str) -> tuple[list[Path], str]:
        _, folder = self._find(name, ["images"])
        return places_of(folder.parent, folder.name, self.settings), ""

    def _find(self, name: str, forms: list[str]) -> tuple[str, Path]:
        """The form and the path of the domain's shallowest copy. Ties go to the earlier form."""
        if _domain_of(name) not in DOMAINS:
            raise UserError(f"Office-Caltech has no '{name}'. Choose from {', '.join(DOMAINS)}.")
        needed = ", or ".join(_NEEDED[form].format(name) for form in forms)
        root = data_root(self.settings, self.cache, needed)
        level = children(root)
        for _ in range(3):
            own = {_form(path): path for path in level if _domain_of(path.name) == _domain_of(name)}
            for form in forms:
                if form in own:
                    return form, own[form]
            folders = [p for p in level if p.is_dir() and _domain_of(p.name) not in DOMAINS]
            level = [child for folder in folders for child in children(folder)]
        raise UserError(
            f"Domain '{name}' is not in {root}, which holds: "
            f"{listing([child.name for child in children(root)])}. Put {needed}, where ROOT is "
            "data.root. docs/data.md says where to get them."
        )


def _domain_of(name: str) -> str:
    return words(name)[0].removesuffix("10")


def _form(path: Path) -> str:
    if path.is_dir():
        return "images"
    if path.suffix.lower() != ".mat":
        return ""
    return "SURF" if "surf" in f"{path.parent.name}/{path.name}".lower() else "DeCAF6"
