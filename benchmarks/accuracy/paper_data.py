"""Runs the default method on Digits, Office-Caltech, a small Rotated MNIST, and any IDX images."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks import common


def cases(flags: Any) -> Iterator[tuple[str, str, dict[str, Any]]]:
    yield "digits", "digits", {"data.root": flags.data, "domains": "mnist,usps,mnist_m"}
    office = {"data.root": flags.data / "office_caltech" / "images"}
    yield "office-order1", "office_caltech", office
    yield "office-order2", "office_caltech:order2", office
    yield "office-surf", "office_caltech", {"data.root": flags.data / "office_caltech" / "surf"}
    few = {"data.root": flags.data / "mnist", "data.train_size": 300, "domains": "0,20,40"}
    yield "few-digits", "rmnist", few
    if flags.idx:
        yield "idx", "rmnist", {"data.root": flags.idx, "domains": "0,10,30,180"}


def main() -> None:
    parser = common.parser(__doc__, "beyond_digits")
    parser.add_argument("--only", default="", help="a regular expression for the cases' names")
    parser.add_argument(
        "--idx", type=Path, help="a folder of four IDX files, such as Fashion-MNIST"
    )
    flags = parser.parse_args()
    common.summary_heading()
    for name, config, overrides in cases(flags):
        if re.search(flags.only, name):
            common.summary_row(name, common.run(flags.workdir, name, config, overrides))


if __name__ == "__main__":
    main()
