"""Runs each benchmark's `paper` preset, from the source to the last target, on the data at hand."""

import re
from pathlib import Path
from typing import Any

from benchmarks import common

PACS = "photo", "art_painting", "cartoon", "sketch"


def as_domainnet(pacs: Path, root: Path) -> Path:
    """Lays PACS out in `root` with DomainNet's list files. Every fifth image is a test image."""
    root.mkdir(parents=True, exist_ok=True)
    classes = sorted(folder.name for folder in (pacs / PACS[0]).iterdir())
    for domain in PACS:
        files = sorted(path.relative_to(pacs) for path in (pacs / domain).glob("*/*"))
        lines = [f"{file} {classes.index(file.parent.name)}\n" for file in files]
        (root / f"{domain}_test.txt").write_text("".join(lines[::5]))
        del lines[::5]
        (root / f"{domain}_train.txt").write_text("".join(lines))
        if not (root / domain).exists():
            (root / domain).symlink_to((pacs / domain).resolve())
    return root


def shortened(config: str, factor: int) -> dict[str, Any]:
    """Returns the overrides that train for `factor` times fewer steps.

    The source's learning rate rises by the same factor. A hop keeps the paper's learning rates.
    """
    whole = common.settings(config, {})
    return {
        "source.steps": whole.source.steps // factor,
        "source.rate": whole.source.rate * factor,
        "adapt.steps": whole.adapt.steps // factor,
    }


def main() -> None:
    parser = common.parser(__doc__, "paper_presets")
    parser.add_argument("--only", default="", help="a regular expression for the cases' names")
    parser.add_argument("--whole", action="store_true", help="with all of the presets' steps")
    flags = parser.parse_args()
    pacs = as_domainnet(flags.data / "sites" / "pacs", flags.workdir / "pacs_lists")
    surf = flags.data / "office_caltech" / "surf"
    cases = {  # the config, the data, other domains, and how many times fewer steps suit a CPU
        "office-order1": ("office_caltech:paper", surf, None, 1),
        "office-order2": ("office_caltech:paper,order2", surf, None, 1),
        "digits": ("digits:paper", flags.data, "mnist_m,mnist,usps", 20),
        "spoken-digits": ("mic2mic:paper,spoken_digits", flags.data / "fsdd", None, 20),
        "pacs": ("domainnet:paper", pacs, ",".join(PACS), 40),
    }
    common.summary_heading()
    for name, (config, root, domains, factor) in cases.items():
        if re.search(flags.only, name):
            fields = {"data.root": root} | shortened(config, 1 if flags.whole else factor)
            fields |= {"domains": domains} if domains else {}
            common.summary_row(name, common.run(flags.workdir, name, config, fields))


if __name__ == "__main__":
    main()
