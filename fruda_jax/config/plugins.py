"""The user's own code: which fields may name it, its digests, and the one place that runs it."""

import ast
import hashlib
import importlib.util
import sys
import sysconfig
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib.machinery import PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

from fruda_jax.runtime.errors import UserError

T = TypeVar("T")
# Fields whose code affects the source, and so every stage.
OF_THE_SOURCE = ("data.reader", "model.encoder", "source.optimiser")
OF_A_HOP = ("adapt.method", "adapt.objective", "adapt.optimiser", "selection.method")
# Any other module in algorithms/objectives/ is the user's.
SHIPPED_OBJECTIVES = ("adda", "cada", "grl", "wassda")
PACKAGE = Path(__file__).resolve().parents[1]
_LIBRARIES = [Path(sysconfig.get_path(n)).resolve() for n in ("stdlib", "purelib", "platlib")]
_loaded: dict[str, tuple[str, ModuleType]] = {}  # each file's latest digest and module


class Stored(str):
    """A value that names code, and comes from a workdir or a peer. It is never run."""


def names_code(field: str, value: Any) -> bool:
    if field == "model.encoder":
        return ":" in str(value)
    return field in (*OF_THE_SOURCE, *OF_A_HOP) and str(value).endswith(".py")


def named(values: Mapping[str, Any]) -> dict[str, str]:
    """The fields in which this process's own user has named code."""
    return {
        field: value
        for field, value in values.items()
        if names_code(field, value) and not isinstance(value, Stored)
    }


def digests(values: Mapping[str, Any]) -> dict[str, str]:
    """For each field that names the user's code, a digest of that code.

    A digest covers the named file and the user's modules that it imports.
    """
    files = named(values)
    added = PACKAGE / "algorithms" / "objectives" / f"{values.get('adapt.objective')}.py"
    if added.stem not in SHIPPED_OBJECTIVES and added.is_file():
        files["adapt.objective"] = str(added)
    return {field: digest(field, value) for field, value in files.items()}


def digest(field: str, value: str) -> str:
    contents = sorted(hashlib.sha256(text).digest() for text in _sources(field, value).values())
    return hashlib.sha256(b"".join(contents)).hexdigest()[:16]


def module(field: str, value: str) -> ModuleType:
    """The module that a field names, from running its file or importing it.

    It is run again only once it has been edited.
    """
    if isinstance(value, Stored):
        raise UserError(
            f"this run used {field}={value}, and a workdir may not run code. Name your own copy of "
            f"that code with --config.{field}."
        )
    where, now = _place(field, value), digest(field, value)
    key = str(Path(where).resolve()) if where.endswith(".py") else where
    if key in _loaded and _loaded[key][0] != now:  # edited since it was loaded, as in a notebook
        _forget(set(_sources(field, value)))
    if _loaded.get(key, ("",))[0] != now:
        with blaming(f"{field}={value}"):
            is_file = where.endswith(".py")
            found = import_file(Path(where)) if is_file else importlib.import_module(where)
        _loaded[key] = now, found
    return _loaded[key][1]


def constant(field: str, value: str, name: str, kind: type[T], shipped_in: str) -> T:
    """The object called `name` in the module that a field's value names.

    The value is the user's file, or else a module of the subpackage `shipped_in`.
    """
    if names_code(field, value):
        found = getattr(module(field, value), name, None)
    else:
        found = getattr(importlib.import_module(f"fruda_jax.{shipped_in}.{value}"), name, None)
    if not isinstance(found, kind):
        raise UserError(f"{field}={value} must define {name} = {kind.__name__}(...).")
    return found


@dataclass(frozen=True)
class Function:
    """A function that the user's file defines.

    The file is run at the first call, so that a workdir which names it opens without it.
    """

    field: str
    value: str
    signature: str  # as "score(candidates)"
    digest: str  # the file's digest, so that nothing compiled from an earlier content is reused

    @classmethod
    def of(cls, field: str, value: str, signature: str) -> "Function":
        return cls(field, value, signature, digests({field: value}).get(field, ""))

    def __call__(self, *arguments: Any) -> Any:
        if self not in _functions:
            name = self.signature.partition("(")[0]
            if not callable(found := getattr(module(self.field, self.value), name, None)):
                raise UserError(f"{self.field}={self.value} must define {self.signature}.")
            _functions[self] = found
        with blaming(f"{self.field}={self.value}"):
            return _functions[self](*arguments)


# Functions already loaded, so that an edit during a run has no effect on it.
_functions: dict[Function, Callable[..., Any]] = {}


def import_file(path: Path) -> ModuleType:
    """Runs a Python file as a new module.

    It is compiled from its text, since Python would reuse stale bytecode after an edit within the
    same second.
    """
    if path.suffix != ".py" or not path.is_file():
        raise UserError(f"{path} is not a Python file. Check the path.")
    made = ModuleType(f"fruda_user_{path.stem}")
    made.__file__ = str(path.absolute())
    sys.modules[made.__name__] = made  # dataclasses, and so Flax modules, look themselves up there
    with blaming(str(path)):
        exec(compile(path.read_bytes(), made.__file__, "exec", dont_inherit=True), vars(made))
    return made


@contextmanager
def blaming(what: str, errors_of_ours_too: bool = False) -> Iterator[None]:
    """Turns whatever the user's code raises into an error that names it."""
    try:
        yield
    except UserError as error:
        if errors_of_ours_too and what not in str(error):
            raise UserError(f"{what}: {error}") from error
        raise
    except (Exception, SystemExit) as error:
        raise UserError(f"{what} failed with {type(error).__name__}: {error}") from error


def _place(field: str, value: str) -> str:
    return value.rpartition(":")[0] if field == "model.encoder" else value


def _sources(field: str, value: str) -> dict[Path, bytes]:
    """The text of each file that the value depends on. None of them is run to find the others."""
    where, waiting = _place(field, value), []
    if where.endswith(".py"):
        if not Path(where).is_file():
            raise UserError(f"{field}: {where} is not a Python file. Check the path.")
        waiting = [Path(where).resolve()]
    elif where != "__main__":  # the running script holds much else, and a notebook has no file
        with blaming(f"{field}={value}"):
            spec = importlib.util.find_spec(where)
        waiting = (
            [Path(spec.origin).resolve()] if spec and spec.origin and spec.has_location else []
        )
    found: dict[Path, bytes] = {}
    while waiting:
        if (path := waiting.pop()) not in found:
            with blaming(f"{field}={value}"):
                found[path] = path.read_bytes()
            waiting += filter(_is_users, _imported(path, found[path]))
    return found


def _imported(path: Path, text: bytes) -> Iterator[Path]:
    with suppress(SyntaxError, ValueError):  # running the file will report the error
        for node in ast.walk(ast.parse(text)):
            folders = [*sys.path, str(path.parent)]
            if isinstance(node, ast.Import):
                yield from (file for each in node.names for file in _files_of(each.name, folders))
            elif isinstance(node, ast.ImportFrom):
                folders = [str(path.parents[node.level - 1])] if node.level else folders
                names = (".".join(filter(None, [node.module, each.name])) for each in node.names)
                yield from (file for name in names for file in _files_of(name, folders))


def _files_of(name: str, folders: list[str]) -> list[Path]:
    """The files of a module and of its parent packages."""
    files = []
    for part in name.split("."):
        if not (spec := PathFinder.find_spec(part, folders)):
            break
        files += [Path(spec.origin).resolve()] if spec.origin else []
        folders = list(spec.submodule_search_locations or ())
    return files


def _is_users(path: Path) -> bool:
    is_library = "site-packages" in path.parts or any(map(path.is_relative_to, _LIBRARIES))
    return path.suffix == ".py" and not (is_library or path.is_relative_to(PACKAGE))


def _forget(files: set[Path]) -> None:
    for name, imported in list(sys.modules.items()):
        file = getattr(imported, "__dict__", {}).get("__file__")
        if name != "__main__" and isinstance(file, str) and Path(file).resolve() in files:
            del sys.modules[name]
