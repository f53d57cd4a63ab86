"""The tail of a predictor on many weighted samples: where to run the true model, and how often.

Large values are bad. A *moment* of order 0 is P[g > level], and one of order 1 is E[(g - level)+].
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from openmdao_cribdo._typing import Array
from openmdao_cribdo.measures.empirical import Empirical
from openmdao_cribdo.measures.intervals import gamma_bounds
from openmdao_cribdo.reliability.estimator import Forecast
from openmdao_cribdo.reliability.requirement import hazard

# The shares of the runs that go near the level, to remote points of it ("kink with a region of its
# own"), to every depth below it ("rare shock"), and to any sample.
_SHARES = np.array([0.62, 0.18, 0.12, 0.08])
# A forecast is off by about this part. Without it, one of Hock-Schittkowski 113's exactly predicted
# limits fails its first stage.
_ROUGH = 0.04


def terms(values: Array, level: Array | float, order: int) -> Array:
    """Return what each value adds to a moment, for each unit of its probability."""
    return np.maximum(values - level, 0.0) if order else (values > level).astype(float)


class PredictedTail(Empirical):
    """A predictor's values, with their probabilities, about the tail of probability ``p``.

    ``errors`` are equally likely errors of the predictor, and ``remote`` marks the points that are
    far from where it was made.

    Attributes
    ----------
    start : where that tail starts
    scale : the change of level that changes the tail's probability by a factor of e
    deviation : the standard deviation of a normal variable with the same ``scale``
    mean_excess : how far beyond its start the tail lies on average
    """

    mass: Array

    def __init__(
        self, values: Array, mass: Array, p: float, order: int, errors: Array, remote: Array
    ) -> None:
        super().__init__(values, mass)
        self.p, self.order, self.errors, self._remote = p, order, errors, remote
        self._ranks = np.argsort(values)[::-1]
        self.__dict__["_descending"] = ranked, masses = values[self._ranks], mass[self._ranks]
        self.start = self.quantile(p)
        self._below = self.start - ranked
        self._sums = [np.append(0.0, np.cumsum(masses * (-self._below) ** k)) for k in (0, 1)]
        lower, upper = min(p * np.exp(0.5), (1 + p) / 2), p * np.exp(-0.5)
        self.scale = (self.quantile(upper) - self.quantile(lower)) / np.log(lower / upper)
        self.deviation = self.scale * hazard(p)
        self.mean_excess = float(self.moment(self.start, 1)) / p

    @property
    def is_flat(self) -> bool:
        return not (self.scale > 0 and self.mean_excess > 0)

    @property
    def level(self) -> float:
        """The quantile or the superquantile, by the order, as the true runs should find it."""
        change = float(self._disagreement[0] @ [1, -1])
        if self.order:
            return self.start + self.mean_excess * (1 + change)
        return self.start + self.scale * math.log1p(max(change, -0.9))

    @property
    def spread(self) -> float:
        return float(np.sqrt(np.mean(self.errors**2)))

    def moment(self, levels: ArrayLike, order: int) -> Array:
        depth = self.start - np.asarray(levels)
        above = np.searchsorted(self._below, depth)
        probability = self._sums[0][above]
        return self._sums[1][above] + depth * probability if order else probability

    def noise(self, level: float, order: int) -> float:
        """The standard error of a moment on random samples; on a net it is less."""
        above = self._ranks[: np.searchsorted(self._below, self.start - level)]
        each = self.mass[above] * terms(self.values[above], level, order)
        return math.sqrt(max(each @ each - each.sum() ** 2 / len(self.mass), 0.0))

    def unit(self, order: int) -> float:
        """What a typical point of the tail adds to a moment."""
        return self.mean_excess if order else 1.0

    @cached_property
    def weights(self) -> Array:
        """The derivative of the measure's level by each sample; a quantile's is over a band."""
        if self.order:
            return self.d_superquantile(self.p)
        band = self.mass * np.exp(
            -2 * np.minimum(((self.values - self.start) / self.scale) ** 2, 99)
        )
        band *= np.exp(np.clip((self.values - self.start) / self.scale, -9, 9))
        return band / band.sum()

    @cached_property
    def chances(self) -> Array:
        """The probability of picking each point for a true run.

        A point is worth its probability times the root of the chance that it is in the tail, as in
        Neyman's allocation. In case the predictor is worse than it seems, the other runs go where
        it knows least, and where it expects no failure.
        """
        doubt = np.hypot(self.spread, self.scale / 3)
        near = self.mass * np.sqrt(special.ndtr((self.values - self.start) / doubt))
        deep = self.mass / np.maximum(self._rarities, self.p)
        remote = self._remote & (np.abs(self.values - self.start) < 0.7 * self.deviation)
        kinds = np.array([near, remote if remote.any() else near, deep, np.ones(len(deep))])
        return _SHARES / kinds.sum(axis=1) @ kinds

    def stands_for(self, visits: Array, levels: ArrayLike) -> Array:
        """Return the probability that one run stands for, on average, where these are predicted.

        ``visits`` is the expected number of runs at each sample.
        """
        mass, runs = np.bincount(self._strata, self.mass), np.bincount(self._strata, visits)
        filled = np.flatnonzero(runs)
        logs = np.log(np.maximum(mass[filled] / runs[filled], 1e-300))
        return np.exp(np.interp(self._stratum(self.moment(levels, 0)), filled, logs))

    def forecast(self, count: Array | float, error: float) -> Forecast:
        """Foresee a stage of so many runs, in units of the level. Its bias is in `level`."""
        totals, variances, one_run = self._disagreement
        unseen, variances = one_run / count, np.multiply.outer(variances, 1 / np.asarray(count))
        up = gamma_bounds(totals[0], variances[0], unseen, error)[1] - totals[0]
        down = totals[1] - gamma_bounds(totals[1], variances[1], unseen, error)[0]
        noise = special.ndtri(error) * self.noise(self.start, self.order) / self._whole
        reach, luck = np.sqrt(up**2 + down**2 + noise**2), np.sqrt(variances.sum(axis=0))
        unit = self.mean_excess if self.order else self.scale
        if not self.order:
            # A probability has to fall to 1 - reach. Much of a great reach falls along with it.
            reach = np.where(reach < 0.5, -np.log1p(-np.minimum(reach, 0.5)), 2 * reach - 0.3)
        luck = np.hypot(
            unit * np.hypot(luck, _ROUGH * reach), self.spread / math.sqrt(len(self.errors))
        )
        return Forecast(0.0, unit * reach, luck)

    @property
    def _whole(self) -> float:
        return self.p * self.unit(self.order)

    @cached_property
    def _disagreement(self) -> tuple[Array, Array, float]:
        """As parts of the moment, for one run: what errors add and take, their variances, and the
        size of a disagreement that has not been seen."""
        close = self._ranks[: np.searchsorted(self._below, self.errors.max(initial=0.0))]
        guess, order = self.values[close], self.order
        wrong = guess + np.resize(np.random.default_rng(0).permutation(self.errors), len(close))
        each = self.mass[close] * (
            terms(wrong, self.start, order) - terms(guess, self.start, order)
        )
        sides = np.maximum(np.outer([1, -1], each / self._whole), 0.0)
        worst = float(self.moment(self.start - self.errors.max(), order)) / self._whole - 1
        unseen = max(float(self.stands_for(self.chances, self.start)) / self.p, worst)
        return sides.sum(axis=1), sides**2 @ (1 / self.chances[close]), unseen

    @cached_property
    def _rarities(self) -> Array:
        """The probability above each sample."""
        found = np.empty(len(self.values))
        found[self._ranks] = self._sums[0][:-1]
        return found

    @cached_property
    def _strata(self) -> Array:
        return self._stratum(self._rarities)

    def _stratum(self, rarities: Array) -> Array:
        """Number these probabilities in steps of half a factor of e."""
        logs = np.log(np.maximum(rarities, 1e-300) / self.p)
        return np.maximum(np.rint(2 * logs) + 10, 0).astype(np.int16)
