"""Rival readings of a site's samples, which compete on how well the whole site fits the source.

A *part* is a table's column or a series' channel. Parts may be in another order, or have another
sign, and a spectrum may be on another scale.
"""

import itertools
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fruda_jax.data import mends
from fruda_jax.data.comparison.joint import Arrangements, Joint, SiteFit
from fruda_jax.data.mends import Mend, Mends

# The penalty for each swap and each sign flip, in nats, since many could win by luck.
COST = 4.0
# The lead in nats over the unchanged samples that raises a question, and that makes a mend.
CLOSE, CLEAR = 4.0, 10.0
OVER_RIVALS = 2.0  # the lead over every other reading that a mend needs
# The largest share of the changed parts' misfit that a winner may leave. A site that simply differs
# always has some reading that fits a little better.
MOST_LEFT = 0.75
# The most misfit that a mend may leave in the parts it changes, in standard deviations.
WORST_MISFIT = 1.5
# Up to FEW_PARTS parts are tried in every order. A greedy search makes up to MOST_STEPS changes,
# one at a time.
FEW_PARTS, MOST_STEPS = 4, 6
OF_SPECTRA = {
    "reflectance or transmittance, where the source has absorbance": Mend(function="absorbance"),
    "percentages of reflectance or transmittance, where the source has absorbance": Mend(
        function="absorbance", offset=2.0
    ),
    "absorbance, where the source has reflectance or transmittance": Mend(function="reflectance"),
    "absorbance, where the source has percentages of reflectance or transmittance": Mend(
        function="reflectance", scale=100.0
    ),
}

Reading = tuple[tuple[int, ...], tuple[int, ...]]  # for each of the source's parts: a place, a sign
# Maps the parts' places and signs, each (rivals, parts), to those of the statistics compared.
Layout = Callable[[np.ndarray, np.ndarray], Arrangements]


class Winner(NamedTuple):
    mends: Mends  # for the parts that the winning reading changes
    evidence: str
    is_clear: bool


def rearranged(
    fit: SiteFit,
    parts: Sequence[str],
    free: list[int],
    telling: Collection[int],
    layout: Layout = Arrangements,
    coded: Collection[int] = (),
) -> Winner | None:
    """The best-fitting order and signs of the `free` parts, or None if no change is convincing.

    Each change involves a `telling` part, since a change among the other parts could only win by
    luck or have no effect. A `coded` part keeps its sign: reversed codes fit better when they are
    negated, but they are then no codes of the source's.
    """
    plain = tuple(range(len(parts))), (1,) * len(parts)
    if not ({*free} & {*telling} and fit.is_used.any()):
        return None
    merits: dict[Reading, float] = {}

    def weigh(readings: Iterator[Reading]) -> Reading:
        allowed = (each for each in readings if all(each[1][at] == 1 for at in coded))
        if new := [each for each in dict.fromkeys(allowed) if each not in merits]:
            scores = fit.scores(layout(*np.swapaxes(new, 0, 1))).log_likelihood
            merits.update(zip(new, scores - [_cost(each, free) for each in new], strict=True))
        return max(merits, key=merits.__getitem__)

    best = weigh(
        _all_readings(plain, free)
        if len(free) <= FEW_PARTS and {*free} <= {*telling}
        else iter([plain])
    )
    for _ in range(MOST_STEPS):
        if (last := best) == (best := weigh(_neighbours(last, free, telling))):
            break
    if (lead := merits[best] - merits[plain]) < CLOSE:
        return None
    before, after = (layout(*np.array(each)[:, None]) for each in (plain, best))
    is_changed = ((before.places != after.places) | (before.signs != after.signs))[0]
    old, new = (
        np.square(fit.scores(own).joint_misfit[0, is_changed]).sum() for own in (before, after)
    )
    if new > MOST_LEFT**2 * old or fit.is_alike(after):
        return None
    rival = max(merit for each, merit in merits.items() if each != best)
    found = {
        parts[at]: Mend(swap=parts[place] * (place != at), scale=float(sign))
        for at, (place, sign) in enumerate(zip(*best, strict=True))
        if (place, sign) != (at, 1)
    }
    is_clear = lead >= CLEAR and merits[best] - rival >= OVER_RIVALS
    is_near = fit.scores(after).misfit[0, is_changed].mean() <= WORST_MISFIT
    return Winner(found, _described(found), bool(is_clear and is_near))


def transformed(joint: Joint, values: np.ndarray, bands: Sequence[str]) -> Winner | None:
    """The best-fitting conversion between absorbance and reflectance, or None if none convinces."""
    is_band, width = np.isin(joint.names, bands), len(joint.names)
    if is_band.mean() < 0.5:
        return None
    plain = Arrangements(np.arange(width)[None], np.ones((1, width), int))
    own = SiteFit(joint, values)
    scores = {"": own.scores(plain)} if own.is_used.any() else {}
    for name, mend in OF_SPECTRA.items() if scores else ():
        fit = SiteFit(joint, np.where(is_band, mend.of_numbers(values), values))
        if (fit.is_used == own.is_used).all():
            scores[name] = fit.scores(plain)
    ranked = sorted(scores, key=lambda name: -scores[name].log_likelihood[0])
    if not (ranked and ranked[0]):
        return None
    best, rival = (scores[name] for name in ranked[:2])
    if (best.log_likelihood - scores[""].log_likelihood)[0] < CLEAR:
        return None
    # Neighbouring bands are highly correlated, so a lead in log likelihood is not enough.
    misfits = [np.median(each.misfit[0, is_band]) for each in (best, rival, scores[""])]
    if misfits[0] > misfits[2] / 2:
        return None
    evidence = f"its spectra look like {ranked[0]}"
    is_clear = misfits[0] <= min(WORST_MISFIT, misfits[1] / 2)
    return Winner(dict.fromkeys(bands, OF_SPECTRA[ranked[0]]), evidence, bool(is_clear))


def message(site: str, winner: Winner, what: str) -> str:
    """The message for a winning reading: what was done, or the settings that settle the question.

    `what` names the kind of part.
    """
    keep = mends.setting(site, dict.fromkeys(winner.mends, Mend(keep=True)))
    said = f"{site}: {winner.evidence.format(what)}."
    if winner.is_clear:
        return f"{said} The data is corrected accordingly. If that is wrong, set {keep}"
    cure = mends.setting(site, winner.mends)
    return f"{said} To correct the data, set {cure}. If the data is right as it is, set {keep}"


def _neighbours(reading: Reading, free: list[int], telling: Collection[int]) -> Iterator[Reading]:
    for first, second in itertools.combinations(free, 2):
        if first not in telling and second not in telling:
            continue
        places, signs = map(list, reading)
        for own in places, signs:
            own[first], own[second] = own[second], own[first]
        yield tuple(places), tuple(signs)
    for turned in (*([at] for at in free if at in telling), free):
        yield reading[0], tuple(-s if at in turned else s for at, s in enumerate(reading[1]))


def _all_readings(plain: Reading, free: list[int]) -> Iterator[Reading]:
    for order in itertools.permutations(free):
        for turns in itertools.product((1, -1), repeat=len(free)):
            places, signs = np.array(plain)
            places[free], signs[free] = order, turns
            yield tuple(places.tolist()), tuple(signs.tolist())


def _cost(reading: Reading, free: list[int]) -> float:
    moved, turned = sum(place != at for at, place in enumerate(reading[0])), reading[1].count(-1)
    return COST * (moved / 2 + (1 if turned == len(free) else turned))


def _described(found: Mends) -> str:
    def quoted(name: str) -> str:
        return "'" + name.replace("{", "{{").replace("}", "}}") + "'"

    said = [
        f"{{0}} {quoted(mend.swap)} read as {quoted(name)}"
        for name, mend in found.items()
        if mend.swap
    ]
    if turned := [quoted(name) for name, mend in found.items() if mend.scale < 0]:
        said.append(f"the opposite sign for {{0}} {', '.join(turned)}")
    return f"its data fits the source's better with {' and '.join(said)}"
