"""The `fruda` command. `fruda COMMAND` is `python -m fruda_jax.COMMAND`, and `run` is main."""

import importlib
import importlib.util
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NoReturn

from fruda_jax import __version__
from fruda_jax.runtime import cli
from fruda_jax.runtime.errors import UserError

# Listed with their summaries, so that --help imports none of them.
COMMANDS = {
    "inspect": "say what would be read from the data, or what a packet holds",
    "run": "train on the source, then adapt each target",
    "share": "write a site's packet, a file from which others can adapt",
    "adapt": "make this site's model from packets, with no network",
    "predict": "label new files with a site's model, or export it",
    "explain": "say what drives a site's model of a table, or each row's risk",
    "check": "say whether new files have drifted from a site's data",
    "report": "write a run's or a sweep's report.html",
    "ask": "list the samples that are most worth labelling at a site",
    "teach": "improve a site's model with a few labels, or by its classes' names",
    "sweep": "run an ablation over several seeds",
    "hub": "set up and serve the hub, the relay between a federation's sites",
    "join": "take part in a federation as one site",
    "status": "show a federation's sites",
    "doctor": "check this machine's installation",
    "cache": "show or clear the cache",
}


def _module(command: str) -> str:
    return f"fruda_jax.{'main' if command == 'run' else command}"


def _available() -> list[str]:
    return [name for name in COMMANDS if importlib.util.find_spec(_module(name))]


def main(argv: Sequence[str] | None = None, program: str = "fruda") -> int:
    command, *rest = (sys.argv[1:] if argv is None else argv) or ["--help"]
    if command == "--version":
        print(f"fruda_jax {__version__}")
        return 0
    if command == "help" and rest:
        return main([*rest, "--help"], program)
    available = _available()
    if command in ("-h", "--help", "help"):
        print(f"usage: {program} COMMAND [--help] ...\n       {program} --version\n\ncommands:")
        print("\n".join(f"  {name:9}{COMMANDS[name]}" for name in available))
        return 0
    if command not in (*available, "main"):
        from fruda_jax.config.loading import did_you_mean

        raise UserError(
            f"there is no command '{command}'.{did_you_mean(command, available)} "
            f"Start with one of: {', '.join(available)}."
        )
    module = importlib.import_module(_module(command))
    if not hasattr(module, "main"):  # a package
        module = importlib.import_module(f"{module.__name__}.__main__")
    with cli.typed_as(f"{program} {command}"):
        return module.main(rest)


def script() -> NoReturn:
    # As under `python -m`, so that model.encoder can name a module of the current folder.
    sys.path.append(str(Path.cwd()))
    cli.run_command(main)


if __name__ == "__main__":
    cli.run_command(partial(main, program="python -m fruda_jax"))
