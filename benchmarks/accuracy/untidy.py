"""Compares accuracy on untidy tables and on tidied copies of them. Every target row is scored."""

import csv
import statistics
from pathlib import Path

from benchmarks import common

SITES = {
    "adult": "us,mexico,latin_america,asia,europe",
    "heart": "cleveland,hungarian,switzerland,va",
    "defects": "ant,camel,ivy",
}


def with_binary_labels(folder: Path, copy: Path) -> Path:
    """Copies a folder of tables, changing only a grade or count in the last column to 0 or 1."""
    copy.mkdir(parents=True, exist_ok=True)
    for file in folder.iterdir():
        rows = csv.reader(file.read_text().splitlines())
        with (copy / file.name).open("w", newline="") as written:
            csv.writer(written).writerows(
                [*cells, min(int(label), 1) if label.isdigit() else label] for *cells, label in rows
            )
    return copy


def main() -> None:
    parser = common.parser(__doc__, "untidy")
    parser.add_argument("--seeds", type=int, default=3)
    flags = parser.parse_args()
    common.heading("set", "copy", "unadapted", "adapted", "by seed")
    for name, domains in SITES.items():
        raw = flags.data / "untidy" / name
        untidy = {"data.root": str(raw), "data.label_column": "income"}
        if name != "adult":
            untidy = {"data.root": str(with_binary_labels(raw, flags.workdir / name))}
        copies = {"tidy": {"data.root": str(flags.data / "sites" / name)}, "untidy": untidy}
        for copy, fields in copies.items():
            overrides = {**fields, "domains": domains, "data.test_fraction": 0}
            root = flags.workdir / f"{name}_{copy}"
            runs = [
                common.run(root, str(seed), "folders", overrides | {"seed": seed})
                for seed in range(flags.seeds)
            ]
            adapted = [run["mean_accuracy"] for run in runs]
            unadapted = statistics.mean(run["mean_accuracy_unadapted"] for run in runs)
            by_seed = ", ".join(f"{accuracy:.1f}" for accuracy in adapted)
            common.row(name, copy, unadapted, statistics.mean(adapted), by_seed)


if __name__ == "__main__":
    main()
