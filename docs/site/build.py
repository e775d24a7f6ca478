"""Builds the docs site with Sphinx, and fails on any warning.

    .venv/bin/python docs/site/build.py [FOLDER]

The front page is the README. The reference for commands, config fields, results and the Python
API is generated from the code. The site goes to build/site, or to FOLDER.
"""

import contextlib
import io
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path

from sphinx.cmd.build import build_main

import fruda_jax
from fruda_jax import __main__ as commands
from fruda_jax import extend
from fruda_jax.api.run_results import KEYS_OF_A_RUN, KEYS_OF_A_SITE
from fruda_jax.config.schema import Settings
from fruda_jax.config.values import flat_values, rules

ROOT = Path(__file__).resolve().parents[2]
# Pages of docs/, by their names. Sphinx warns of a page that is missing here.
NAVIGATION = {
    "Tutorials": "tutorial research_tutorial",
    "How-to guides": "usage packets codebook pooling federation differences teaching decisions "
    "follow_up regression explaining lifecycle finetuning extending cluster",
    "Reference": "commands config result_keys api data frontends",
    "Explanation": "method privacy results ablations speed architecture ../BUILD_NOTES "
    "../CONTRIBUTING",
}


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    cells = ([cell.replace("|", r"\|") for cell in line] for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)


def help_of(*words: str) -> str:
    """What the command prints for --help, without the config fields, which have their own page."""
    with contextlib.redirect_stdout(text := io.StringIO()), contextlib.suppress(SystemExit):
        commands.main([*words, "--help"])
    return text.getvalue().split("config fields, set as")[0].strip()


def commands_page() -> str:
    parts = [
        "# Commands",
        "Each also runs as `python -m fruda_jax.COMMAND`, where `run` is `main`.",
    ]
    for name in commands.COMMANDS:
        texts = [help_of(name)]
        if nested := re.search(r"\{([\w,]+)\} \.\.\.", texts[0]):  # as the hub has
            texts += [help_of(name, own) for own in nested[1].split(",")]
        parts += [f"## fruda {name}", *(f"```text\n{text}\n```" for text in texts)]
    return "\n\n".join(parts)


def config_page() -> str:
    sections: dict[str, list[list[str]]] = {}
    for name, default in flat_values(Settings()).items():
        rule = rules()[name]
        meaning = rule.meaning.replace("*", r"\*").replace("<", r"\<")
        if rule.choices:
            meaning += ". One of: " + ", ".join(f"`{choice}`" for choice in rule.choices)
        row = [f"`{name}`", f"`{default}`" if default != "" else "", meaning]
        sections.setdefault(name.rpartition(".")[0] or "General", []).append(row)
    parts = [
        "# Config fields",
        "Set one as `--config.FIELD=VALUE`, or in `overrides`. These are the defaults of the "
        "schema, which a [config or preset](usage.md#configs) may change.",
    ]
    for section, rows in sections.items():
        parts += [f"## {section}", table(["Field", "Default", "Meaning"], rows)]
    return "\n\n".join(parts)


def results_page() -> str:
    parts = [
        "# Keys of the results",
        "Accuracies and AUCs in `results.json` are in %. A measured figure is null without labels, "
        "and a key that does not apply may be absent.",
    ]
    for title, keys in ("The run", KEYS_OF_A_RUN), ("A site", KEYS_OF_A_SITE):
        rows = ([f"`{key}`", meaning] for key, meaning in keys.items())
        parts += [f"## {title}", table(["Key", "Meaning"], rows)]
    return "\n\n".join(parts)


def api_page() -> str:
    lines = ["Python API", "=========="]
    for module in fruda_jax, extend:
        lines += ["", module.__name__, "-" * len(module.__name__)]
        for name in sorted(module.__all__, key=lambda own: own[0].isupper()):  # functions first
            if module is extend and name in fruda_jax.__all__:
                continue
            kind = "autoclass" if isinstance(getattr(module, name), type) else "autofunction"
            lines += ["", f".. {kind}:: {module.__name__}.{name}"]
            if kind == "autoclass" and module is fruda_jax:
                lines += ["   :members:"]
            if name.startswith("Site"):
                lines += ["   :inherited-members: BaseEstimator, ClassifierMixin, RegressorMixin"]
    return "\n".join(lines)


def front_page() -> str:
    parts = [(ROOT / "README.md").read_text()]
    for caption, pages in NAVIGATION.items():
        entries = "\n".join(os.path.normpath(f"docs/{page}") for page in pages.split())
        parts += [f"```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}\n```"]
    return "\n\n".join(parts)


def main() -> int:
    os.environ["COLUMNS"] = "88"  # argparse wraps its help to that
    pages = {
        "index.md": front_page(),
        "docs/commands.md": commands_page(),
        "docs/config.md": config_page(),
        "docs/result_keys.md": results_page(),
        "docs/api.rst": api_page(),
    }
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "source")
        shutil.copytree(ROOT / "docs", source / "docs", ignore=shutil.ignore_patterns("site"))
        for name in "BUILD_NOTES.md", "CONTRIBUTING.md", "CITATION.cff":
            shutil.copy(ROOT / name, source)
        for name, text in pages.items():
            (source / name).write_text(text + "\n")
        out = sys.argv[1] if sys.argv[1:] else ROOT / "build/site"
        places = "-c", Path(__file__).parent, "-d", Path(folder, "trees"), source, out
        return build_main(["--fail-on-warning", "--quiet", *map(str, places)])


if __name__ == "__main__":
    sys.exit(main())
