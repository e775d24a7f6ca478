"""How good the expected accuracy is, and the fit of its weights with each data set left out.

    python benchmarks/estimates.py --every-source [--rotated=workdirs/rotated]

It uses the runs of suite.py, and makes those that are missing. --rotated adds the finished runs of
rotated.py, each site as it arrived and as it ended.
"""

import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import common
import numpy as np
import suite
from scipy.optimize import minimize
from scipy.stats import spearmanr

from fruda_jax.algorithms import estimating
from fruda_jax.config.schema import TrustSettings
from fruda_jax.runs.results import Results


class Site(NamedTuple):
    group: str
    signals: estimating.Signals
    accuracy: float  # as shares
    at_home: float
    trusted: bool


def sites_of(group: str, results: Results) -> Iterator[Site]:
    at_home = results["source"]["expected_accuracy"] / 100
    for target in results["targets"]:
        for index in {0, target["hop_used"]}:
            hop = target["hops"][index]
            yield Site(group, hop["signals"], hop["accuracy"] / 100, at_home, hop["trusted"])


def fitted(sites: Sequence[Site]) -> dict[str, float]:
    """The weights of least mean error. A set with many sites counts as their root."""
    names, groups = list(estimating.WEIGHTS), [site.group for site in sites]
    doubts = np.array([[site.signals.get(name, 0.0) for name in names] for site in sites])
    sure, truth = np.array([(site.signals["confidence"], site.accuracy) for site in sites]).T
    shares = [groups.count(group) ** -0.5 for group in groups]

    def error(weights: np.ndarray) -> float:
        return np.average(np.hypot(sure * np.exp(-doubts @ weights) - truth, 0.02), weights=shares)

    found = minimize(error, np.ones(len(names)), bounds=[(0, None)] * len(names))
    return dict(zip(names, found.x.round(2).tolist(), strict=True))


def judge(name: str, sites: Sequence[Site], weights: Mapping[str, Mapping[str, float]]) -> None:
    guess, low, high = np.array([estimating.expected(s.signals, weights[s.group]) for s in sites]).T
    truth, at_home = np.array([(site.accuracy, site.at_home) for site in sites]).T
    flagged = at_home - guess > (1 - TrustSettings().threshold) * estimating.NO_TRUST_DROP
    if all(each is estimating.WEIGHTS for each in weights.values()):
        flagged = np.array([not site.trusted for site in sites])
    poor, good = at_home - truth >= 0.25, at_home - truth <= 0.05
    common.row(
        name,
        len(sites),
        f"{100 * np.abs(guess - truth).mean():.1f}",
        f"{100 * (guess - truth).mean():+.1f}",
        float(spearmanr(guess, truth).statistic),
        f"{np.mean((low <= truth) & (truth <= high)):.0%}",
        f"{100 * (high - low).mean():.0f}",
        *(f"{flagged[among].sum()} of {among.sum()}" for among in (poor, good)),
    )


def main() -> None:
    parser = suite.parser(__doc__)
    parser.add_argument("--rotated", type=Path, help="the --workdir of rotated.py")
    flags = parser.parse_args()
    runs = [(case.name, suite.run(flags, case, {})) for case in suite.cases(flags)]
    for path in sorted(flags.rotated.glob("*/results.json")) if flags.rotated else []:
        if not path.parent.name.startswith("paper"):
            runs.append(("rotated", json.loads(path.read_text())))
    sites = [site for group, results in runs for site in sites_of(group, results)]
    groups = list(dict.fromkeys(site.group for site in sites))
    left_out = {group: fitted([s for s in sites if s.group != group]) for group in groups}

    names = "error", "bias", "rank correlation", "in range", "width", "poor flagged", "good flagged"
    common.heading("weights", "sites", *names)
    judge("as shipped", sites, dict.fromkeys(groups, estimating.WEIGHTS))
    judge("each set left out", sites, left_out)
    for group in groups:
        judge(f"{group}, left out", [site for site in sites if site.group == group], left_out)
    print("\nFitted to all:", fitted(sites))


if __name__ == "__main__":
    main()
