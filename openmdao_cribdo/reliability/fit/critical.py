"""Rank the draws of the true parameters by a requirement's risk, and find those at the bound.

The draws on either side of the rank that the confidence allows are *critical*. Their mixture is a
distribution like any other, whose risk is the confidence bound over the data. So each method
estimates, bounds and drives it just as it does the risk under known inputs.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.measures.empirical import Empirical
from openmdao_cribdo.measures.intervals import FEWEST
from openmdao_cribdo.reliability.fit.error import FitError
from openmdao_cribdo.reliability.requirement import Requirement
from openmdao_cribdo.uncertainty.fit_draws import FitDraws

# The runs on which draws are ranked. Their noise only swaps draws of nearly the same risk.
_RANKED_ON = 384
# The draws on each side of the critical rank.
_HALF_BAND = 12
# A draw counts against a limit on a tail from this part of the limit's probability on. That is
# more than a back-off, so a limit that binds keeps counting. Any other limit always counts.
_NEARLY = 0.4

Side = tuple[Requirement, int]  # A requirement, with 1 for its upper bound and -1 for its lower.


@dataclass(frozen=True)
class Reweighting:
    """One requirement's quantity at weighted points of the widened fit.

    ``corrections`` are the coordinates, true values, predicted values and masses of true runs, if
    the ``values`` are a predictor's.
    """

    fit: FitError
    requirement: Requirement
    coordinates: Array
    values: Array
    mass: Array
    corrections: tuple[Array, Array, Array, Array] | None = None

    def ratios(self, band: Band, coordinates: Array | None = None) -> Array:
        """Return the likelihood ratios of a mixture of draws, or of the fit for None."""
        coordinates = self.coordinates if coordinates is None else coordinates
        if band is None:
            return np.exp(-coordinates[:, -1])
        return np.concatenate([r.mean(axis=1) for r in self.fit.ratios(coordinates, *band)])

    def under(self, ratios: Array | float) -> Empirical:
        return Empirical(self.values, self.mass * ratios)

    def level(self, ratios: Array | float, measure: str = "", p: float | None = None) -> float:
        """Return the quantile, the superquantile or the mean."""
        own = self.requirement
        if not own.has_tail:
            return float(np.average(self.values, weights=self.mass * ratios))
        measure = measure or ("superquantile" if own.is_excess else "quantile")
        return float(getattr(self.under(ratios), measure)(p or own.p or 0.0))

    def room(self, ratios: Array) -> float:
        """Return how far inside its limits the level is."""
        own, level = self.requirement, self.level(ratios)
        if own.threshold is not None:
            return own.threshold - level
        return min(own.high - level, level - own.low)

    def critical(self, rank: int, sign: int, draws: FitDraws | None = None) -> tuple[Band, Array]:
        """Return the draws about this rank from the worst, or from the best, and their ratios."""
        draws, half = draws or self.fit.draws, min(_HALF_BAND, rank // 8)
        ratios = np.ones(len(self.values)) if sign > 0 else self.ratios(None)
        start = self._start(ratios, sign)
        for _ in range(4):
            order = np.argsort(-sign * self.moments(start, ratios, draws))
            band = draws, order[max(rank - 1, 0) - half : max(rank, 1) + half]
            ratios, before = self.ratios(band), start
            start = self._start(ratios, sign)
            if not self.requirement.has_tail:
                break
            tails = [self.mass @ (ratios * (self.values > level)) for level in (start, before)]
            if min(tails) >= 0.6 * max(tails):
                break
        return band, ratios

    def counting(self, sign: int) -> tuple[Array, Array]:
        """Return the draws that are beyond this side's limit or nearly so, and their ranks."""
        own, wide = self.requirement, np.ones(len(self.values))
        if sign < 0 or own.level is None or not own.has_tail:
            risks, count = sign * self.moments(self._start(wide, sign), wide), self.fit.count
        else:
            g = self.under(wide)
            start = g.buffer_start(own.level) if own.is_excess else own.level
            risks = self.moments(start := min(start, own.level), wide)
            most = (own.p or 0.0) * (own.level - start if own.is_excess else 1.0)
            count = int(np.sum(risks > _NEARLY * most))
        return np.argsort(-risks)[:count], np.arange(1, count + 1)

    def moments(self, start: float, guide: Array, draws: FitDraws | None = None) -> Array:
        """Return each draw's probability above ``start``, or its excess over it, or its mean less
        that. They are summed on a few points, picked by their part under the ratios ``guide``."""
        draws = draws or self.fit.draws
        if self.requirement.has_tail:  # Deeper than the runs go, all draws would tie.
            top = np.sort(self.values[np.isfinite(self.values)])[-FEWEST - 1 :]
            start = min(start, float(np.nextafter(top[0], -np.inf))) if len(top) else start
        terms = self.mass * self._terms(self.values, start)
        sizes = np.abs(terms)
        chances = sizes / (sizes.sum() or 1.0) + sizes * guide / (sizes @ guide or 1.0)
        total = self._summed(self.coordinates, terms, chances, draws)
        if self.corrections is not None:
            at, true, predicted, mass = self.corrections
            more = mass * (self._terms(true, start) - self._terms(predicted, start))
            total += self._summed(at, more, np.abs(more), draws)
        return total

    def _summed(self, coordinates: Array, terms: Array, chances: Array, draws: FitDraws) -> Array:
        """Return the sum of the terms under each draw, from a systematic sample of them."""
        used, total = np.flatnonzero(chances), np.zeros(len(draws))
        used = used[np.argsort(coordinates[used, 0])]
        visits = chances[used] * _RANKED_ON / chances.sum()
        is_picked = np.diff(np.floor(np.cumsum(visits) + 0.5), prepend=0) > 0
        rows = used[is_picked]
        weights = terms[rows] / np.minimum(visits[is_picked], 1.0)
        for block in self.fit.ratios(coordinates[rows], draws, np.arange(len(draws))):
            total, weights = total + weights[: len(block)] @ block, weights[len(block) :]
        return total

    def _terms(self, values: Array, start: float) -> Array:
        own = self.requirement
        if own.has_tail and not own.is_excess:
            return (values > start).astype(float)
        # A run that failed ranks the draws as the worst that did not.
        worst = self.values.max(initial=start, where=np.isfinite(self.values))
        excess = np.nan_to_num(
            np.where(values == np.inf, worst, values) - start, posinf=0, neginf=0
        )
        return np.maximum(excess, 0.0) if own.has_tail else excess

    def _start(self, ratios: Array, sign: int) -> float:
        """Return where the tail starts. A driver takes that of a probability to its limit."""
        own = self.requirement
        if own.threshold is None or (self.fit.is_driven and own.p and sign > 0):
            return self.level(ratios, "quantile")
        start = self.under(ratios).buffer_start(own.threshold) if own.is_excess else np.inf
        return min(start, own.threshold)


Band = tuple[FitDraws, Array] | None


def ranks(fit: FitError, found: Mapping[Requirement, Reweighting]) -> dict[Side, int]:
    """Return the rank of the draw that bounds each requirement on each side.

    A design is made to suit the data, so it may sit on all its limits, and the data may be wrong
    for any one of them. So the limits share the error: it is that of the draws that break any.
    Limits that the same draws break, and those that are slack, cost the others nothing.
    """
    sides = [(own, sign) for own in found for sign in (1, -1)]
    limited = [(own, sign) for own, sign in sides if np.isfinite(own.high if sign > 0 else own.low)]
    rank = allowed = fit.allowed(fit.error)
    if len(limited) > 1:
        best = np.full(fit.count, allowed + 1)
        for own, sign in limited:
            which, places = found[own].counting(sign)
            best[which] = np.minimum(best[which], places)
        rank = int(np.sort(best)[allowed]) - 1
    shared = fit.allowed(fit.error / 2 / max(len(limited), 1))
    others = {own: shared if own.is_limited else fit.allowed(fit.error / 2) for own in found}
    return {side: rank if side in limited else others[side[0]] for side in sides}


def driven_ratios(found: Mapping[Requirement, Reweighting]) -> dict[Requirement, Array]:
    """Return the ratios under which each is to be aimed at: the fit's, unless it has a limit.

    Where no driver will move the design, and even the best draws break a limit, they decide.
    """
    if not found:
        return {}
    fit = next(iter(found.values())).fit
    ratios, rank = {}, ranks(fit, found)
    for own, each in found.items():
        sides = [each.critical(rank[own, sign], sign)[1] for sign in limited_sides(own)]
        ratios[own] = min(sides, key=each.room) if sides else each.ratios(None)
        if len(sides) == 1 and not fit.is_driven and each.room(ratios[own]) < 0:
            other = -limited_sides(own)[0]
            best = each.critical(rank[own, other], other)[1]
            ratios[own] = best if each.room(best) < 0 else ratios[own]
    return ratios


def limited_sides(own: Requirement) -> list[int]:
    return [sign for sign, limit in ((1, own.high), (-1, own.low)) if np.isfinite(limit)]


def masses(
    fit: FitError | None, points: Array, mass: Array, quantities: Mapping[Requirement, Array]
) -> dict[Requirement, Array]:
    """Return the points' probabilities, under the draws that will decide each requirement."""
    if fit is None:
        return dict.fromkeys(quantities, mass)
    coordinates = fit.coordinates(points)
    found = {own: Reweighting(fit, own, coordinates, g, mass) for own, g in quantities.items()}
    return {own: mass * ratios for own, ratios in driven_ratios(found).items()}
