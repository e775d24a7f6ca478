"""Shows what the cache holds, or clears it. Whatever is cleared is made again when it is needed."""

import re
import shutil
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from fruda_jax.runtime import cli
from fruda_jax.runtime.errors import UserError
from fruda_jax.runtime.paths import cache_folder

# Each part's folder, and the names of its entries. The cache may be a folder with other uses, so
# nothing of any other name is touched.
PARTS = {
    "samples": ("data", r"[0-9a-f]{32}(\.lock|\.partial)?"),
    "embeddings": ("data/embeddings", r"[0-9a-f]{32}"),
    "compiled": ("compiled", r".+-[0-9a-f]{64}-(cache|atime)"),
}
_PARTS_HELP = """parts:
  samples     decoded copies of your data, unpacked archives, and downloaded MNIST
  embeddings  the outputs of pretrained models, which can take hours to make again
  compiled    the programs that JAX has compiled

Do not clear the cache during a run. Pretrained weights are in Hugging Face's own cache."""


def entries(root: Path, part: str) -> list[Path]:
    folder, pattern = PARTS[part]
    return sorted(path for path in (root / folder).glob("*") if re.fullmatch(pattern, path.name))


def bytes_in(entry: Path) -> int:
    size = 0
    for path in (entry, *entry.rglob("*")):
        with suppress(OSError):  # a run may have moved it
            size += path.lstat().st_size * path.is_file()
    return size


def _remove(entry: Path) -> None:
    try:
        if entry.is_dir() and not entry.is_symlink():
            shutil.rmtree(entry)
        else:
            entry.unlink(missing_ok=True)
    except OSError as error:
        raise UserError(
            f"Cannot remove {entry} ({error.strerror}). Check its permissions, and that no run "
            "is using it."
        ) from error


def main(argv: Sequence[str] | None = None) -> int:
    parser = cli.new_parser("cache", __doc__, _PARTS_HELP)
    parser.add_argument(
        "action",
        nargs="?",
        choices=("list", "clear"),
        default="list",
        help="list shows each part's size, and clear deletes its entries; default: list",
    )
    parser.add_argument(
        "part", nargs="?", choices=PARTS, help="the part to list or clear; default: all parts"
    )
    parser.add_argument(
        "--folder",
        "--config.data.cache",
        type=Path,
        help="the cache's folder, if a run set data.cache; default: $FRUDA_CACHE, or else "
        "~/.cache/fruda_jax",
    )
    flags = parser.parse_args(argv)
    root = (flags.folder or cache_folder()).expanduser()
    if flags.folder and not root.is_dir():
        raise UserError(f"{root} is not a folder. Give --folder the value of data.cache.")
    print(root.absolute())
    for part in [flags.part] if flags.part else PARTS:
        found = entries(root, part)
        count, size = sum(entry.suffix != ".lock" for entry in found), sum(map(bytes_in, found))
        if flags.action == "clear":
            for entry in found:
                _remove(entry)
        noun, done = "entry" if count == 1 else "entries", ", cleared" * (flags.action == "clear")
        print(f"  {part:11}{size / 1e6:11,.1f} MB in {count:,} {noun}{done}")
    return 0


if __name__ == "__main__":
    cli.run_command(main)
