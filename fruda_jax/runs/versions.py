"""A site's earlier versions: its models as they were before each `--update`.

versions/NAME/N/ is a workdir of its own that holds that site alone. The version in use has the next
number, and lies in nodes/NAME/. The site's packets stay there too, as their privacy costs add up
over versions.
"""

import shutil
from pathlib import Path
from typing import Any

from fruda_jax.runs.files import write_durably, writing
from fruda_jax.runs.workdir import Workdir, folder_name
from fruda_jax.runtime.errors import UserError

LASTING = ("packets", "checks")  # the parts of a node that outlast a version


def current(workdir: Workdir, site: str) -> int:
    """The number of the site's version in use, counted from 1."""
    names = [path.name for path in _folder(workdir, site).glob("*")]
    return 1 + max((int(name) for name in names if name.isdecimal()), default=0)


def opened(workdir: Workdir, site: str, number: int) -> Workdir:
    if not 1 <= number <= (last := current(workdir, site)):
        raise UserError(f"'{site}' has no version {number}. Choose from 1 to {last}.")
    earlier = Workdir(_folder(workdir, site) / str(number), is_earlier_version=True)
    return workdir if number == last else earlier


def retire(workdir: Workdir, site: str, is_finished: bool) -> None:
    """Clears the site's node, having first copied a finished model to versions/.

    The caller holds the site's lock. Attempt 0 is deleted first, so that what a kill leaves is
    never taken for a finished model. A kill before that may leave one version twice.
    """
    node, draft = workdir.node(site), Workdir(_folder(workdir, site) / ".draft")
    parts = sorted(path for path in node.glob("*") if path.name not in LASTING)
    with writing(draft.path):
        if is_finished:
            shutil.rmtree(draft.path, ignore_errors=True)
            draft.node(site).mkdir(parents=True)
            for name in "run.json", "config.json":
                _copy(workdir.path / name, draft.path / name)
            for part in parts:
                _copy(part, draft.node(site) / part.name)
            draft.path.rename(_folder(workdir, site) / str(current(workdir, site)))
        for part in sorted(parts, key=lambda path: (path.name != "0", path.name.isdecimal())):
            shutil.rmtree(part) if part.is_dir() else part.unlink()
        shutil.rmtree(workdir.path / "tensorboard" / folder_name(site), ignore_errors=True)


def with_versions(results: dict[str, Any], workdir: Workdir) -> dict[str, Any]:
    """The results, in which each site that has been updated has its `version`."""

    def of(site: dict[str, Any]) -> dict[str, Any]:
        number = current(workdir, site["name"])
        return site | {"version": number} if number > 1 else site

    return results | {"source": of(results["source"]), "targets": [*map(of, results["targets"])]}


def _folder(workdir: Workdir, site: str) -> Path:
    return workdir.path / "versions" / folder_name(site)


def _copy(source: Path, goal: Path) -> None:
    if source.is_file():
        write_durably(goal, source.read_bytes())
        return
    goal.mkdir()
    for child in source.iterdir():
        _copy(child, goal / child.name)
