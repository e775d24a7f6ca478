"""How good the expected accuracy is, and the fit of its weights with each data set left out.

    python -m benchmarks.accuracy.estimates [--rotated=workdirs/rotated]

It uses the runs of suite.py, on both suites and with every source, and makes those that are
missing. --rotated adds the finished runs of rotated.py, each site as it arrived and as it ended.
"""

import argparse
import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.stats import spearmanr

from benchmarks import common
from benchmarks.accuracy import suite
from fruda_jax.algorithms.estimation import estimates, indicators, trust_scores
from fruda_jax.config.schema import TrustSettings
from fruda_jax.runs.results import Results

FITTED = "vote_disagreement", "majority_reliance"  # no set here can tell the other weights
Weights = Mapping[str, float]


class Site(NamedTuple):
    suite: str
    group: str
    is_from_first: bool  # of the set's sources
    seen: indicators.Indicators
    accuracy: float  # as shares
    at_source: float
    is_barred: bool  # from trust, whatever the estimate
    is_rare: bool  # its outcome, so that its trust follows the ranking and not the estimate


def sites_of(name: str, group: str, is_from_first: bool, results: Results) -> Iterator[Site]:
    source = results["source"]
    is_rare = max(source["class_mix"]) >= trust_scores.RARE_OUTCOME
    for target in results["targets"]:
        for index in {0, target["hop_used"]}:
            hop, at_source = target["hops"][index], source["expected_accuracy"] / 100
            is_low = _is_low(hop["expected_accuracy"] / 100, at_source) and not is_rare
            is_barred = not (hop["trusted"] or is_low) or not source["trusted"]
            seen = indicators.Indicators(**hop["signals"])
            figures = seen, hop["accuracy"] / 100, at_source, is_barred, is_rare
            yield Site(name, group, is_from_first, *figures)


def _is_low(expected: float, at_source: float) -> bool:
    return at_source - expected > (1 - TrustSettings().threshold) * trust_scores.NO_TRUST_DROP


def fitted(sites: Sequence[Site]) -> Weights:
    """Of least error, where hope costs 1.5 times as much. A set counts as its sites' root."""
    groups, truth = [site.group for site in sites], [site.accuracy for site in sites]
    shares = [groups.count(group) ** -0.5 for group in groups]

    def named(values: np.ndarray) -> Weights:
        return estimates.WEIGHTS | dict(zip(FITTED, values.tolist(), strict=True))

    def error(values: np.ndarray) -> float:
        guesses = [estimates.expected(site.seen, named(values)).accuracy for site in sites]
        errors = np.subtract(guesses, truth)
        return np.average(np.hypot(errors, 0.02) + 0.2 * errors, weights=shares)

    return named(minimize(error, np.ones(len(FITTED)), bounds=[(0, None)] * len(FITTED)).x.round(2))


def judge(name: str, sites: Sequence[Site], weights: Mapping[str, Weights]) -> None:
    guess, low, high = np.array([estimates.expected(s.seen, weights[s.group]) for s in sites]).T
    truth, at_source = np.array([(site.accuracy, site.at_source) for site in sites]).T
    flagged = np.array(
        [
            s.is_barred or (_is_low(g, s.at_source) and not s.is_rare)
            for s, g in zip(sites, guess, strict=True)
        ]
    )
    poor, good = at_source - truth >= 0.25, at_source - truth <= 0.05
    common.row(
        name,
        len(sites),
        f"{100 * np.abs(guess - truth).mean():.1f}",
        f"{100 * (guess - truth).mean():+.1f}",
        float(spearmanr(guess, truth).statistic) if len(sites) > 3 else "",
        f"{np.mean((low <= truth) & (truth <= high)):.0%}",
        f"{100 * (high - low).mean():.0f}",
        *(f"{flagged[among].sum()} of {among.sum()}" for among in (poor, good)),
        f"{(guess - truth >= 0.15)[~flagged].sum()} of {(~flagged).sum()}",
    )


def all_sites(flags: argparse.Namespace) -> list[Site]:
    sites: list[Site] = []
    for name in suite.SUITES:
        own = argparse.Namespace(**vars(flags) | {"suite": name, "every_source": True})
        for case in suite.cases(own):
            is_first = all(site.group != case.name for site in sites)
            sites += sites_of(name, case.name, is_first, suite.run(own, case, {}))
    for path in sorted(flags.rotated.glob("*/results.json")) if flags.rotated else []:
        group = "paper" if path.parent.name.startswith("paper") else "rotated"
        sites += sites_of(group, group, True, json.loads(path.read_text()))
    return sites


def main() -> None:
    parser = common.parser(__doc__, "suite")
    parser.add_argument("--rotated", type=Path, help="the --workdir of rotated.py")
    parser.set_defaults(sets=[], seed=0)
    sites = all_sites(parser.parse_args())
    groups = list(dict.fromkeys(site.group for site in sites))
    left_out = {group: fitted([s for s in sites if s.group != group]) for group in groups}

    names = "error", "bias", "rank correlation", "in range", "width", "poor flagged", "good flagged"
    common.heading("sites", "count", *names, "trusted, but 15 under")
    for name in dict.fromkeys(site.suite for site in sites):
        own = [site for site in sites if site.suite == name]
        for which, among in ("first", [s for s in own if s.is_from_first]), ("every", own):
            judge(f"{name}, {which} source, left out", among, left_out)
            judge("  as shipped", among, dict.fromkeys(groups, estimates.WEIGHTS))
    for group in groups:
        judge(f"{group}, left out", [site for site in sites if site.group == group], left_out)
    print("\nFitted to all:", fitted(sites))


if __name__ == "__main__":
    main()
