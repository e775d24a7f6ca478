"""What docs/architecture.md and the paper's map say of the package."""

import ast
import importlib
import re

import pytest

from fruda_jax.__main__ import COMMANDS
from fruda_jax.algorithms import fruda
from tests.helpers import ROOT

PACKAGE = ROOT / "fruda_jax"
LAYERS = [  # from the top. Any of them may use config and runtime
    "baselines",
    "api doctor extend hub reporting sweeps",
    "by_file",
    "lifecycle",
    "teaching",
    "protocol",
    "privacy runs",
    "algorithms network",
    "data frontends models",
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer.split()}


def imported_folders(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("fruda_jax"):
            yield from (f"{node.module}.{alias.name}".split(".")[1] for alias in node.names)


@pytest.mark.parametrize("folder", DEPTH)
def test_imports_point_down(folder):
    for path in (PACKAGE / folder).rglob("*.py"):
        for other in set(imported_folders(path)) - {"config", "runtime", "__version__"}:
            assert DEPTH.get(other, -1) >= DEPTH[folder], f"{path} imports {other}"


def test_the_top_level_holds_commands_alone():
    modules = {path.stem for path in PACKAGE.glob("*.py")}
    assert modules - set(COMMANDS) == {"__init__", "__main__", "main"}


def test_the_papers_map_names_what_exists():
    names = re.findall(r" {2}(\w+)\.(\w+)$", fruda.__doc__, re.MULTILINE)
    files = {path.stem for path in (PACKAGE / "algorithms/fruda").glob("[a-z]*.py")}
    assert {module for module, _ in names} == files
    for module, name in names:
        assert hasattr(importlib.import_module(f"{fruda.__name__}.{module}"), name), name


@pytest.mark.parametrize(
    "page", [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")], ids=lambda path: path.name
)
def test_a_page_names_files_and_headings_that_exist(page):
    text = page.read_text()
    for module in re.findall(r"python -m (benchmarks[a-z_.]*[a-z])", text):
        assert importlib.util.find_spec(module), module
    for name in re.findall(r"`(\w+/[\w/]+\.(?:py|sh))`", text):
        assert (ROOT / name).exists() or (PACKAGE / name).exists(), name
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / name if name else page
        assert linked.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings], anchor
