"""Two labelled sites beside each of them alone, on the suite's other sites."""

import numpy as np

from benchmarks import common
from benchmarks.accuracy import suite


def main() -> None:
    flags = suite.parser(__doc__).parse_args()
    common.heading("set", "the first alone", "the second alone", "both")
    for case in suite.cases(flags):
        first, second, *others = case.domains
        if not others:
            continue
        swapped = case._replace(domains=[second, first, *others])
        runs = (case, {}), (swapped, {}), (case, {"labelled": second})
        targets = (suite.run(flags, *run)["targets"] for run in runs)
        scores = [np.mean([t["accuracy"] for t in own if t["name"] in others]) for own in targets]
        common.row(case.name, *map(float, scores))


if __name__ == "__main__":
    main()
