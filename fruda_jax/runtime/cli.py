"""What the commands share: `--config.FIELD=` flags, logging, and errors without tracebacks."""

import argparse
import contextlib
import gc
import logging
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NoReturn

from fruda_jax.runs.csv_text import csv_text
from fruda_jax.runtime.errors import DataWarning, PeerError, UserError

CHECKPOINT_SECONDS = 600.0
# Allocations between garbage collections, which at the usual 700 take a tenth of a small run.
YOUNG_OBJECTS = 50_000

_TWICE = "{} takes one value, and is given both '{}' and '{}'. Keep one."
_typed = ContextVar("typed", default="")


class _Once(argparse.Action):
    """Stores a flag's value, and refuses another one, which would replace it in silence."""

    def __call__(self, parser: Any, flags: Any, value: Any, flag: str | None = None) -> None:
        if flag and str(first := parser.given.setdefault(self.dest, value)) != str(value):
            parser.error(_TWICE.format(flag, first, value))
        setattr(flags, self.dest, value)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.given: dict[str, Any] = {}
        self.register("action", None, _Once)


def parse_with_overrides(
    parser: argparse.ArgumentParser, argv: Sequence[str] | None
) -> tuple[argparse.Namespace, dict[str, str]]:
    """Parses the command line into its flags and its config overrides.

    An override is `--config.F=V` or `--config.F V`, or for a switch `--config.F` or `--noconfig.F`.
    """
    words, rest, overrides = list(sys.argv[1:] if argv is None else argv), [], dict[str, str]()

    def take(field: str, value: str) -> None:
        if overrides.setdefault(field, value) != value:
            parser.error(_TWICE.format(f"--config.{field}", overrides[field], value))

    while words:
        flag, equals, value = (word := words.pop(0)).partition("=")
        if flag.startswith("--noconfig.") and not equals:
            take(flag.removeprefix("--noconfig."), "false")
        elif flag.startswith("--config."):
            if not equals:
                value = words.pop(0) if words and not words[0].startswith("--") else "true"
            take(flag.removeprefix("--config."), value)
        else:
            rest.append(word)
    return parser.parse_args(rest), overrides


@contextlib.contextmanager
def typed_as(words: str) -> Iterator[None]:
    """Makes the usage lines of new parsers begin with `words`, and not with `python -m`."""
    token = _typed.set(words)
    try:
        yield
    finally:
        _typed.reset(token)


def new_parser(command: str, description: str | None, epilog: str = "") -> argparse.ArgumentParser:
    return _Parser(
        prog=_typed.get() or f"python -m fruda_jax.{command}",
        description=description,
        epilog=epilog,
        allow_abbrev=False,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )


def add_model_flags(parser: argparse.ArgumentParser) -> None:
    """Adds the flags that name a site's stored model."""
    add = parser.add_argument
    add("--workdir", type=Path, required=True, help="the folder that holds the site's model")
    add("--domain", required=True, help="the name of the site")
    add("--encoder", metavar="FILE.py:CLASS", help="your own encoder; needed if the run used one")


def add_data_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--data",
        type=Path,
        required=True,
        metavar="PATH",
        help="the folder or file that holds this site's data",
    )


def add_config_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--config",
        default="folders",
        metavar="FILE[:PRESET,...]",
        help="a config's file or name, with any presets; default: folders",
    )


def add_mix_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--mix",
        metavar="CLASS:SHARE[,...]",
        help="the known shares of some or all classes at the site, each from 0 to 1",
    )


def add_update_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--update",
        action="store_true",
        help="accept changes to the site's data, or a new version of the source, "
        "and make the site's next version from them",
    )


def add_checkpoint_flag(parser: argparse.ArgumentParser) -> None:
    def seconds(text: str) -> float:
        if not (value := float(text)) >= 0:
            raise ValueError(text)
        return value

    parser.add_argument(
        "--checkpoint_seconds",
        type=seconds,
        default=CHECKPOINT_SECONDS,
        metavar="N",
        help="seconds between checkpoints during training; default: %(default)g",
    )


def prepare_process() -> None:
    """Tunes the allocator and turns on the compilation cache, for a command that trains."""
    from fruda_jax.runtime.allocator import reuse_freed_memory
    from fruda_jax.runtime.compile_cache import keep_compiled_programs

    reuse_freed_memory()
    keep_compiled_programs()


def print_csv(rows: Iterable[Sequence[Any]]) -> None:
    """Prints rows as CSV, in UTF-8 whatever the locale. Undecodable file names keep their bytes."""
    sys.stdout.buffer.write(csv_text(rows).encode(errors="surrogateescape"))


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return "warning: " * (record.levelno >= logging.WARNING) + record.getMessage()


def _log_data_warnings(log: logging.Logger) -> None:
    """Sends each DataWarning to the log as an ordinary line, without Python's file name."""
    usual = warnings.showwarning

    def show(message: Any, category: type[Warning], *more: Any, **options: Any) -> None:
        if category is DataWarning:
            log.warning("%s", message)
        else:
            usual(message, category, *more, **options)

    warnings.showwarning = show  # type: ignore[assignment]
    warnings.simplefilter("always", DataWarning)


def run_command(command: Callable[[], int]) -> NoReturn:
    handler, log = logging.StreamHandler(), logging.getLogger("fruda_jax")
    handler.setFormatter(_Formatter())
    log.handlers, log.propagate = [handler], False
    log.setLevel(logging.INFO)
    _log_data_warnings(log)
    gc.set_threshold(YOUNG_OBJECTS)
    try:
        status = command()
        sys.stdout.flush()
    except (UserError, PeerError) as error:
        print(f"error: {error}", file=sys.stderr)
        status = error.exit_status
    except KeyboardInterrupt:
        print("interrupted. Run the same command again to resume.", file=sys.stderr)
        status = 130
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        status = 141
    gc.freeze()  # or Python would search all of JAX for cycles once more on its way out
    sys.exit(status)
