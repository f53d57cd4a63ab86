"""Risk measures from a few true runs, with a predictor h as a control variate.

    E[f(g)] = E[f(h)] + E[f(g) - f(h)]

The first term is summed over many samples. The second is estimated from true runs at a few of
them, picked at random, so the total is unbiased however wrong h is. Its terms are mostly zero:
the positive and the negative ones are each bounded like a weighted count, by the gamma interval of
Fay and Feuer (Statistics in Medicine 16, 1997), and the distances to those bounds are added in
quadrature (Zou and Donner, Statistics in Medicine 27, 2008).

Runs that all agree with h do not show that the next one would. So each bound allows for one more
disagreement, which is the largest of: the largest seen; a whole run's worth of the tail; and the
effect that the worst error seen nearby would have had at the edge of the tail. With no disagreement
this is the rule of three of a binomial count. The upper bound is also no less than it would be if
the errors seen nearby fell alike at every depth, as scattered shocks do: few runs go where these
would just cross the level.

``error`` is the probability with which each end of an interval may be wrong.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile

import numpy as np
from scipy import special

from openmdao_cribdo._typing import Array
from openmdao_cribdo.measures.intervals import Interval, gamma_bounds
from openmdao_cribdo.reliability.estimator import Estimate
from openmdao_cribdo.reliability.surrogate.predicted_tail import PredictedTail, terms
from openmdao_cribdo.reliability.surrogate.prediction import Prediction

# "Sometimes blind" in the tests needs both.
# An error is nearby if the true value is in a tail this many times as likely as the one judged.
_NEARBY = 30
# An error is a surprise if it is this many times the median one: five standard deviations.
_OUTLIER = 7.5


class CorrectedTail:
    """A predicted tail, corrected by the ``true`` values at the ``picked`` samples.

    The picks are independent, and point j is expected to be picked ``visits[j]`` times.
    A failed run is +inf.
    """

    def __init__(self, predicted: PredictedTail, visits: Array, picked: Array, true: Array) -> None:
        self.predicted, self.visits, self.picked, self.true = predicted, visits, picked, true
        self.guess = predicted.values[picked]
        self.mass = predicted.mass[picked] / visits[picked]
        usual = predicted.stands_for(visits, np.append(self.guess, predicted.start))
        self._typical, self._one_run = self.mass / usual[:-1], float(usual[-1])

    @property
    def effective_size(self) -> float:
        """The number of equally weighted runs that those in the tail are worth."""
        mass = self.mass[self.true >= self.predicted.start]
        return float(mass.sum() ** 2 / (mass @ mass)) if mass.any() else 0.0

    def moment(self, level: float, order: int) -> float:
        """Estimate P[g > level] for order 0, and E[(g - level)+] for order 1."""
        return float(self.predicted.moment(level, order) + self._differences(level, order).sum())

    def bounds(self, level: float, order: int, error: float) -> Interval:
        estimate, differences = self.moment(level, order), self._differences(level, order)
        if estimate == np.inf:
            return Interval(estimate, estimate, estimate)
        unseen = self._one_run * self.predicted.unit(order)
        moved = self.predicted.moment(level - self._errors, order)
        effects = self._shares * (moved - self.predicted.moment(level, order))
        reaches = []
        for sign in (1, -1):
            seen = np.maximum(sign * differences, 0.0)
            largest = max(unseen, seen.max(), (sign * effects).max(initial=0.0))
            low, high = gamma_bounds(seen.sum(), seen @ seen, largest, error)
            reaches.append((max(seen.sum() - low, 0.0), max(high - seen.sum(), 0.0)))
        (less_up, more_up), (less_down, more_down) = reaches
        summed = special.ndtri(error) * self.predicted.noise(level, order)
        lower = estimate - float(np.linalg.norm([less_up, more_down, summed]))
        upper = max(estimate, 0.0) + float(np.linalg.norm([more_up, less_down, summed]))
        worse = np.maximum(effects, 0.0)
        luck = gamma_bounds(worse.sum(), worse @ worse, worse.max(initial=0.0), error)[1]
        anywhere = self.predicted.moment(level, order) + effects.sum() + luck - worse.sum()
        return Interval(max(estimate, 0.0), max(lower, 0.0), max(upper, float(anywhere)))

    def interval(self, measure: str, argument: float, error: float) -> Interval:
        """Return a measure's interval, at a threshold or else at a tail probability."""
        found: Interval = getattr(self, measure)(argument, error)
        return Interval(found.estimate, min(found[:2]), max(found.estimate, found.upper))

    def pof(self, threshold: float, error: float) -> Interval:
        return Interval(*np.minimum(self.bounds(threshold, 0, error), 1.0).tolist())

    def quantile(self, p: float, error: float) -> Interval:
        """The levels at which the ends of the PoF's interval reach ``p``."""
        level = self.level(p)
        lower = self._crossing(lambda t: self.bounds(t, 0, error).lower >= p, level, -1)
        upper = self._crossing(lambda t: self.bounds(t, 0, error).upper <= p, level, 1)
        return Interval(level, lower, upper)

    def superquantile(self, p: float, error: float) -> Interval:
        """Q + E[(g - Q)+] / p. Any level in place of Q gives an upper bound."""
        level = self.level(p)
        estimate, _, upper = (level + excess / p for excess in self.bounds(level, 1, error))
        starts, least = self._least_excesses(level, p, error)
        return Interval(estimate, float(np.min(starts + least / p)), upper)

    def bpof(self, threshold: float, error: float) -> Interval:
        """E[(g - lam)+] / (t - lam). Any lam gives an upper bound, and the PoF is a lower one."""
        plain, start = self.pof(threshold, error), self.buffer_start(threshold)
        if not start < threshold:
            return Interval(1.0, plain.lower, 1.0)
        estimate, _, upper = np.array(self.bounds(start, 1, error)) / (threshold - start)
        starts, least = self._least_excesses(start, upper, error)
        lower = np.min(least / (threshold - starts))
        if start > self.predicted.start:  # Far inside its limit, the runs say most at the limit.
            aimed = self.predicted.start
            upper = min(upper, self.bounds(aimed, 1, error).upper / (threshold - aimed))
        ends = np.maximum([estimate, lower, upper], plain)
        return Interval(*np.minimum(ends, 1.0).tolist())

    def buffer_start(self, threshold: float) -> float:
        """The lam of the bPoF, or infinity if the threshold is below every value."""
        starts, excesses = self._excesses
        below = starts < threshold
        ratios = excesses[below] / (threshold - starts[below])
        return float(starts[below][ratios.argmin()]) if below.any() else np.inf

    def surprises(self) -> Array:
        """Return the runs that are far worse than predicted, and matter, worst first.

        They are the signs of a way to fail that the predictor does not know.
        """
        predicted, errors = self.predicted, self.true - self.guess
        effects = self._differences(predicted.start, 0)
        moved = predicted.moment(predicted.start - self._errors, 0) - predicted.p
        effects[self._nearby] = np.maximum(effects[self._nearby], self._shares * moved)
        usual = np.median(np.abs(self._errors)) if len(self._errors) else 0.0
        order = np.argsort(-effects)
        return order[(effects[order] > self._one_run) & (errors[order] > _OUTLIER * usual)]

    def _least_excesses(self, level: float, p: float, error: float) -> tuple[Array, Array]:
        """Return the levels from this one down at which a tail of ``p`` may start, and a lower
        bound on the excess over each. A predictor that is too high misplaces that start."""
        lower = self._excesses[0][::4]
        lower = np.sort(lower[lower < level])[::-1]
        possible = takewhile(lambda start: self.bounds(start, 0, error).lower <= p, lower)
        starts = np.array([level, *possible])
        return starts, np.array([self.bounds(start, 1, error).lower for start in starts])

    def _differences(self, level: float, order: int) -> Array:
        return self.mass * (terms(self.true, level, order) - terms(self.guess, level, order))

    @cached_property
    def _excesses(self) -> tuple[Array, Array]:
        """Levels from deep in the tail to the bottom, and the expected excess over each. It has two
        standard errors added, or a deep run that stands for much could make its level look best."""
        p = self.predicted.p
        tails = np.concatenate([p * np.exp(np.arange(-8, 3, 0.1)), np.geomspace(p, 1, 40)])
        starts = self._levels(tails[tails <= 1])
        with np.errstate(invalid="ignore"):
            added = terms(self.true, starts[:, None], 1) - terms(self.guess, starts[:, None], 1)
            found = added @ self.mass + 2 * np.linalg.norm(added * self.mass, axis=1)
            return starts, np.maximum(self.predicted.moment(starts, 1) + found, 0.0)

    @cached_property
    def _nearby(self) -> Array:
        predicted, p = self.predicted, self.predicted.p
        low, high = map(predicted.quantile, (min(_NEARBY * p, (1 + p) / 2), 0.1 * p))
        return np.isfinite(self.true) & (self.true >= low) & (self.guess <= high)

    @cached_property
    def _errors(self) -> Array:
        return (self.true - self.guess)[self._nearby]

    @cached_property
    def _shares(self) -> Array:
        """How much of the probability at its own depth each nearby run speaks for."""
        typical = self._typical[self._nearby]
        return typical / typical.sum()

    @cached_property
    def _survival(self) -> tuple[Array, Array]:
        """Descending levels, and the largest estimate of the probability at or above each."""
        values, mass = self.predicted.top(len(self.predicted.values))
        values = np.concatenate([values, self.guess, self.true])
        order = np.argsort(-values, kind="stable")
        signed = np.concatenate([mass, -self.mass, self.mass])
        return values[order], np.maximum.accumulate(np.cumsum(signed[order]))

    def level(self, p: float) -> float:
        """Estimate the quantile of this tail probability."""
        return float(self._levels(np.array([p]))[0])

    def _levels(self, tails: Array) -> Array:
        values, probability = self._survival
        ranks = np.searchsorted(probability, tails, side="right")
        return values[np.clip(ranks, np.count_nonzero(np.isinf(self.true)), len(values) - 1)]

    def _crossing(self, passes: Callable[[float], bool], start: float, sign: int) -> float:
        """Return the nearest level on this side of ``start`` that passes, by bisection."""
        near, far = 0.0, self.predicted.scale / 8
        while not passes(start + sign * far):
            near, far = far, 2 * far
            if not 0 < far < 1e3 * self.predicted.scale:
                return sign * np.inf
        for _ in range(8):
            middle = (near + far) / 2
            near, far = (near, middle) if passes(start + sign * middle) else (middle, far)
        return start + sign * far


@dataclass(kw_only=True)
class CorrectedEstimate(Estimate):
    """``tail`` is on the pool of the ``prediction``, and ``points`` are those that were run."""

    tail: CorrectedTail
    prediction: Prediction
    points: Array

    def interval(self, measure: str, error: float) -> Interval:
        own = self.requirement
        argument = own.level if measure.endswith("pof") else own.p
        assert argument is not None
        return self.tail.interval(measure, argument, error)

    def effective_tail(self) -> float:
        return self.tail.effective_size

    def conservativeness(self) -> dict[str, float]:
        tail, level, p = self.tail, self.requirement.level, self.requirement.p
        found: dict[str, float] = {}
        if level is not None:
            start, pof = tail.buffer_start(level), float(np.clip(tail.moment(level, 0), 0, 1))
            bpof = max(tail.moment(start, 1) / (level - start), pof) if start < level else 1.0
            buffer = level - start if bpof < 1 else np.inf
            found |= {"pof": pof, "bpof": min(bpof, 1.0), "buffer": buffer}
        if p:
            start = tail.level(p)
            found |= {"quantile": start, "superquantile": start + max(tail.moment(start, 1), 0) / p}
        return found

    def count_to_decide(self, found: Interval, error: float) -> float | None:
        """Mostly no run disagrees, and the interval then shrinks as 1 / n."""
        usual = super().count_to_decide(found, error)
        return usual and max(usual * self.runs.size, 0.0) ** 0.5 * 1.5
