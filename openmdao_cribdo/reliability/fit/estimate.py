"""Estimates whose bounds cover the data as well as the sampling.

The value is that under the fit. Each end is the method's own bound, on the risk under the critical
draws of its side. The two errors are independent, and a quantile of their sum is less than the sum
of their quantiles, so each may have the whole of the error.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.linalg import norm

from openmdao_cribdo._typing import Array
from openmdao_cribdo.measures.empirical import Empirical
from openmdao_cribdo.measures.intervals import Interval
from openmdao_cribdo.reliability.design_point import DesignPoint
from openmdao_cribdo.reliability.estimator import IMPORTANCE, Doubt, Estimate
from openmdao_cribdo.reliability.fit.critical import Band, Reweighting, limited_sides, ranks
from openmdao_cribdo.reliability.fit.error import FitError
from openmdao_cribdo.reliability.fit.kept_runs import KeptRuns
from openmdao_cribdo.reliability.importance.estimator import FEWEST_EFFECTIVE
from openmdao_cribdo.reliability.monte_carlo import SampleEstimate
from openmdao_cribdo.reliability.screened import ScreenedEstimate
from openmdao_cribdo.reliability.surrogate.corrected_tail import CorrectedEstimate, CorrectedTail
from openmdao_cribdo.reliability.surrogate.mean import MeanEstimate, PredictedMean
from openmdao_cribdo.reliability.surrogate.predicted_tail import PredictedTail
from openmdao_cribdo.uncertainty.distribution import DEEPEST
from openmdao_cribdo.uncertainty.marginal import STEP

# Gives the estimate under a mixture of draws, which has these ratios at a `Reweighting`'s points.
Under = Callable[[Band, Array], Estimate]
_RAREST, _MOST_STEPS = 1e-100, 50


@dataclass(kw_only=True)
class FittedEstimate(Estimate):
    """``ranks`` are those of the draws that bound it above (1) and below (-1).

    ``widened`` is the estimate that the runs gave, and ``error`` that of their sampling.
    """

    widened: Estimate
    reweighting: Reweighting
    under: Under
    ranks: dict[int, int]
    error: float

    def __post_init__(self) -> None:
        self._critical = {s: self.reweighting.critical(rank, s) for s, rank in self.ranks.items()}
        self._ends = {sign: self.under(*critical) for sign, critical in self._critical.items()}
        self.as_fitted = self.under(None, self.reweighting.ratios(None))

    def interval(self, measure: str, error: float) -> Interval:
        value = self.as_fitted.interval(measure, error).estimate
        least, most = (0.0, 1.0) if measure.endswith("pof") else (-np.inf, np.inf)
        lower = self._ends[-1].interval(measure, error).lower if self.ranks[-1] else least
        upper = self._ends[1].interval(measure, error).upper if self.ranks[1] else most
        return Interval(value, min(lower, value), max(upper, value))

    @property
    def deciding(self) -> Estimate:
        return self._ends[self._side]

    @property
    def deciding_band(self) -> Band:
        return self._critical[self._side][0]

    @cached_property
    def fit(self) -> dict[str, Any]:
        """``level_back_off`` is the way from the level under the fit to its bound. ``back_off`` is
        the part of it that is due to the data, and ``saved`` what twice as many would save."""
        own, each, sign = self.requirement, self.reweighting, self._side
        p = own.p or (own.has_tail and self.deciding.interval(own.measure, 0.25).estimate) or None
        twice = each.critical(self.ranks[sign], sign, each.fit.with_twice_the_data)[1]
        fitted, critical, better = (
            sign * each.level(ratios, p=p)
            for ratios in (each.ratios(None), self._critical[sign][1], twice)
        )
        data, reach = max(critical - fitted, 0.0), 0.0
        if own.p or not own.has_tail:
            level = "superquantile" if own.is_excess else "quantile" if own.has_tail else "mean"
            found = self.deciding.interval(level, self.error)
            reach = found.upper - found.estimate if sign > 0 else found.estimate - found.lower
        whole = data + reach if np.isfinite(data + reach) else None
        return {
            "data": dict(each.fit.data),
            "level_back_off": whole and float(whole),
            "back_off": float(data / whole) if whole else 0.0,
            "saved": float(np.clip(critical - better, 0, data) / whole) if whole else 0.0,
        }

    def effective_tail(self) -> float | None:
        return self.deciding.effective_tail()

    def conservativeness(self) -> dict[str, float]:
        return self.as_fitted.conservativeness()

    def count_to_decide(self, found: Interval, error: float) -> float | None:
        own = self.requirement
        sampled = self.deciding.interval(own.measure, error)
        if own.low <= sampled.estimate <= own.high:
            return self.deciding.count_to_decide(sampled, error)
        if not own.low <= found.estimate <= own.high:  # At best it can be shown to be violated.
            best = self._ends[-self._side]
            sampled = best.interval(own.measure, error)
            is_broken = not own.low <= sampled.estimate <= own.high
            return best.count_to_decide(sampled, error) if is_broken else None
        self.notes.append(
            f"More runs would not show that {own.name!r} holds: the error of the fit to the data "
            f"of {', '.join(map(repr, self.reweighting.fit.data))} alone reaches beyond its limit. "
            "Test more specimens, or leave more margin."
        )
        return None

    @cached_property
    def _side(self) -> int:
        """The side on which it is nearest to a limit."""
        own, sides = self.requirement, limited_sides(self.requirement) or [1]
        if len(sides) == 1:
            return sides[0]
        _, lower, upper = self.interval(own.measure, self.error)
        return 1 if own.high - upper <= lower - own.low else -1


def covering(fit: FitError, estimates: Sequence[Estimate], error: float) -> list[Estimate]:
    """Turn one stage's estimates under the widened fit into ones that cover the error of the fit.

    A screened entry keeps its bound, which has more in hand than any draw at the confidence takes.
    """
    ways = {e.requirement: way for e in estimates if (way := _way_to_reweight(fit, e))}
    rank, found = ranks(fit, {own: way[0] for own, way in ways.items()}), list[Estimate]()
    for each in estimates:
        own, record = each.requirement, {"widened": {"factors": fit.factors}}
        each.runs = each.runs._replace(record=(each.runs.record or {}) | record)
        if own in ways:
            each = FittedEstimate(
                requirement=own,
                runs=each.runs,
                doubt=each.doubt,
                notes=each.notes,
                is_rescaled=each.is_rescaled,
                design_points=[_under_fit(fit, point) for point in each.design_points],
                widened=each,
                reweighting=ways[own][0],
                under=ways[own][1],
                ranks={sign: rank[own, sign] for sign in (1, -1)},
                error=error,
            )
            size = each.effective_tail() if each.runs.method == IMPORTANCE else None
            if not all(rank[own, sign] for sign in limited_sides(own)):
                each.doubt = Doubt(
                    f"The {fit.count:,} draws of the true parameters are too few to bound "
                    f"{own.name!r} with this confidence. Ask for a lower one."
                )
            elif size is not None and size < FEWEST_EFFECTIVE:
                each.doubt = each.doubt or Doubt(
                    f"Under the worst fits that its data allow, the tail of {own.name!r} is worth "
                    f"only {size:.1f} samples, so nothing is certified. Use more samples.",
                    is_lasting=False,  # One heavy weight does this, for three fits of eight.
                )
            if each.doubt:
                each.notes.append(
                    f"{own.name!r} was judged with up to {fit.factors.max():.2g} times the fitted "
                    f"scatter, as so few data allow: {fit.data}. More specimens may settle it."
                )
        elif not (isinstance(each, ScreenedEstimate) or own.is_certain):
            each.doubt = Doubt(f"The runs of {own.name!r} cannot cover the error of a fit.")
        found.append(each)
    return found


def _way_to_reweight(fit: FitError, estimate: Any) -> tuple[Reweighting, Under] | None:
    own = estimate.requirement
    if own.is_certain:
        return None
    if isinstance(estimate, SampleEstimate) and isinstance(kept := estimate.collector, KeptRuns):
        return Reweighting(fit, own, *kept.runs()), lambda _, ratios: replace(
            estimate, collector=kept.reweighted(ratios), notes=[]
        )
    if not isinstance(estimate, CorrectedEstimate | MeanEstimate):
        return None
    pool, picked = estimate.prediction.pool, (estimate.runs.record or {})["picked"]
    at, coordinates = fit.coordinates(picked["points"]), fit.coordinates(pool.points)
    if isinstance(estimate, MeanEstimate):
        mean = estimate.predicted
        corrections = at, estimate.misses, 0 * picked["masses"], picked["masses"]
        each = Reweighting(fit, own, coordinates, mean.values, pool.mass, corrections)
        return each, lambda band, ratios: replace(
            estimate,
            predicted=PredictedMean(mean.values, pool.mass * ratios, mean.errors),
            ratios=picked["masses"] * each.ratios(band, at),
        )
    tail, old = estimate.tail, estimate.tail.predicted

    def under(band: Band, ratios: Array) -> Estimate:
        mass, p = np.maximum(pool.mass * ratios, 1e-300), old.p
        if own.threshold is not None:  # A kinder draw has a rarer tail at the same threshold.
            found = getattr(Empirical(old.values, mass), own.measure)(own.threshold)
            p = min(p, max(found, own.p if band and own.p else _RAREST))
        predicted = PredictedTail(old.values, mass, p, old.order, old.errors, pool.remote)
        return replace(estimate, tail=CorrectedTail(predicted, tail.visits, tail.picked, tail.true))

    corrections = at, tail.true, tail.guess, picked["masses"]
    return Reweighting(fit, own, coordinates, old.values, pool.mass, corrections), under


def _under_fit(fit: FitError, found: DesignPoint) -> DesignPoint:
    """Return the design point of the fit itself, from that of the widened fit, with no run.

    It is FORM (HL-RF) on the tangent plane in the inputs' own units, which is the very boundary
    of a load over a strength. Where that fails, the point keeps its values.
    """
    inputs, steps = fit.joints[0].table_at, STEP * np.eye(len(found.point))
    point = fit.wide.to_fitted(found.point[None], 0)[0]
    index = found.index * float(norm(point) / (norm(found.point) or 1.0))
    kept = replace(found, point=point, gradient=0 * point, index=index)

    def rates(u: Array) -> Array:
        return (inputs(u + steps) - inputs(u - steps)) / (2 * STEP)

    gradient = fit.wide.chained(point[None], found.gradient[None, None], 0, is_inverse=True)[0, 0]
    sizes = np.abs(table := rates(point)).max(axis=0) + 1e-300
    slopes = np.linalg.lstsq(table / sizes, gradient)[0] / sizes
    level = inputs(point[None])[0] @ slopes
    level += (found.index - found.direction @ found.point) * found.slope
    for _ in range(_MOST_STEPS):
        if not (slope := norm(gradient := rates(point) @ slopes)):
            break
        index = (gradient @ point + level - inputs(point[None])[0] @ slopes) / slope
        point, before = index * gradient / slope, point
        if abs(index) > DEEPEST:  # Bounded inputs never reach the plane.
            break
        if norm(point - before) < 1e-3:
            return replace(found, point=point, gradient=gradient, index=float(index))
    return kept
