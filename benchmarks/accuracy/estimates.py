"""Scores the expected accuracy, and fits its constants, leaving out one data set at a time.

    python -m benchmarks.accuracy.estimates [--rotated=workdirs/rotated]

It uses the runs of suite.py, on all four suites and with every source, and makes those that are
missing. Sets of series and photographs are also run as skewed and as partial copies, and tables of
two classes are also given each site's true event rate. --rotated adds the finished runs of
rotated.py.

A set is scored with a weight that was fitted to the other sets. The widths of its ranges are fitted
to the estimate's errors on those other sets, each of which was left out in its turn.
"""

import argparse
import json
import logging
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize, minimize_scalar

from benchmarks import common
from benchmarks.accuracy import suite
from fruda_jax.algorithms.estimation import estimates, indicators, trust_scores
from fruda_jax.algorithms.estimation.estimates import Estimate, Widths
from fruda_jax.config.schema import TrustSettings
from fruda_jax.runs.results import Results
from fruda_jax.runs.workdir import Workdir
from fruda_jax.teaching import stages
from fruda_jax.teaching.learner import Labels
from fruda_jax.teaching.samples import open_samples

FITTED = "vote_disagreement"  # the one weight that is fitted; no set here determines the others
MISSED = 0.05  # the share of true accuracies that should fall beyond each end of a range
Weights = Mapping[str, float]


class Site(NamedTuple):
    row: str  # the row of the printed table in which it counts
    group: str  # its data set
    seen: indicators.Indicators
    accuracy: float  # from 0 to 1
    at_source: float  # the source's expected accuracy, from 0 to 1
    is_barred: bool  # whether it is untrusted, whatever the estimate
    is_rare: bool  # whether its outcome is rare, so that trust follows ranking, not the estimate


class Miss(NamedTuple):
    """An expected accuracy, the terms that set the width of its range, and the true accuracy."""

    group: str
    guess: float
    causes: list[float]
    noise: float
    truth: float


def sites_of(row: str, group: str, results: Results) -> Iterator[Site]:
    source = results["source"]
    is_rare = max(source["class_mix"]) >= trust_scores.RARE_OUTCOME
    for target in results["targets"]:
        hop, at_source = target["hops"][target["hop_used"]], source["expected_accuracy"] / 100
        is_low = _is_low(hop["expected_accuracy"] / 100, at_source) and not is_rare
        is_barred = not (hop["trusted"] or is_low) or not source["trusted"]
        seen = indicators.Indicators.from_stored(hop["signals"])
        yield Site(row, group, seen, hop["accuracy"] / 100, at_source, is_barred, is_rare)


def _is_low(expected: float, at_source: float) -> bool:
    return at_source - expected > (1 - TrustSettings().threshold) * trust_scores.NO_TRUST_DROP


def _shares(groups: Sequence[str]) -> np.ndarray:
    """Returns a weight for each site, so that a set weighs the square root of its size."""
    _, inverse, counts = np.unique(groups, return_inverse=True, return_counts=True)
    return counts[inverse] ** -0.5


def fitted_weights(sites: Sequence[Site]) -> Weights:
    """Returns the estimate's weights, with FITTED chosen to minimise the absolute error.

    An overestimate costs about 1.2 times as much as an underestimate.
    """
    truth, shares = [site.accuracy for site in sites], _shares([site.group for site in sites])

    def error(weight: float) -> float:
        weights = estimates.WEIGHTS | {FITTED: weight}
        errors = np.subtract([estimates.expected(s.seen, weights).accuracy for s in sites], truth)
        return shares @ (np.hypot(errors, 0.02) + 0.1 * errors)

    found = minimize_scalar(error, bounds=(0, 20), options={"xatol": 0.05})
    return estimates.WEIGHTS | {FITTED: round(float(found.x), 1)}


def fitted_widths(misses: Sequence[Miss]) -> Widths:
    """Fits the widths of the estimate's range by quantile regression, once for each end."""
    groups, guess, causes, noise, truth = map(np.array, zip(*misses, strict=True))

    def end(sign: int) -> tuple[float, ...]:
        def loss(widths: np.ndarray) -> float:
            beyond = sign * (truth - guess) - np.hypot(causes @ widths, noise)
            return _shares(groups) @ (np.hypot(beyond, 0.002) / 2 + (0.5 - MISSED) * beyond)

        start = np.full(causes.shape[1], 0.2)
        return tuple(minimize(loss, start, bounds=[(0.01, None)] * len(start)).x.round(2).tolist())

    return Widths(end(-1), end(1))


def miss_of(site: Site, weights: Weights) -> Miss:
    guess = estimates.expected(site.seen, weights).accuracy
    causes, noise = estimates.causes(guess, site.seen)
    return Miss(site.group, guess, causes.tolist(), noise, site.accuracy)


def with_known_rate(workdir: Workdir, group: str) -> list[tuple[Miss, Estimate]]:
    """Returns each target's Miss, and the package's own estimate, when its event rate is known.

    The rate is the true one, to two decimals. The results are cached in the workdir.
    """
    if not (kept := workdir.path / "known_rate.json").exists():
        (settings, task), found = workdir.stored(), []
        for name in settings.names[1:]:
            own = open_samples(workdir, settings, task, name, None)
            truth = np.array([own.labels_in_files[row] for row in range(own.training)])
            rate = round(float(truth.mean()), 2)
            learner = stages.learner_of(workdir, own)
            model, record, _, risks = learner.learn({}, Labels({}, [], [1 - rate, rate]))
            after = learner._with_model(model.classifier).infer(np.arange(own.training))[1]
            causes, noise = estimates.causes_with_known_prior(risks)
            guess, right = risks.max(axis=1).mean(), np.mean(after.argmax(axis=1) == truth)
            shipped = np.divide([record.expected_accuracy, *record.expected_range], 100)
            found.append([[float(guess), causes.tolist(), noise, right], shipped.tolist()])
        kept.write_text(json.dumps(found))
    return [(Miss(group, *miss), Estimate(*own)) for miss, own in json.loads(kept.read_text())]


def by_set(groups: Sequence[str], values: np.ndarray) -> float:
    """Averages the values within each data set, and then over the sets."""
    return float(np.mean([values[np.equal(groups, group)].mean() for group in {*groups}]))


def cells(groups: Sequence[str], found: Sequence[Estimate], truth: np.ndarray) -> list[str]:
    guess, low, high = np.array(found).T
    return [
        f"{100 * by_set(groups, np.abs(guess - truth)):.1f}",
        f"{100 * by_set(groups, guess - truth):+.1f}",
        f"{by_set(groups, (low <= truth) & (truth <= high)):.0%}",
        f"{100 * by_set(groups, high - low):.0f}",
    ]


def judge(name: str, sites: Sequence[Site], estimate: Callable[[Site], Estimate]) -> None:
    found, groups = [*map(estimate, sites)], [site.group for site in sites]
    truth, at_source = np.array([(site.accuracy, site.at_source) for site in sites]).T
    guess = np.array(found)[:, 0]
    is_low = [_is_low(g, s.at_source) and not s.is_rare for s, g in zip(sites, guess, strict=True)]
    flagged = np.array(is_low) | [site.is_barred for site in sites]
    poor, good = at_source - truth >= 0.25, at_source - truth <= 0.05
    common.row(
        name,
        len(sites),
        f"{100 * by_set(groups, np.abs(at_source - truth)):.1f}",
        *cells(groups, found, truth),
        *(f"{flagged[among].sum()} of {among.sum()}" for among in (poor, good)),
        f"{(guess - truth >= 0.15)[~flagged].sum()} of {(~flagged).sum()}",
    )


def gathered(flags: argparse.Namespace) -> tuple[list[Site], list[tuple[Miss, Estimate]]]:
    sites, known = [], []
    for name in (*suite.SUITES, *suite.LATER_SUITES):
        own = argparse.Namespace(**vars(flags) | {"suite": name, "every_source": True})
        for case in suite.cases(own):
            results, is_table = suite.run(own, case, {}), case.kind == "table"
            row = ("tables of consortia" if name == "consortia" else "other tables") * is_table
            sites += sites_of(row or "other data", case.name, results)
            for copy in suite.COPIES if case.kind in ("series", "photos") else ():
                sites += sites_of("copies", case.name, suite.run(own, case, {}, copy=copy))
            if is_table and len(results["source"]["class_mix"]) == 2:
                folder = flags.workdir / "seed=0" / case.name / case.domains[0]
                known += with_known_rate(Workdir(folder), case.name)
    for path in sorted(flags.rotated.glob("*/results.json")) if flags.rotated else []:
        group = "paper" if path.parent.name.startswith("paper") else "rotated"
        sites += sites_of(group, group, json.loads(path.read_text()))
    return sites, known


def main() -> None:
    parser = common.parser(__doc__, "suite")
    parser.add_argument("--rotated", type=Path, help="the --workdir of rotated.py")
    parser.set_defaults(sets=[], seed=0)
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    sites, known = gathered(parser.parse_args())
    groups = list(dict.fromkeys(site.group for site in sites))
    voted = [site for site in sites if site.seen.implied_auc is not None]
    weights = {g: fitted_weights([site for site in voted if site.group != g]) for g in groups}
    misses = [miss_of(site, weights[site.group]) for site in voted]
    widths = {g: fitted_widths([miss for miss in misses if miss.group != g]) for g in groups}

    def left_out(site: Site) -> Estimate:
        return estimates.expected(site.seen, weights[site.group], widths[site.group])

    names = "error", "bias", "in range", "width", "poor flagged", "good flagged"
    common.heading("sites", "count", "error of the source's", *names, "trusted, but 15 under")
    rows = {row: [s for s in sites if s.row == row] for row in sorted({s.row for s in sites})}
    for row, own in ({"all tables": [s for s in sites if "tables" in s.row]} | rows).items():
        judge(f"{row}, left out", own, left_out)
        judge("  as shipped", own, lambda site: estimates.expected(site.seen))
    for group in groups:
        judge(group, [s for s in sites if s.group == group and s.row != "copies"], left_out)
    print("\nFitted to all:", fitted_weights(voted), fitted_widths(misses), "\n")

    misses, shipped = zip(*known, strict=True)
    groups, truth = [miss.group for miss in misses], np.array([miss.truth for miss in misses])
    widths = {g: fitted_widths([miss for miss in misses if miss.group != g]) for g in {*groups}}
    ranged = [estimates.ranged(m.guess, m.causes, m.noise, widths[m.group]) for m in misses]
    common.heading("with the rate given", "count", *names[:4])
    common.row("left out", len(misses), *cells(groups, ranged, truth))
    common.row("as shipped", len(misses), *cells(groups, shipped, truth))
    print("\nFitted to all:", fitted_widths(misses))


if __name__ == "__main__":
    main()
