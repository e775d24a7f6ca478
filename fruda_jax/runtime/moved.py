"""Lets pickles of earlier releases find the classes that have moved since."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each module that a pickle may name, and for each of its classes: where it is, and its name now.
MOVED: dict[str, dict[str, tuple[str, str]]] = {
    "domain_model": {"DomainModel": ("api.domain_model", "DomainModel")},
    "estimator": {},
    "estimator.adapter": {"SiteAdapter": ("api.estimators.site_adapter", "SiteAdapter")},
    "estimator.labels": {"SiteLabels": ("api.estimators.site_labels", "SiteLabels")},
    "teaching.lessons": {"Lessons": ("teaching.stored_site", "StoredSite")},
}
PACKAGE = "fruda_jax."


class _Importer:
    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        is_moved = name.startswith(PACKAGE) and name.removeprefix(PACKAGE) in MOVED
        return ModuleSpec(name, self, is_package=True) if is_moved else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for old, (place, new) in MOVED[module.__name__.removeprefix(PACKAGE)].items():
            setattr(module, old, getattr(importlib.import_module(PACKAGE + place), new))


def install() -> None:
    sys.meta_path.append(_Importer())
